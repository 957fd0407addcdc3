"""Barriers and domains: the equation ends when X leaves.

Between two dates a path may leave and come back. A step is therefore weighed by the chance that
the Brownian bridge stayed inside, which gives order 1 where looking at the dates alone gives ½
(Gobet 2000, 2001).
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, finite, value_and_gradient
from bsde_torch.core.errors import InputError
from bsde_torch.problem.base import BESIDE, FBSDE, as_times
from bsde_torch.problem.contract import Contract, Outcome, Span
from bsde_torch.problem.equation import Equation, conform
from bsde_torch.problem.gradients import require_gradient
from bsde_torch.problem.noise import pull, push

#: Standard deviations of a step by which the value of going on is continued beyond the boundary.
CONTINUED = 1.5
_NEAR = 3.0  # standard deviations of a step, within which the boundary shapes it
_CROSSINGS = 32
_BEYOND = 1e-4  # of a step, so that a last state is outside whatever the rounding


class StoppedFBSDE(FBSDE):
    """An FBSDE that ends with Y = `boundary` once `distance` is no longer positive.

    Args:
        x0: The start.
        horizon: T.
        monitoring: The times at which the domain is checked; None for all of [0, T]. Times 0
            and T count only if they are listed.
        breaks: As for `FBSDE`.
    """

    _kind = "a barrier"
    _user_methods = (*FBSDE._user_methods, "distance", "boundary")

    def __init__(
        self, x0: Any, horizon: float, monitoring: Any = None, breaks: Any = None, **others: Any
    ) -> None:
        super().__init__(x0, horizon, breaks=breaks, **others)
        self._monitoring = (
            None if monitoring is None else as_times("monitoring", monitoring, self.horizon)
        )

    def distance(self, t: Tensor, x: Tensor) -> Tensor:
        """Of shape (paths,): positive inside, and crossing zero with a slope. Any scale will do."""
        raise NotImplementedError

    def boundary(self, t: Tensor, x: Tensor) -> Tensor:
        """Y on leaving, of shape (paths,)."""
        return torch.zeros_like(x[:, 0])

    def _own_calls(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> dict[str, Any]:
        return {"distance": (t, x), "boundary": (t, x)}

    def _contract(self, equation: Equation) -> Contract:
        return (Domain if self._monitoring is not None else WatchedDomain)(
            equation, self._monitoring
        )


class _Wall(NamedTuple):
    """The boundary as seen from some states."""

    distance: Tensor
    slope: Tensor  # σ*∇δ
    spread: Tensor  # the standard deviation of δ over the step
    inward: Tensor  # the move of X, along the noise, that adds 1 to δ


class Domain(Contract):
    """Checked at the listed times."""

    def _read(self, method: str, t: float, x: Tensor) -> Tensor:
        rows = x.flatten(0, -2)
        value = getattr(self.equation.model, method)(self.equation.time(t), rows)
        return conform(value, x, rows.shape[:1]).reshape(x.shape[:-1])

    def feature(self, t: float, x: Tensor) -> Tensor:
        return self._read("distance", t, x)

    def stops(self, t: float, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.feature(t, x) <= 0, self._read("boundary", t, x).detach()

    def _inner(self, span: Span) -> tuple[float, float]:
        """Just inside the step, where the domain may jump at its ends."""
        gap = min(BESIDE * self.equation.horizon, (span.end - span.start) / 4)
        return span.start + gap, span.end - gap

    def _wall(self, span: Span, t: float, x: Tensor) -> _Wall:
        distance, gradient = value_and_gradient(lambda x: self.feature(t, x), x)
        sigma = self.equation.diffusion(span.clock, x)
        slope = pull(sigma, finite(gradient))
        variance = slope.square().sum(1)
        spread = (variance * (span.end - span.start)).sqrt()
        return _Wall(distance, slope, spread, finite(push(sigma, slope) / variance[:, None]))

    def sharpest(self, span: Span, x: Tensor, usual: Tensor) -> Tensor:
        if (when := self.acts_at(span.end)) is None:
            return usual
        try:
            wall = self._wall(span, when, x)
        except RuntimeError:  # listed times need no autograd
            return usual
        return wall.slope.where((wall.distance.abs() < _NEAR * wall.spread)[:, None], usual)


class WatchedDomain(Domain):
    """Checked at all times."""

    def over(self, span: Span, x: Tensor, x_next: Tensor, y_next: Tensor) -> Outcome:
        start, end = self._inner(span)
        wall, after = self._wall(span, start, x), self.feature(end, x_next)
        # From outside the chance is negative, which continues the value smoothly for the fit.
        before = finite(wall.distance / wall.spread).clamp(min=-CONTINUED)
        exponent = (-2 * before * after / wall.spread).where(wall.spread > 0, -torch.inf)
        keep = -exponent.clamp(-80.0, 8 * CONTINUED**2).expm1().where(after > 0, 0.0)
        model: Any = self.equation.original
        if getattr(model.boundary, "__func__", None) is StoppedFBSDE.boundary:
            return Outcome(keep, torch.zeros_like(keep))
        paid = self._read("boundary", (start + end) / 2, self._crossing(wall, after, x, x_next))
        return Outcome(keep, ((1 - keep) * paid).where(keep != 1, 0.0))

    def _crossing(self, wall: _Wall, after: Tensor, x: Tensor, x_next: Tensor) -> Tensor:
        """The point of the boundary that a path is likeliest to have touched."""
        total = wall.distance.abs() + after.abs()
        share = finite(wall.distance.abs() / total)
        left = wall.distance.lerp(after, share) + _BEYOND * total
        # Far from the boundary its direction means nothing, and the chance of touching it is nil.
        left = left.clamp(-_NEAR * wall.spread, _NEAR * wall.spread)
        return x.lerp(x_next, share[..., None]) - left[..., None] * wall.inward

    def last_state(self, span: Span, x: Tensor, x_next: Tensor) -> Tensor:
        start, end = self._inner(span)
        return self._crossing(self._wall(span, start, x), self.feature(end, x_next), x, x_next)

    def is_void(self, span: Span, x: Tensor, margin: float = 0.0) -> Tensor:
        wall = self._wall(span, self._inner(span)[0], x)
        return wall.distance <= -margin * wall.spread

    def first_scale(self) -> float:
        wall = self._wall(Span(0.0, 1.0, 0.0), 0.0, self.equation.starts(1))
        return float(wall.distance / wall.spread) ** 2

    def check(self, x: Tensor) -> None:
        label = f"{self.equation.name}.distance"
        for share in (0.13, 0.87):
            distance = partial(self.feature, share * self.equation.horizon)
            if not _crosses_with_a_slope(distance, x):
                raise InputError(
                    f"{label} must pass through zero with a slope that is neither zero nor "
                    "infinite, since the chance of leaving between two dates follows from it. "
                    "Write x - 90 for (x > 90), a root or a power of it, or its positive part."
                )
            require_gradient(label, "x", distance, x)


def _crosses_with_a_slope(distance: RowFunction, x: Tensor) -> bool:
    """Whether it is close to linear across the boundary, between states on either side of it."""
    values = distance(x)
    inside, outside = x[values > 0][:_CROSSINGS], x[values <= 0][:_CROSSINGS]
    count = min(len(inside), len(outside))
    if count == 0:
        return True
    inside, outside = inside[:count], outside[:count]
    reach = 1e-6 * (inside - outside)
    for _ in range(45):
        middle = (inside + outside) / 2
        within = (distance(middle) > 0)[:, None]
        inside, outside = middle.where(within, inside), outside.where(within, middle)
    near, far, behind = (distance(inside + k * reach) for k in (1, 2, -1))
    linear = ((far - 2 * near).abs() < 0.1 * near) & ((behind + near).abs() < 0.1 * near)
    return bool(linear.double().mean() > 0.5)
