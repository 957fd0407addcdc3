"""Drivers built so that a chosen u solves the equation."""

from torch import Tensor

from bsde_torch.core.calculus import autograd_on, dot, grad_of_sum, leaf, linearise
from bsde_torch.problem.base import FBSDE
from bsde_torch.problem.noise import column, pull


@autograd_on()
def spatial_terms(model: FBSDE, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """u, ∇u σ and Lu for the model's `solution`, by autograd."""
    sigma, point = model.diffusion(t, x), leaf(x)
    u = model.solution(t, point)
    gradient = grad_of_sum(u, point, keep_graph=True)
    generator = dot(model.drift(t, x), gradient)
    for j in range(sigma.shape[-1]):
        direction = column(sigma, j).detach()
        curvature = grad_of_sum(gradient * direction, point, keep_graph=True).detach()
        generator = generator + 0.5 * dot(curvature, direction)
    return u.detach(), pull(sigma, gradient).detach(), generator.detach()


class Manufactured(FBSDE):
    """An equation with a known answer and a truly non-linear driver.

    Write `drift`, `diffusion`, `solution` (u) and `nonlinearity` (g). Then Φ = u(T, ·) and
    f = g(y, z) − g(u, ∇u σ) − (∂_t + L)u.
    """

    _user_methods = (*FBSDE._user_methods, "source", "nonlinearity")

    def nonlinearity(self, y: Tensor, z: Tensor) -> Tensor:
        """g, of shape (paths,)."""
        raise NotImplementedError

    def source(self, t: Tensor, x: Tensor) -> Tensor:
        """The part of f without y and z. Autograd takes q passes: override it where q is large."""
        u, z, generator = spatial_terms(self, t, x)
        _, along = linearise(lambda time: self.solution(time, x), t)
        return -self.nonlinearity(u, z) - along(t.new_ones(())) - generator

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.nonlinearity(y, z) + self.source(t, x)

    def terminal(self, x: Tensor) -> Tensor:
        return self.solution(x.new_tensor(self.horizon), x)
