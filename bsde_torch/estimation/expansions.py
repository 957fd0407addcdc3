"""How Y^N depends on N: the weights that extrapolate, and a bound on the bias that they leave."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Weights = Sequence[float]

_LAST_GAP = (0.0, 0.0, -1.0, 1.0)
_AT_ORDER_HALF = 3 / (math.sqrt(2) - 1) - 1  # see _slow_order_factor
# At a kink, the least shares of the last gap and of the second term that count as bias.
_OF_THE_GAP, _OF_THE_SECOND = 1 / 4, 1.5
_ORDER_HALF = 1.6  # gaps shrink by √2 at order ½, and by 2 at order 1


class Contrast(NamedTuple):
    """A weighted sum of the levels, the part of its size clear of noise, and an upper size."""

    value: float
    clear: float
    size: float


class Expansion:
    #: On the levels from the coarsest: the weights for the limit, and for its last term.
    limit: Weights
    second: Weights

    def bias(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        """What the extrapolation may miss: for certain, and perhaps besides."""
        raise NotImplementedError

    def as_shown(self, contrast: Callable[[Weights], Contrast]) -> "Expansion":
        """This one, or another that the levels clearly follow."""
        return self


class Smooth(Expansion):
    """Y^N = Y + c/N + c'/N² + …, as the paper proves. Weights are on N, 2N, 4N and 8N."""

    #: These cancel both terms.
    limit: Weights = (0.0, 1 / 3, -2.0, 8 / 3)
    #: What that adds to the weights (0, 0, −1, 2), which cancel one.
    second: Weights = (0.0, 1 / 3, -1.0, 2 / 3)
    #: How far it has moved since the three coarser levels, over 4: the limit is a seventh away.
    third: Weights = (-1 / 12, 7 / 12, -7 / 6, 2 / 3)
    #: How many times that the limit would be away, were the order ½.
    moves_left = 10.0

    def bias(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        second, third, gap = map(contrast, (self.second, self.third, _LAST_GAP))
        # Either term can vanish by chance, so both are watched.
        # But a coarsest level that is far out says nothing of three that lie close together.
        most = gap.size + second.size * 3
        slow = _slow_order_factor(second.value, gap.value)
        floor = max(slow * second.clear, min(third.clear, most))
        unclear = max(0.0, max(second.size, min(third.size, most)) - floor)
        # Yet a limit that has hardly moved confirms the expansion, at any order from ½ up.
        confirmed = max(self.moves_left * third.size, second.size / 2)
        floor, unclear = min(floor, confirmed), min(unclear, max(0.0, confirmed - floor))
        if second.value * gap.value > 0 and second.clear > gap.size:
            # The levels have just turned round, so no expansion has set in yet.
            floor = max(floor, 2 * second.clear)
        # And a first term of relative size ε is charged ε² whatever they show.
        return floor + (2 * gap.clear**2 / scale if scale else 0.0), unclear


class Degenerate(Smooth):
    """The same limit, for steps that are tamed, or reach where σ vanishes as a root does at zero.

    The order is then near 1, but drifts from level to level, so no single term bounds the bias.
    """

    def bias(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        # The charges of `Triple` at a kink, and the whole of the limit's last move.
        charges = [
            (_OF_THE_GAP, contrast(_LAST_GAP)),
            (_OF_THE_SECOND, contrast(self.second)),
            (4, contrast(self.third)),
        ]
        usual, unclear = super().bias(contrast, scale)
        floor = max(usual, *(share * term.clear for share, term in charges))
        size = max(usual + unclear, *(share * term.size for share, term in charges))
        return floor, max(0.0, size - floor)


class Finest(Expansion):
    """The finest of so many levels, where that has no error in N."""

    def __init__(self, levels: int = 1) -> None:
        self.limit, self.second = (0.0,) * (levels - 1) + (1.0,), (0.0,) * levels

    def bias(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        return 0.0, 0.0


class Pair(Expansion):
    """Two fine levels, which show no order. The bound holds for any order from ½ up."""

    limit, second = (-1.0, 2.0), (-1.0, 1.0)

    def __init__(self, coarse: bool) -> None:
        # Between coarse levels, the second term may cancel half of the first.
        self._factor = math.sqrt(2) * (2 if coarse else 1)

    def bias(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        gap = contrast(self.second)
        return self._factor * gap.clear, self._factor * max(gap.size - gap.clear, 0.0)


class Triple(Expansion):
    """Three fine levels. Their second term can vanish by chance, so the last gap counts too."""

    limit, second = Smooth.limit[1:], Smooth.second[1:]

    def __init__(self, coarsest: int, kinked: bool, free: bool = False) -> None:
        """`free` if a choice is always open. A small term of order ½ may then lie beneath."""
        # Against the gap, higher terms fall with the step. Kinks add terms in N^(−3/2) and
        # log N / N, which three levels cannot tell from the others.
        self._share = _OF_THE_GAP if kinked else min(max(2 / coarsest, 1 / 12), 1 / 4)
        self._least, self._free = _OF_THE_SECOND if kinked else 1.0, free

    def bias(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        second, gap = contrast(self.second), contrast(_LAST_GAP[1:])
        slow = _slow_order_factor(second.value, gap.value)
        # Twice, since on coarse levels the faster terms hide up to half of it.
        slow = max(2 * _AT_ORDER_HALF if self._free and slow > 1 else slow, self._least)
        floor = max(slow * second.clear, self._share * gap.clear)
        return floor, max(0.0, max(second.size, self._share * gap.size) - floor)


_HALVES = np.linalg.inv([[1, h, h**1.5] for h in (4, 2, 1)])[0]


class HalfPowers(Smooth):
    """Y^N = Y + c/N + c'/N^(3/2) + …, for events that act at all times."""

    limit = (0.0, *_HALVES)
    second = tuple(np.subtract(limit, (0.0, 0.0, -1.0, 2.0)))
    # In the end the limit is a third of its last move away, but on coarse levels it is further.
    third = tuple(0.75 * np.subtract(limit, (*_HALVES, 0.0)))
    moves_left = 3.5


class FreeBoundary(HalfPowers):
    """The same, for a choice that is always open."""

    def as_shown(self, contrast: Callable[[Weights], Contrast]) -> Expansion:
        """Exercise at a kink or a discontinuity of the payoff has order ½."""
        before, last = contrast((0.0, -1.0, 1.0, 0.0)), contrast(_LAST_GAP)
        slow = last.clear > 0.8 * abs(last.value) and 1 < before.value / last.value < _ORDER_HALF
        return Roots() if slow else self


# The limit, and the two terms at the finest level, from the three finest.
_TERMS = np.linalg.inv([[1, h**0.5, h] for h in (4, 2, 1)])


class Roots(Expansion):
    """Y^N = Y + c/√N + c'/N + …, where the levels show that the first term leads."""

    limit, second = (0.0, *_TERMS[0]), (0.0, *_TERMS[2])
    third = tuple(np.subtract(limit, (*_TERMS[0], 0.0)))

    def bias(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        # The next term leaves 0.55 of the limit's last move. That move can vanish by chance.
        moved, second = contrast(self.third), contrast(self.second)
        floor = max(moved.clear, second.clear / 4)
        return floor, max(0.0, max(moved.size, second.size / 4) - floor)


class Rough(Roots):
    """Y^N = Y + c/√N + c'/N + …, for b, σ or f that are discontinuous in x.

    If the levels show one order, the other term is small. If they show neither, steps are still
    long beside the gaps between discontinuities, and the limit can hide a term as large as the
    smaller.
    """

    _first = (0.0, *_TERMS[1])

    def __init__(self, settles: bool) -> None:
        # With a continuous σ the order is 1 in the end, so a term in 1/√N is a passing one.
        self._passing = 0.5 * settles

    def bias(self, contrast: Callable[[Weights], Contrast], scale: float) -> tuple[float, float]:
        first, second, third = map(contrast, (self._first, self.second, self.third))
        floor, size = (
            max(min(one, other), self._passing * one) + 0.7 * moved
            for one, other, moved in list(zip(first, second, third, strict=True))[1:]
        )
        return floor, max(0.0, size - floor) / 2


def _slow_order_factor(second: float, gap: float) -> float:
    """How far the limit could be, in units of the second term, were the order below 1.

    If the gaps between levels shrink by ρ < 2, the limit of their geometric series lies
    (3/(ρ − 1) − 1) second terms from the extrapolated value. The cap is for order ½.
    """
    if second * gap <= 0:
        return 1.0
    ratio = 2 - 3 * second / gap
    return 3 / (ratio - 1) - 1 if ratio > math.sqrt(2) else _AT_ORDER_HALF
