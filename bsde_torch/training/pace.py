"""Keeping a budget of seconds by a count of iterations, planned again when the pace drifts."""

import itertools
import math
import warnings
from collections.abc import Sequence

#: A fit whose time is further than this share from its budget says so.
KEPT_WITHIN = 0.15
# Shares of the time by which the planned end may drift. The first is wide, since a fit that is
# never planned again can be repeated from its count.
_FIRST_DRIFT, _LATER_DRIFT = 0.10, 0.02
_LAST_DATES = 0.25


class Pace:
    """The seconds that an iteration is planned to take, and those that they have taken since."""

    def __init__(self, each: float | None, replanned: bool, by_date: bool = False) -> None:
        self._by_date = by_date
        self._each, self._drift = each, _LATER_DRIFT if replanned else _FIRST_DRIFT
        self._seconds, self._iterations = 0.0, 0

    def add(self, seconds: float) -> None:
        self._seconds, self._iterations = self._seconds + seconds, self._iterations + 1

    def replanned(self, iterations: int, seconds: float, whole: float) -> float | None:
        """The iterations that fit into these seconds, if these many would not end on time."""
        planned = iterations * (self._each or 0.0)
        # Making up for a small delay at the very end would leave the last dates untrained.
        drift = _FIRST_DRIFT if self._by_date and planned < _LAST_DATES * whole else self._drift
        if self._each and abs(planned - seconds) <= drift * whole:
            return None
        self._each, self._drift = self._seconds / self._iterations or self._each, _LATER_DRIFT
        self._seconds, self._iterations = 0.0, 0
        return max(seconds, 0.0) / self._each if self._each else None


def split(total: int, shares: Sequence[float]) -> list[int]:
    """`total` in these proportions, with at least 1 in each part."""
    ends = [round(total * end / sum(shares)) for end in itertools.accumulate([0, *shares])]
    return [max(1, end - start) for start, end in itertools.pairwise(ends)]


def affordable(counts: list[int], each: float, besides: float, seconds: float) -> list[int]:
    """The counts, scaled so that the fit takes these seconds, `besides` of them for other work."""
    if seconds / 2 < besides < seconds:
        warn(f"Setting up takes {besides:.2g} of the {seconds:g} seconds, which leaves little")
    return [max(1, round((seconds - besides) / each * count / sum(counts))) for count in counts]


def is_kept(taken: float, seconds: float) -> bool:
    return math.isclose(taken, seconds, rel_tol=0, abs_tol=KEPT_WITHIN * seconds)


def warn(little_left: str) -> None:
    warnings.warn(f"{little_left} for training; raise seconds.", stacklevel=1)


def warn_if_missed(taken: float, seconds: float) -> None:
    if not is_kept(taken, seconds):
        warnings.warn(
            f"The fit took {taken:.2g} s of a budget of {seconds:g} s, which is too short for its "
            "set-up and its single steps; raise seconds.",
            stacklevel=1,
        )
