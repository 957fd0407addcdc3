"""The Monte Carlo work on the fitted levels for the points of one time, and their intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import to_numpy
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import even_sizes
from bsde_torch.correction.coverage import importance_of
from bsde_torch.correction.linearised import Linearised, Position, Unfitted
from bsde_torch.correction.noise import Noise
from bsde_torch.correction.remainder import remainders_from
from bsde_torch.correction.sums import Sums, moments
from bsde_torch.correction.walk import Bundle
from bsde_torch.estimation.assumptions import check
from bsde_torch.estimation.duality import gaps_by_path
from bsde_torch.estimation.interval import Interval, interval
from bsde_torch.estimation.pilot import first_time_scale, rounding_of_exits
from bsde_torch.estimation.plan import Plan
from bsde_torch.estimation.time_zero import before_events
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.solver.discrete import DiscreteFunctions

#: Paths, and forks of the remainder, that a point gets at a time.
PATHS, FORKS = 256, 8
_FEW_ROWS = 1024
_CHECKED_EVERY = 4  # dates, at which the plan's assumptions are checked
_EVENT_PATHS = 64  # of a point, for the duality gap and the rounding of exits
_LEAST_STEPS, _LEAST_ROUGH_STEPS = 2, 4  # of the coarsest level, after a point's time
_MOST_GRADINGS = 4  # each costs eight steps of the finest level

#: Work that may run beside other work. It returns what adds its result, to be called in order.
Job = Callable[[], Callable[[], None]]


class Look(NamedTuple):
    found: Interval
    #: The finest level's.
    remainder: float
    #: The remainder's share of the variance.
    of_forks: float


def grid_from(plan: Plan, t: float, x: Tensor) -> TimeGrid:
    """The coarsest level's dates with t among them, and enough after it for the states x."""
    assert plan.method.base is not None
    equation, grid = plan.method.equation, plan.method.base
    grid = grid.refined(plan.coarsest // grid.steps)

    def cut(grid: TimeGrid, k: int, shares: list[float]) -> TimeGrid:
        return grid.cut([[*shares, 1.0] if j == k else [1.0] for j in range(grid.steps)])

    k, share = grid.locate(t)
    if share:
        grid, k = cut(grid, k, [share]), k + 1
    rough = equation.events.continuous or equation.traits.discontinuous
    while not plan.single and grid.steps - k < (_LEAST_ROUGH_STEPS if rough else _LEAST_STEPS):
        grid = cut(grid, k + int(np.argmax(grid.widths[k:])), [0.5])
    # Beside a barrier, u changes on the scale of the time that it takes to get there.
    shortest = first_time_scale(equation, t, x) if equation.events.continuous else math.inf
    if shortest < grid.widths[k]:
        cuts = min(math.ceil(math.log(grid.widths[k] / max(shortest, 1e-30), 4)), _MOST_GRADINGS)
        grid = cut(grid, k, [4.0**-j for j in range(cuts, 0, -1)])
    return grid


def _on_grid(level: Unfitted, grid: TimeGrid, factor: int) -> Unfitted:
    """The level on other dates. Any fits will do for the correction, so each takes the last one."""
    method, steps = replace(level.method, base=grid), grid.steps * factor
    if not isinstance(level, Linearised):
        return Unfitted(method, steps)
    own = level.functions
    nearest = [min(max(own.grid.locate(t).k, 1), own.steps - 1) for t in method.grid(steps).dates]
    fits = {k: own.fits[nearest[k]] for k in range(steps)}
    fits |= {steps: own.fits[own.steps]} if own.steps in own.fits else {}
    return Linearised(DiscreteFunctions(method, steps, replace(own.result, fits=fits)))


class PointSampler:
    """For the states `seen` at time t, of shape (points, d), before the events of that time.

    `levels` give the fits for those of the plan, and need not have the same dates.
    """

    def __init__(
        self, plan: Plan, levels: Sequence[Unfitted], t: float, seen: Tensor, *keys: object
    ) -> None:
        self.plan, self.t, self.seen, self._keys = plan, t, seen, ("points", t, *keys)
        equation = self.equation = plan.method.equation
        x, self._draws = equation.events.at(t, seen).x, 0
        grid = grid_from(plan, t, x)
        self.levels = [_on_grid(level, grid, 2**index) for index, level in enumerate(levels)]
        self.dates = [level.grid.locate(t).k for level in self.levels]
        self.starts = [
            level.position(k, x) for level, k in zip(self.levels, self.dates, strict=True)
        ]
        y, z = (to_numpy(torch.stack([start[i] for start in self.starts], 1)) for i in (1, 2))
        self.sums = list(map(Sums, y, z))
        #: By point, for the levels whose remainders enter: the forks, and sums of their samples.
        curved = 0 if plan.affine or not plan.fitted else min(3, len(levels))
        self.forks, self._rests = np.zeros(len(x), int), np.zeros((len(x), curved, 2))
        self._gaps, self._exits = np.zeros((len(x), 2)), np.zeros(len(x))

    @property
    def cost(self) -> float:
        """Of a path, as a share of one from time 0."""
        return (self.levels[-1].steps - self.dates[-1]) / self.plan.ladder[-1]

    def fitted(self) -> np.ndarray:
        """The finest fit's own values."""
        return to_numpy(self.equation.events.at(self.t, self.seen).settle(self.starts[-1].y).value)

    def _pieces(self, owners: np.ndarray, rows_each: int) -> list[tuple[np.ndarray, Stream]]:
        """The owners of some blocks of work, cut into jobs with a stream each."""
        most = max(1, self.equation.chunk // rows_each)
        # Few rows are one job, since two would only wait for each other in Python.
        alone = self.equation.large_chunks or len(owners) * rows_each <= _FEW_ROWS
        sizes = even_sizes(len(owners), most, 1 if alone else 2)
        pieces = np.split(owners, np.cumsum(sizes)[:-1]) if sizes else []
        self._draws += 1
        return [
            (own, Stream(self.seen, *self._keys, self._draws, i)) for i, own in enumerate(pieces)
        ]

    def _repeated(self, level: int, owners: np.ndarray, times: int) -> Position:
        rows = torch.as_tensor(owners, device=self.seen.device).repeat_interleave(times)
        return self.starts[level].rows(rows)

    def paths(self, blocks: np.ndarray) -> list[Job]:
        """So many more blocks of paths for each point."""
        owners = np.repeat(np.arange(len(blocks)), blocks)
        return [partial(self._walk, *piece) for piece in self._pieces(owners, PATHS)]

    def _walk(self, owners: np.ndarray, stream: Stream) -> Callable[[], None]:
        finest = self.levels[-1]
        starts = [self._repeated(level, owners, PATHS) for level in range(len(self.levels))]
        noise = Noise(finest.chain, stream, PATHS * len(owners), importance_of(finest.method))
        bundle = Bundle(self.levels, starts, noise, self.dates[-1])
        while (k := bundle.date) < finest.steps:
            before = bundle.position
            bundle.advance()
            if (finest.steps - 1 - k) % _CHECKED_EVERY == 0:
                rows = (before.alive != 0).nonzero()[:: max(1, len(owners) // 4), 0]
                check(self.plan.assumed, finest.chain, k, before.x[rows], bundle.position.x[rows])
        found = {name: to_numpy(v) for name, v in moments(bundle.samples(), len(owners)).items()}

        def add() -> None:
            for block, owner in enumerate(owners):
                self.sums[owner].add({name: sums[block] for name, sums in found.items()}, PATHS)

        return add

    def remainders(self, blocks: np.ndarray, directions: Tensor | None) -> list[Job]:
        """So many more blocks of forks for each point, unless the driver is affine."""
        owners = np.repeat(np.arange(len(blocks)), blocks if self._rests.shape[1] else 0)
        return [
            partial(self._fork, directions, *piece) for piece in self._pieces(owners, 16 * FORKS)
        ]

    def _fork(
        self, directions: Tensor | None, owners: np.ndarray, stream: Stream
    ) -> Callable[[], None]:
        samples = []
        for index in range(-self._rests.shape[1], 0):
            level, start = self.levels[index], self._repeated(index, owners, FORKS)
            assert isinstance(level, Linearised)
            samples.append(remainders_from(level, self.dates[index], start, directions, stream))
        found = to_numpy(torch.stack(samples, 1)).reshape(len(owners), FORKS, -1)

        def add() -> None:
            np.add.at(self._rests, owners, np.stack([found.sum(1), (found**2).sum(1)], 2))
            np.add.at(self.forks, owners, FORKS)

        return add

    def events(self) -> list[Job]:
        """For the biases that no comparison of levels shows."""
        events, owners = self.equation.events, np.arange(len(self.seen))
        wanted = self.plan.fitted and (events.optional or events.absorbing)
        return [partial(self._biases, *one) for one in self._pieces(owners, _EVENT_PATHS) if wanted]

    def _biases(self, owners: np.ndarray, stream: Stream) -> Callable[[], None]:
        exits, gaps = np.zeros(len(owners)), np.zeros((len(owners), 2))
        x = self._repeated(-1, owners, 1).x
        for level, k, weight in zip(
            self.levels, self.dates, self.plan.expansion.limit, strict=True
        ):
            assert isinstance(level, Linearised)
            if weight:
                exits += abs(weight) * to_numpy(
                    rounding_of_exits(level.functions, k, x, _EVENT_PATHS)
                )
        if self.equation.events.optional:
            start, finest = self._repeated(-1, owners, _EVENT_PATHS), self.levels[-1]
            assert isinstance(finest, Linearised)
            samples = to_numpy(gaps_by_path(finest, self.dates[-1], start, stream))
            samples = samples.reshape(2, len(owners), -1)
            gaps = (samples.mean(2) + 2 * samples.std(2) / _EVENT_PATHS**0.5).T.clip(min=0)
            # A gap rests on few paths, which one point's may all miss.
            gaps = np.maximum(gaps, samples.mean((1, 2)))

        def add() -> None:
            self._exits[owners], self._gaps[owners] = exits, gaps

        return add

    def has_sampled(self, point: int) -> bool:
        return bool(self.sums[point].paths and (self.forks[point] or not self._rests.shape[1]))

    def is_finite(self, point: int) -> bool:
        return self.sums[point].is_finite() and bool(np.isfinite(self._rests[point]).all())

    def look(self, point: int, scale: float, unseen: float) -> Look:
        """`unseen` is charged for what the point's paths may have missed."""
        sums, rests, expansion = self.sums[point], [], self.plan.expansion
        if forks := self.forks[point]:
            # So few samples, with heavy tails, vary at least as those of all the points do.
            pooled = np.nan_to_num(self._rests[..., 1], posinf=0.0).sum(0) / self.forks.sum()
            mean, square = self._rests[point].T / forks
            variance = np.maximum(square - mean**2, pooled * min(1.0, 4 * FORKS / forks))
            rests = list(zip(mean, np.sqrt(variance / (forks - 1)), strict=True))
        found = interval(sums, rests, expansion, scale, self.levels[-1])
        of_forks = sum((w * e) ** 2 for w, (_, e) in zip(expansion.limit[-3:], rests, strict=False))
        of_forks /= of_forks + sums.y0(expansion.limit)[1] ** 2 or 1.0
        in_time = self._exits[point] + self.plan.time_bias(found.y0)
        below, above = self._gaps[point]
        found = found.widened(below, above, in_time, 0.0)
        found = found._replace(
            sampling=found.sampling._replace(total=found.sampling.total + unseen)
        )
        found = before_events(found, self.equation, self.t, self.seen[point], sums.fitted_y)
        return Look(found, rests[-1][0] if rests else 0.0, of_forks)
