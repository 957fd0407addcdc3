"""The model's own coefficients, with Y's components on an axis of their own."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bsde_torch.adapter.guarded import guarded
from bsde_torch.core.calculus import autograd_on, finite, leaf
from bsde_torch.core.errors import Diverged
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.general.bound import Bound, call
from bsde_torch.general.stand_in import OF_X, General
from bsde_torch.problem.base import conform
from bsde_torch.problem.sigma import is_diagonal

_MOST_ITERATIONS = 80
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-6}  # of z, relative
SLOPE_TOLERANCE = 1e-2  # the slope of z enters a target times h
_LEAST_RELAXATION, _MOST_RELAXATION = 0.02, 3.0  # a negative one would find points that repel
#: Of the states that a fit reads, the share at its fringe that may have no fixed point.
AT_THE_FRINGE = 0.01


#: While a network is in training it may well be too steep anywhere. Such states get σ at z = 0.
in_training: ContextVar[bool] = ContextVar("in_training", default=False)


class NoFixedPoint(Diverged):
    """z = ∇u σ(z) has no solution that attracts."""


def jacobian(values: Tensor, x: Tensor, keep_graph: bool = False) -> Tensor:
    """(paths, m, d), of values (paths, m) that were computed row by row from x."""
    if not values.requires_grad:
        return values.new_zeros(*values.shape, x.shape[1])
    options: Any = {"retain_graph": True, "create_graph": keep_graph, "materialize_grads": True}
    return torch.stack([torch.autograd.grad(v.sum(), x, **options)[0] for v in values.unbind(1)], 1)


@autograd_on()
def with_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    values = function(point := leaf(x))
    return values.detach(), finite(jacobian(values, point))


@autograd_on()
def hessian_of(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """(paths, m, d, d), of a function with values (paths, m)."""
    gradient = jacobian(function(point := leaf(x)), point, keep_graph=True)
    return finite(jacobian(gradient.flatten(1), point).unflatten(1, gradient.shape[1:]))


def times_sigma(gradient: Tensor, sigma: Tensor) -> Tensor:
    """∇u σ, for gradients of shape (paths, m, d)."""
    if is_diagonal(sigma):
        return gradient * sigma[:, None]
    return gradient @ (sigma[0] if sigma.stride(0) == 0 else sigma)


def fixed_point(
    function: Callable[[Tensor], Tensor], z: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Row by row, with Aitken's relaxation (Irons and Tuck 1969). Also which rows have settled."""
    relaxation, before = z.new_ones(len(z), 1, 1), None
    for _ in range(_MOST_ITERATIONS):
        miss = (found := function(z)) - z
        size = found.norm(dim=(1, 2))
        settled = miss.norm(dim=(1, 2)) <= tolerance * (size + 0.01 * finite(size).median())
        settled &= size.isfinite()
        if settled.all():
            break
        if before is not None:
            change = miss - before
            ratio = -(before * change).sum((1, 2)) / change.square().sum((1, 2))
            relaxation = relaxation * ratio.nan_to_num(1.0, 1.0, 1.0)[:, None, None]
            relaxation = relaxation.where(relaxation > 0, 1.0)
            relaxation = relaxation.clamp(_LEAST_RELAXATION, _MOST_RELAXATION)
        z, before = z + relaxation * miss, miss
    return found, settled


class Local(NamedTuple):
    """Y, Z and σ at some states, under a guess of u."""

    y: Any
    z: Any
    sigma: Tensor


class System:
    """y has shape (paths, m), also for a scalar Y. A mean is (k,), or has a row for each path.

    A time is a number, or a tensor of several, each of which has its block of rows.
    """

    def __init__(self, equation: Equation) -> None:
        bound = equation.bound if isinstance(equation, General) else Bound(equation.original)
        self.equation, x0 = equation, equation.x0
        self.model = guarded(bound, x0.device, x0.dtype, bound._user_methods)
        self.size, self.names, self.initial = bound.size or 1, bound.names, bound.initial
        self.is_scalar, self.has_mean = bound.size is None, "observed" in bound.names
        self.reads_hessian = "hessian" in bound.names["driver"]
        self.reads_mean = bound.names_any(list(bound.names), "mean")
        #: Whether X depends on u, and whether anything has to be frozen at all.
        self.is_coupled = bound.names_any(OF_X, "y", "z")
        self.feeds_back = self.is_coupled or self.reads_mean

    @classmethod
    def of(cls, equation: Equation) -> "System":
        if cls not in equation.memo:
            equation.memo[cls] = cls(equation)
        return equation.memo[cls]

    def shaped(self, value: Tensor, axis: int = 1) -> Tensor:
        """As the user has it: without the axis m if Y is a scalar."""
        return value.squeeze(axis) if self.is_scalar else value

    def _call(self, method: str, t: Any, x: Tensor, **known: Any) -> Tensor:
        time = self.equation.time(t) if isinstance(t, float | int) else t
        return conform(call(self.model, method, time, x, **known), x, x.shape)

    def terminal(self, x: Tensor, mean: Tensor) -> Tensor:
        return self._call("terminal", None, x, mean=mean).reshape(len(x), -1)

    def drift(self, t: Any, x: Tensor, local: Local, mean: Tensor) -> Tensor:
        return self._call("drift", t, x, y=local.y, z=local.z, mean=mean)

    def driver(self, t: Any, x: Tensor, y: Tensor, z: Tensor, hessian: Any, mean: Tensor) -> Tensor:
        return self._call("driver", t, x, y=y, z=z, hessian=hessian, mean=mean).reshape(len(x), -1)

    def observed(self, t: float, x: Tensor, y: Any, z: Any) -> Tensor:
        return self._call("observed", t, x, y=y, z=z)

    def for_x(self, t: Any, x: Tensor, guess: Guess, mean: Tensor) -> Local:
        """As much of `local` as b and σ need."""
        if self.is_coupled:
            return self.local(t, x, guess, mean, AT_THE_FRINGE)
        return Local(None, None, self._call("diffusion", t, x, mean=mean))

    def local(self, t: Any, x: Tensor, guess: Guess, mean: Tensor, tolerated: float = 0.0) -> Local:
        y, gradient = guess(x)
        if "z" not in self.names["diffusion"]:
            sigma = self._call("diffusion", t, x, y=y, mean=mean)
            return Local(y, times_sigma(gradient, sigma), sigma)

        def implied(z: Tensor) -> Tensor:
            return times_sigma(gradient, self._call("diffusion", t, x, y=y, z=z, mean=mean))

        with torch.no_grad():
            start = y.new_zeros(*y.shape, self.equation.noise_dim)
            z, settled = fixed_point(implied, start, _TOLERANCE[x.dtype])
        missed = int((~settled & gradient.isfinite().flatten(1).all(1)).sum())
        if missed > tolerated * len(x) and not in_training.get():
            when = f" at t={t:.3g}" if isinstance(t, float) else ""
            raise NoFixedPoint(
                f"z = ∇u σ(z) has no fixed point that attracts at {missed} of {len(x)} "
                f"states{when}. {self.equation.name}.diffusion changes with z too fast for this "
                "∇u: ∇u ∂σ/∂z must stay below 1."
            )
        if missed:
            z = z.where(settled[:, None, None], 0.0)
        if x.requires_grad and torch.is_grad_enabled():
            z = _with_slope(implied, z)
        return Local(y, z, self._call("diffusion", t, x, y=y, z=z, mean=mean))


def _with_slope(implied: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The fixed point z, with its slope in the states by the implicit function theorem."""
    found, again = implied(z), implied(point := leaf(z))

    def through_itself(pull: Tensor) -> Tensor:
        def once_more(total: Tensor) -> Tensor:
            options: Any = {"retain_graph": True, "materialize_grads": True}
            return pull + torch.autograd.grad(again, point, total, **options)[0]

        if not math.isfinite(pull.sum()):
            return pull
        return fixed_point(once_more, pull, SLOPE_TOLERANCE)[0]

    if found.requires_grad and again.requires_grad:
        found.register_hook(through_itself)
    return found
