"""Dates that resolve what b, σ and f do in time."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsde_torch.checks.timeline import Timeline
from bsde_torch.equation.base import Equation
from bsde_torch.forward.dates import TimeGrid, merged
from bsde_torch.forward.resolution import DEGREE, misfit, near

# Each is a step of the coarsest level, and so eight of the finest.
_MOST_BREAKS, _MOST_HALVINGS, _MOST_STAND_INS = 64, 24, 128
_LONGEST_SHARE = 4  # with this many pieces or more, none is longer than T over this
_BY_CHANCE = 0.1  # of an error that the levels should show, charged in case it cancels in them
_WAVES = 4  # the sensitivity is taken to change no faster than this many half cosines
_SCAN_ERROR = 2e-5  # of the integrals themselves, where a cycle has few times to a period
_CUTS = 48  # candidates for where to cut a stretch


class Resolved(NamedTuple):
    """The coarsest grid, what it may cost Y_0 for all its refining, and where in time."""

    grid: TimeGrid
    bias: float = 0.0
    where: str = ""
    #: Whether steps read the coefficients at times that stand in for their own.
    rearranged: bool = False


def _unseen(timeline: Timeline, start: float, end: float) -> float:
    """The part of that misfit which the gaps between levels may not show.

    What twice the degree explains is smooth within the piece, so it hides only by chance.
    """
    rough = misfit(timeline, start, end, 2 * DEGREE)
    return rough + _BY_CHANCE * max(misfit(timeline, start, end) - rough, 0.0)


def resolving_grid(equation: Equation, allowed: float) -> Resolved:
    """A grid whose refinements see all but `allowed` of what the coefficients do to Y_0."""
    timeline, horizon = equation.traits.timeline, equation.horizon
    if not timeline.varying:
        return Resolved(_balanced([0.0, *equation.breaks, horizon], equation.breaks))
    goal = allowed / timeline.scale
    breaks = list(equation.breaks)
    if len(timeline.breaks) <= _MOST_BREAKS:
        breaks = merged(timeline.breaks, breaks, horizon)
        pieces = {p: _unseen(timeline, *p) for p in itertools.pairwise([0.0, *breaks, horizon])}
        for _ in range(_MOST_HALVINGS):
            start, end = max(pieces, key=lambda piece: pieces[piece])
            if sum(pieces.values()) <= goal:
                grid = _balanced([0.0, *sorted(end for _, end in pieces)], breaks)
                bias = (sum(pieces.values()) + timeline.blur()) * timeline.scale
                return Resolved(grid, bias, near(start, end))
            del pieces[start, end]
            for half in itertools.pairwise([start, (start + end) / 2, end]):
                pieces[half] = _unseen(timeline, *half)
    return _Rearrangement(timeline).resolved(breaks, goal)


def _balanced(dates: list[float], breaks: Sequence[float]) -> TimeGrid:
    """Short pieces are refined with the long ones, which are therefore cut up."""
    if len(dates) == 2:
        return TimeGrid.even(dates[1], 1)
    longest = dates[-1] / min(_LONGEST_SHARE, len(dates) - 1)
    parts = (
        np.linspace(start, end, max(1, round((end - start) / longest)) + 1)[1:]
        for start, end in itertools.pairwise(dates)
    )
    return TimeGrid.through([0.0, *np.concatenate(list(parts)).tolist()], breaks)


class _Stretch(NamedTuple):
    clocks: np.ndarray
    dates: np.ndarray  # at which each clock takes over
    #: D at its end, and the integrals of D against a few slow cosines, (1 + _WAVES, features).
    moments: np.ndarray
    #: The area that the true integrals sweep, as when a drift and a cost swing out of phase.
    area: np.ndarray
    largest: float  # of |∫D|


class _Rearrangement:
    """For cycles and long tables: each stretch reads the coefficients at a few fixed times,
    held for such shares of it that b, σσ* and f keep their integrals.

    That is another equation, constant in time piece by piece. Its integrals D(t) differ from the
    true ones inside the stretches only, so its Y_0 differs by the integral of D times the
    rate at which Y_0's sensitivity to the coefficients changes.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.integrals = timeline, timeline.integrals()
        self.shares = timeline.times / timeline.times[-1]
        self.moments = _cumulated(self.integrals, self.shares)

    def _cut(self, first: int, last: int) -> int:
        """A place near the middle at which D has mean zero on both sides: for a cycle, a phase."""
        shares, middle = self.shares, np.linspace(0.4, 0.6, _CUTS)
        wanted = shares[first] + middle * (shares[last] - shares[first])
        jitter = np.arange(_CUTS) * 7 % 16  # so that even candidates cannot share one phase
        cuts = (np.searchsorted(shares, wanted) + jitter).clip(first + 1, last - 1)

        def mean_gap(a: np.ndarray | int, b: np.ndarray | int) -> np.ndarray:
            chord = (self.integrals[a] + self.integrals[b]) / 2 * (shares[b] - shares[a])[:, None]
            return np.linalg.norm(self.moments[b] - self.moments[a] - chord, axis=1)

        return int(cuts[(mean_gap(first, cuts) + mean_gap(cuts, last)).argmin()])

    def _stand_ins(self, first: int, last: int) -> _Stretch:
        from scipy.optimize import nnls

        rows = slice(first, last + 1)
        times = self.timeline.times[rows]
        values = self.timeline.values[rows]
        shares = self.shares[rows]
        length, gained = shares[-1] - shares[0], self.integrals[rows] - self.integrals[first]
        offsets = values - gained[-1] / length
        distances = np.linalg.norm(offsets, axis=1)
        gaps = np.diff(shares)
        safe = np.minimum(np.append(gaps, 1), np.append(1, gaps)) > 1e-6  # not on a break
        order = np.argsort(np.where(safe, distances, np.inf))[: max(1, safe.sum())]
        # The values nearest the mean that can make it up, so that the pieces differ little.
        for count in (1, 8, 64, 512, len(order)):
            nodes = order[:count][:: 1 + count // 1024]
            size = distances[nodes].max() + 1e-30
            system = np.vstack([offsets[nodes].T / size, np.full(len(nodes), 10.0)])
            weights = nnls(system, 10 * np.eye(len(system))[-1], maxiter=10_000)[0]
            weights /= weights.sum()
            if np.linalg.norm(weights @ offsets[nodes]) <= 1e-4 * distances.mean() + 1e-9:
                break
        nodes, weights = nodes[weights > 1e-6], weights[weights > 1e-6]
        # There and back again, with the longest in the middle, so that the order cancels out.
        ranked = np.argsort(weights)
        visits = np.concatenate([ranked, ranked[-2::-1]])
        held = weights[visits] / np.where(visits == ranked[-1], 1, 2) * length / weights.sum()
        knots = shares[0] + np.append(0, held.cumsum())
        reached = np.vstack([0 * values[0], (held[:, None] * values[nodes[visits]]).cumsum(0)])
        gap = gained - np.stack([np.interp(shares, knots, column) for column in reached.T], 1)
        waves = np.cos(np.pi * np.arange(_WAVES)[:, None] * shares) * np.gradient(shares)
        swept = (
            (gap[1:] + gap[:-1]).T
            / 2
            @ np.diff(gained - np.outer(shares, gained[-1] / length), axis=0)
        )
        largest = np.linalg.norm(_cumulated(gap, shares), axis=1).max() + np.linalg.norm(gap[-1])
        dates = knots[:-1] * self.timeline.times[-1]
        return _Stretch(
            times[nodes[visits]], dates, np.vstack([gap[-1], waves @ gap]), swept, largest
        )

    def resolved(self, breaks: Sequence[float], goal: float) -> Resolved:
        times = self.timeline.times
        # The first step is kept short, so that Z_0 is taken with σ(0).
        edges = sorted({0, 1, *np.searchsorted(times, breaks).tolist(), len(times) - 1})
        stretches = {pair: self._stand_ins(*pair) for pair in itertools.pairwise(edges)}

        def urgency(pair: tuple[int, int]) -> tuple[bool, float]:
            long = self.shares[pair[1]] - self.shares[pair[0]] > 1.3 / _LONGEST_SHARE
            return long, stretches[pair].largest * (pair[1] - pair[0] > 1)

        while True:
            first, last = max(stretches, key=urgency)
            (long, worst), bias = urgency((first, last)), _bias(list(stretches.values()))
            crowded = sum(len(s.clocks) for s in stretches.values()) >= _MOST_STAND_INS + len(
                breaks
            )
            if not long and (bias <= goal or crowded or not worst):
                break
            del stretches[first, last]
            for half in itertools.pairwise([first, self._cut(first, last), last]):
                stretches[half] = self._stand_ins(*half)
        clocks, dates = (
            np.concatenate([stretches[p][i] for p in sorted(stretches)]) for i in (0, 1)
        )
        for t in breaks:  # each was taken to the next time of the scan
            dates[np.abs(dates - times[np.searchsorted(times, t)]).argmin()] = t
        grid = TimeGrid.through([*dates.tolist(), float(times[-1])])
        grid = TimeGrid(grid.dates, grid.widths, tuple((t, t) for t in clocks.tolist()))
        return Resolved(grid, bias * self.timeline.scale, near(times[first], times[last]), True)


def _bias(stretches: list[_Stretch]) -> float:
    moments = np.sum([s.moments for s in stretches], 0)
    area = np.sum([s.area for s in stretches], 0)
    chance = _BY_CHANCE * max(stretch.largest for stretch in stretches)
    return float(np.linalg.norm(moments) + np.linalg.norm(area - area.T) / 2 + chance + _SCAN_ERROR)


def _cumulated(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    cells = (values[1:] + values[:-1]) / 2 * np.diff(shares)[:, None]
    return np.vstack([0 * values[0], cells.cumsum(0)])
