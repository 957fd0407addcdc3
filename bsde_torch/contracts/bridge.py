"""A barrier between two dates.

A path may leave and come back within a step. The step is therefore weighed by the chance that the
Brownian bridge stayed inside, 1 − exp(−2 δ_k δ_{k+1} / (h |σ*∇δ|²)) for the distance δ. That gives
order 1 where looking at the dates alone gives ½ (Gobet 2000, 2001).
"""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from bsde_torch.contracts.base import StateFunction
from bsde_torch.core.calculus import autograd_on, finite, grad_of_sum, leaf
from bsde_torch.core.normal import normal_cdf
from bsde_torch.equation.events import REACH, Span
from bsde_torch.problem.sigma import pull, push

#: Standard deviations of a step by which the continuation value is extended beyond the boundary.
CONTINUED = 1.5
#: Standard deviations of a step, within which the boundary shapes it.
NEAR = REACH - 1
_BEYOND = 1e-4  # of a step, so that a last state is outside whatever the rounding


class Bridge:
    """The boundary as seen from the states x (paths, d), over a step from `start` to `end`."""

    @autograd_on()
    def __init__(
        self,
        distance: StateFunction,
        diffusion: Callable[[float, Tensor], Tensor],
        span: Span,
        x: Tensor,
    ) -> None:
        self._distance, self.span, self.x = distance, span, x
        point = x.clone() if x.requires_grad else leaf(x)
        point.register_hook(finite)  # as for the normal at the centre of a ball
        value = distance(span.start, point)
        normal = finite(grad_of_sum(value, point, keep_graph=x.requires_grad))
        self.distance = value if x.requires_grad else value.detach()
        sigma = diffusion(span.clock, x)
        #: σ*∇δ, the direction of ΔW that leads inward.
        self.slope = pull(sigma, normal)
        #: The standard deviation of δ over the step.
        self.spread = self.slope.norm(dim=1) * (span.end - span.start) ** 0.5
        variance = self.slope.square().sum(1, keepdim=True)
        self._inward = push(sigma, self.slope) / variance.where(variance > 0, 1.0)
        self._last: tuple[Tensor, Tensor] | None = None

    def rows(self, chosen: Tensor) -> "Bridge":
        twin = copy.copy(self)
        for name in ("x", "distance", "slope", "spread", "_inward"):
            setattr(twin, name, getattr(self, name)[chosen])
        return twin

    @property
    def depth(self) -> Tensor:
        """δ in standard deviations of the step. It is infinite at the centre of a ball."""
        return (self.distance / self.spread).detach().nan_to_num(0.0, torch.inf, -torch.inf)

    def time_inside(self) -> Tensor:
        """The mean share of the step that passes before the exit, were there no drift."""
        noisy = self.spread > 0
        depth = (self.distance / self.spread.where(noisy, 1.0)).clamp(-CONTINUED, 2 * NEAR)
        density = (-depth.square() / 2).exp() / math.sqrt(2 * math.pi)
        lost = 2 * (1 + depth.square()) * normal_cdf(-depth) - 2 * depth * density
        return 1 - lost.where(noisy, 0.0)

    def after(self, x_next: Tensor) -> Tensor:
        """δ at the end of the step, for states of shape (..., paths, d)."""
        if self._last is None or self._last[0] is not x_next:
            self._last = x_next, self._distance(self.span.end, x_next)
        return self._last[1]

    def survival(self, x_next: Tensor) -> Tensor:
        """The chance of staying inside on the way to x_next."""
        after, noisy = self.after(x_next), self.spread > 0
        spread = self.spread.where(noisy, 1.0)
        # From outside the chance is negative, which extends the value smoothly for the fit.
        before = (self.distance / spread).clamp(min=-CONTINUED)
        exponent = (-2 * before / spread * after).where(noisy, -torch.inf)
        return -exponent.clamp(-80.0, 8 * CONTINUED**2).expm1().where(after > 0, 0.0)

    def crossing(self, x_next: Tensor) -> Tensor:
        """The point of the boundary that such a path is likeliest to have touched."""
        after = self.after(x_next)
        total = (self.distance.abs() + after.abs()).clamp(min=torch.finfo(after.dtype).tiny)
        share = self.distance.abs() / total
        left = self.distance.lerp(after, share) + _BEYOND * total
        # Far from the boundary its direction means nothing, and the chance of touching it is nil.
        left = left.clamp(-NEAR * self.spread, NEAR * self.spread)
        return self.x.lerp(x_next, share[..., None]) - left[..., None] * self._inward
