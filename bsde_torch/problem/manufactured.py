"""Drivers built so that a chosen u solves the equation."""

import torch
from jaxtyping import Float
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, autograd_on, dot, grad_of_sum, leaf
from bsde_torch.problem.base import FBSDE, conform
from bsde_torch.problem.sigma import column, pull


def _pulled_back(value: Tensor, x: Tensor, weights: Tensor, keep_graph: bool) -> Tensor:
    """Σ weights·∂value/∂x. The weights are not differentiated here, yet stay in the graph."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    options = {"create_graph": keep_graph, "retain_graph": True, "materialize_grads": True}
    return torch.autograd.grad(value, x, weights, **options)[0]


@autograd_on()
def spatial_terms(
    function: RowFunction, drift: Tensor, sigma: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """u, ∇u σ and Lu for a function u, by autograd. They keep a graph if x has one."""
    keep = x.requires_grad
    u = function(point := x.clone() if keep else leaf(x))
    gradient = grad_of_sum(u, point, keep_graph=True)
    generator = dot(drift, gradient)
    for j in range(sigma.shape[-1]):
        direction = column(sigma, j)
        generator = generator + 0.5 * dot(_pulled_back(gradient, point, direction, keep), direction)
    z = pull(sigma, gradient)
    return (u, z, generator) if keep else (u.detach(), z.detach(), generator.detach())


@autograd_on()
def _time_slope(model: FBSDE, t: Tensor, x: Tensor) -> Tensor:
    """∂u/∂t by row: the pull-back to t is linear in its weights, so it is pulled back again."""
    time, weights = leaf(t), leaf(x.new_zeros(len(x)))
    total = _pulled_back(model.solution(time, x), time, weights, True)
    return _pulled_back(total, weights, torch.ones_like(total), x.requires_grad)


class Manufactured(FBSDE):
    """An equation with a known answer and a truly non-linear driver.

    Write `drift`, `diffusion`, `solution` (u) and `nonlinearity` (g). Then Φ = u(T, ·) and
    f = g(y, z) − g(u, ∇u σ) − (∂_t + L)u, where L is the generator of X. The constructor's
    arguments and errors are those of `FBSDE`.

    ```python
    class Wave(Manufactured):
        def drift(self, t, x):
            return -x

        def diffusion(self, t, x):
            return torch.full_like(x, 0.5)

        def solution(self, t, x):
            return (x[:, 0] + t).sin()

        def nonlinearity(self, y, z):
            return (y + z[:, 0]).sin() / 4


    model = Wave(x0=1.0, horizon=1.0)
    ```
    """

    _user_methods = (*FBSDE._user_methods, "source", "nonlinearity")

    def nonlinearity(
        self, y: Float[Tensor, " paths"], z: Float[Tensor, "paths q"]
    ) -> Float[Tensor, " paths"]:
        """g, of shape (paths,)."""
        raise NotImplementedError

    def source(self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"]) -> Float[Tensor, " paths"]:
        """The part of f without y and z. Autograd takes q passes: override it where q is large."""
        drift, sigma = (
            conform(method(t, x), x, x.shape) for method in (self.drift, self.diffusion)
        )
        u, z, generator = spatial_terms(lambda x: self.solution(t, x), drift, sigma, x)
        return -self.nonlinearity(u, z) - _time_slope(self, t, x) - generator

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.nonlinearity(y, z) + self.source(t, x)

    def terminal(self, x: Tensor) -> Tensor:
        return self.solution(x.new_tensor(self.horizon), x)
