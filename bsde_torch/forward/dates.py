"""The dates of a scheme. No other module turns an index into a time."""

import bisect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsde_torch.core.errors import InputError, unknown, whole_number
from bsde_torch.core.limits import MAX_STEPS
from bsde_torch.problem.base import BESIDE, SAME_TIME, as_point

#: The power p in t = T (1 − (1 − k/N)^p). The third is Gobet and Makhlouf's, for a step in Φ.
SPACINGS = {"even": 1, "graded": 3}


class Place(NamedTuple):
    """The last date at or before a time, and the share of the step after it that has passed."""

    k: int
    share: float


@dataclass(frozen=True)
class TimeGrid:
    """N + 1 dates, the N steps' widths, and the times at which each step reads b, σ and f.

    Those `clocks` are a step's two ends, except beside a break and where a time stands in for a
    stretch that changes too fast for any grid.
    """

    dates: tuple[float, ...]
    widths: tuple[float, ...]
    clocks: tuple[tuple[float, float], ...]

    @classmethod
    def even(cls, horizon: float, steps: int) -> "TimeGrid":
        h = horizon / steps
        dates = (*(k * h for k in range(steps)), horizon)
        return cls(dates, (h,) * steps, tuple(itertools.pairwise(dates)))

    @classmethod
    def through(cls, dates: Sequence[float], breaks: Iterable[float] = ()) -> "TimeGrid":
        """These dates, of which `breaks` are some."""
        steps, sharp = list(itertools.pairwise(map(float, dates))), set(breaks)
        clocks = []
        for start, end in steps:
            gap = min(BESIDE * dates[-1], (end - start) / 4)
            clocks.append((start + gap * (start in sharp), end - gap * (end in sharp)))
        return cls(tuple(map(float, dates)), tuple(b - a for a, b in steps), tuple(clocks))

    @property
    def steps(self) -> int:
        return len(self.widths)

    @property
    def horizon(self) -> float:
        return self.dates[-1]

    @cached_property
    def is_even(self) -> bool:
        return max(self.widths) - min(self.widths) <= 1e-12 * self.horizon

    def time(self, k: int, share: float = 0.0) -> float:
        return (
            self.dates[k] + share * self.widths[k] if 0 < share < 1 else self.dates[k + int(share)]
        )

    def clock(self, k: int, share: float = 0.0) -> float:
        """The time to give b, σ and f, a `share` of the way through step k."""
        if k == self.steps:
            return self.clocks[-1][1]
        start, end = self.clocks[k]
        return end if share == 1 else start + share * (end - start)

    def locate(self, t: float) -> Place:
        after = min(max(bisect.bisect_left(self.dates, t), 1), self.steps)
        k, width = after - 1, self.widths[after - 1]
        slack = min(SAME_TIME * max(t, width), width / 4)
        if t >= self.dates[after] - slack:
            return Place(after, 0.0)
        return Place(k, (t - self.dates[k]) / width if t > self.dates[k] + slack else 0.0)

    def cut(self, shares: Sequence[Sequence[float]]) -> "TimeGrid":
        """Each step cut at its own increasing shares, the last of which is 1."""
        parts = [
            (k, *pair) for k, own in enumerate(shares) for pair in itertools.pairwise([0, *own])
        ]
        return TimeGrid(
            (*(self.time(k, a) for k, a, _ in parts), self.horizon),
            tuple((b - a) * self.widths[k] for k, a, b in parts),
            tuple((self.clock(k, a), self.clock(k, b)) for k, a, b in parts),
        )

    def graded_from(self, shortest: float) -> "TimeGrid":
        """With steps that grow from about `shortest` at time 0, if that is far below T."""
        if not 0 < shortest < self.horizon / 8:
            return self
        grid = self.refined(4) if self.steps == 1 else self
        cuts = math.ceil(math.log(grid.widths[0] / max(shortest, 1e-5 * self.horizon), 4))
        return grid.cut(
            [[4.0**-j for j in range(max(cuts, 0), -1, -1)]] + [[1.0]] * (grid.steps - 1)
        )

    def centred(self) -> "TimeGrid":
        """With b, σ and f read in the middle of each step, which has order 2 in their time."""
        return replace(self, clocks=tuple(((start + end) / 2, end) for start, end in self.clocks))

    def refined(self, factor: int) -> "TimeGrid":
        """Each step cut into `factor` equal ones, so that the two grids are nested."""
        if factor == 1:
            return self
        if self == TimeGrid.even(self.horizon, self.steps):
            return TimeGrid.even(self.horizon, self.steps * factor)
        return self.cut([[(j + 1) / factor for j in range(factor)]] * self.steps)


def check_spacing(spacing: Any) -> None:
    if not isinstance(spacing, str) or spacing not in SPACINGS:
        raise unknown("spacing", spacing, SPACINGS)


def spaced(horizon: float, steps: int, spacing: str, breaks: Sequence[float]) -> TimeGrid:
    """`steps` steps, of which the nearest dates are moved onto the breaks."""
    if spacing == "even" and not breaks:
        return TimeGrid.even(horizon, steps)
    if steps <= len(breaks):
        raise InputError(
            f"steps={steps} is too few to hold the model's {len(breaks)} breaks and times of "
            f"events; raise steps to at least {len(breaks) + 1}."
        )
    power = SPACINGS[spacing]
    places = [1 - (1 - t / horizon) ** (1 / power) for t in breaks]
    indices = [0]
    for taken, place in enumerate(places):
        indices.append(min(max(round(place * steps), indices[-1] + 1), steps - len(places) + taken))
    even = np.interp(range(steps + 1), [*indices, steps], [0, *places, 1])
    dates = horizon * (1 - (1 - even) ** power)
    dates[indices[1:]] = breaks
    if not (np.diff(dates) > 0).all():
        raise InputError(f"With steps={steps}, the last {spacing} dates coincide; lower steps.")
    return TimeGrid.through(dates.tolist(), breaks)


def merged(dates: Iterable[float], breaks: Sequence[float], horizon: float) -> list[float]:
    """The breaks, and those dates that are not one of them to rounding."""
    others = (t for t in dates if all(abs(t - b) > SAME_TIME * horizon for b in breaks))
    return sorted({*others, *breaks})


def given_dates(value: Any, horizon: float, breaks: Sequence[float]) -> TimeGrid:
    """A user's dates, checked, with the breaks added."""
    if isinstance(value, list | tuple):
        whole_number("the number of steps in dates", len(value) - 1, high=MAX_STEPS)
    dates, slack = as_point("dates", value).tolist(), SAME_TIME * horizon
    for before, after in itertools.pairwise(dates):
        if after <= before:
            raise InputError(f"dates must be increasing, and {after:g} follows {before:g}.")
    if len(dates) < 2 or abs(dates[0]) > slack or abs(dates[-1] - horizon) > slack:
        raise InputError(
            f"dates must run from 0 to the horizon T = {horizon:g}, got {dates[0]:g} to "
            f"{dates[-1]:g}."
        )
    inner = [t for t in dates[1:-1] if 0 < t < horizon]
    return TimeGrid.through([0.0, *merged(inner, breaks, horizon), horizon], breaks)
