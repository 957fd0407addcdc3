"""From four corrected levels to an interval for Y_0."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from bsde_torch.estimation.correction import Correction
from bsde_torch.estimation.remainder import Remainder

Z95 = 1.96
_FORK_QUANTILE = 2.2  # the remainder's samples have heavy tails
_LAST_GAP = (0.0, 0.0, -1.0, 1.0)
_ROUNDINGS = 4  # of a value, at each of the dates; they add up like noise

Weights = Sequence[float]


class Part(NamedTuple):
    """A share of the half-width: `floor` is what more paths could not remove."""

    total: float
    floor: float = 0.0


class Interval(NamedTuple):
    y0: float
    sampling: Part
    extrapolation: Part
    fit: Part

    @property
    def half_width(self) -> float:
        return self.sampling.total + self.extrapolation.total + self.fit.total


class Contrast(NamedTuple):
    """A weighted sum of the levels, the part of its size clear of noise, and an upper size."""

    value: float
    clear: float
    size: float


class Smooth:
    """Y^N = Y + c/N + c'/N² + …, as the paper proves. Weights are on N, 2N, 4N and 8N."""

    #: These cancel both terms.
    limit: Weights = (0.0, 1 / 3, -2.0, 8 / 3)
    #: What that adds to the weights (0, 0, −1, 2), which cancel one.
    second: Weights = (0.0, 1 / 3, -1.0, 2 / 3)
    #: How far it has moved since the three coarser levels, over 4: the limit is a seventh away.
    third: Weights = (-1 / 12, 7 / 12, -7 / 6, 2 / 3)

    def doubt(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        """What the extrapolation may miss: for certain, and perhaps besides."""
        second, third, gap = map(contrast, (self.second, self.third, _LAST_GAP))
        # Either term can vanish by chance, so both are watched.
        # But a coarsest level that is far out says nothing of three that lie close together.
        most = gap.size + second.size * 3
        slow = _slow_order_factor(second.value, gap.value)
        floor = max(slow * second.clear, min(third.clear, most))
        unclear = max(0.0, max(second.size, min(third.size, most)) - floor)
        # And a first term of relative size ε is charged ε² whatever they show.
        return floor + (2 * gap.clear**2 / scale if scale else 0.0), unclear


class Single(Smooth):
    """One level, which has no error in N."""

    limit, second = (1.0,), (0.0,)

    def doubt(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        return 0.0, 0.0


_HALVES = np.linalg.inv([[1, h, h**1.5] for h in (4, 2, 1)])[0]


class HalfPowers(Smooth):
    """Y^N = Y + c/N + c'/N^(3/2) + …, for a contract whose terms apply at all times."""

    limit = (0.0, *_HALVES)
    second = tuple(np.subtract(limit, (0.0, 0.0, -1.0, 2.0)))
    # In the end the limit is a third of its last move away, but on coarse levels it is further.
    third = tuple(0.75 * np.subtract(limit, (*_HALVES, 0.0)))


# The limit, and the two terms at the finest level, from the three finest.
_TERMS = np.linalg.inv([[1, h**0.5, h] for h in (4, 2, 1)])


class Rough(Smooth):
    """Y^N = Y + c/√N + c'/N + …, for b, σ or f that jump in x.

    If the levels show one order, the other term is small. If they show neither, steps are still
    long beside the gaps between jumps, and the limit can hide a term as large as the smaller.
    """

    limit = (0.0, *_TERMS[0])
    second = (0.0, *_TERMS[2])
    third = tuple(np.subtract(limit, (*_TERMS[0], 0.0)))
    _first = (0.0, *_TERMS[1])

    def __init__(self, settles: bool) -> None:
        # Unless σ jumps, the order is 1 in the end, so a term in 1/√N is itself a passing one.
        self._passing = 0.5 * settles

    def doubt(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        first, second, third = map(contrast, (self._first, self.second, self.third))
        floor, size = (
            max(min(one, other), self._passing * one) + 0.7 * moved
            for one, other, moved in list(zip(first, second, third, strict=True))[1:]
        )
        return floor, max(0.0, size - floor) / 2


def interval(
    correction: Correction, remainders: Sequence[Remainder], expansion: Smooth, scale: float
) -> Interval:
    """`remainders` are those of the three finest levels, or none if the driver is affine."""
    measured = [remainder.value() for remainder in remainders]
    means, errors = np.array([(0.0, 0.0)] * (len(expansion.limit) - len(measured)) + measured).T
    limit = np.array(expansion.limit)
    rest, rest_error = float(means @ limit), float(np.linalg.norm(errors * limit))
    y0, error = correction.y0(expansion.limit)
    y0, sampling = y0 + rest, _quantile(correction.carriers().variance) * error

    # Half of a remainder that stands clear of its noise stays in the bar, for higher orders.
    fit_floor = max(abs(rest) - 2 * rest_error, float(abs(means[-1]) - 2 * errors[-1]), 0.0) / 2
    finest = correction.levels[-1]
    fit_floor += _ROUNDINGS * finest.steps**0.5 * torch.finfo(finest.z0.dtype).eps * abs(y0)

    def contrast(weights: Weights) -> Contrast:
        linear, error = correction.y0(weights)
        value = linear + float(means @ weights)
        noise = math.hypot(error, float(np.linalg.norm(errors * weights)))
        size = min(abs(linear) + error, abs(value) + noise)
        return Contrast(value, max(0.0, abs(value) - 2 * noise), size)

    floor, unclear = expansion.doubt(contrast, scale)
    # Biases add up. Noises add in squares, and each part is charged for what its own adds.
    with_fit = math.hypot(sampling, _FORK_QUANTILE * rest_error)
    extrapolation = Part(floor + math.hypot(with_fit, unclear) - with_fit, floor)
    fit = Part(fit_floor + with_fit - sampling, fit_floor)
    return Interval(y0, Part(sampling), extrapolation, fit)


def _quantile(paths_in_variance: float) -> float:
    """Student's 97.5% point, nearly, for a variance that rests on this many paths."""
    freedom = max(2 * float(paths_in_variance), 2.0)
    return Z95 + 2.4 / freedom + 4.6 / freedom**2


def _slow_order_factor(second: float, gap: float) -> float:
    """How far the limit could be, in units of the second term, were the order below 1.

    If the gaps between levels shrink by ρ < 2, the limit of their geometric series lies
    (3/(ρ − 1) − 1) second terms from the extrapolated value. The cap is for order ½.
    """
    if second * gap <= 0:
        return 1.0
    ratio = max(2 - 3 * second / gap, math.sqrt(2))
    return 3 / (ratio - 1) - 1
