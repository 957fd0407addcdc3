"""Terms under which an equation ends before T: what early exercise and barriers share."""

import bisect
import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from bsde_torch.problem.base import SAME_TIME

if TYPE_CHECKING:
    from bsde_torch.problem.equation import Equation

_MOST_TIMES = 64  # at which a fingerprint reads the terms


class Outcome(NamedTuple):
    """The chance of going on, and the mean of what is paid otherwise."""

    keep: Tensor
    paid: Tensor

    def of(self, y: Tensor) -> Tensor:
        """The value, if going on is worth y."""
        return self.paid + (self.keep * y).where(self.keep != 0, 0.0)


class Span(NamedTuple):
    """A step's two ends, and the time at which it reads σ."""

    start: float
    end: float
    clock: float


class Contract:
    """Schemes fit the smooth value of going on. These terms turn that into Y."""

    #: Whether the holder chooses when to stop, so that a fitted rule may fall short of the best.
    optional = False

    def __init__(self, equation: "Equation", times: tuple[float, ...] | None) -> None:
        #: When the terms apply; None for always.
        self.equation, self.times = equation, times

    @property
    def typical_time(self) -> float:
        return self.times[-1] if self.times else 0.87 * self.equation.horizon

    def acts_at(self, t: float) -> float | None:
        """The time of the terms that t is to rounding, if any."""
        if self.times is None:
            return t
        slack = 2 * SAME_TIME * self.equation.horizon
        later = self.times[bisect.bisect_left(self.times, t - slack) :]
        return later[0] if later and later[0] <= t + slack else None

    def stops(self, t: float, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """At one of the times: which states stop if going on is worth y, and what they get."""
        raise NotImplementedError

    def feature(self, t: float, x: Tensor) -> Tensor:
        """The function of the state that shapes Y near where it stops."""
        raise NotImplementedError

    def at(self, t: float, x: Tensor, y: Tensor) -> Outcome:
        """For x of shape (..., d) and y of shape (...)."""
        if (when := self.acts_at(t)) is None:
            return Outcome(torch.ones_like(y), torch.zeros_like(y))
        stops, paid = (v.reshape(y.shape) for v in self.stops(when, x.flatten(0, -2), y.flatten()))
        return Outcome((~stops).to(y), paid.where(stops, 0.0))

    def slope_of_paid(self, t: float, x: Tensor, y: Tensor) -> Tensor:
        """∇Y at the states that stop, and zero at the others."""
        return torch.zeros_like(x)

    def over(self, span: Span, x: Tensor, x_next: Tensor, y_next: Tensor) -> Outcome:
        """For a step from x (paths, d) to x_next (..., paths, d)."""
        return self.at(span.end, x_next, y_next)

    def last_state(self, span: Span, x: Tensor, x_next: Tensor) -> Tensor:
        """Where a path is that stops in this step."""
        return x_next

    def is_void(self, span: Span, x: Tensor, margin: float = 0.0) -> Tensor:
        """States at a step's start whose value of going on is never needed.

        Those within `margin` standard deviations of the step from needed ones are not counted.
        """
        return torch.zeros_like(x[:, 0], dtype=torch.bool)

    def sharpest(self, span: Span, x: Tensor, usual: Tensor) -> Tensor:
        """The direction of ΔW along which the next Y changes most, if not the `usual` one."""
        return usual

    def first_scale(self) -> float:
        """The time in which the terms begin to tell on a path from x0, if that is short."""
        return math.inf

    def check(self, x: Tensor) -> None:
        """Raise InputError for terms that cannot be worked with, as seen on the states x."""

    def fingerprint(self, x: Tensor) -> list[Tensor]:
        horizon, times = self.equation.horizon, self.times
        read = times or [horizon * (k + 0.37) / _MOST_TIMES for k in range(_MOST_TIMES)]
        weights = 2 + torch.arange(len(x), device=x.device).to(x).sin()
        terms = [
            torch.stack([self.feature(t, x), self.stops(t, x, x[:, 0])[1]]) @ weights
            for t in read[:: 1 + len(read) // (2 * _MOST_TIMES)]
        ]
        return [x.new_tensor([self.optional, times is None, *(times or ())]), *terms]
