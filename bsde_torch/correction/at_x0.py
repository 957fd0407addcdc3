"""Corrected values of several levels, sampled on the same Brownian paths."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import to_numpy
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import even_sizes, side_by_side
from bsde_torch.correction.coverage import importance_of
from bsde_torch.correction.linearised import Unfitted
from bsde_torch.correction.noise import Noise
from bsde_torch.correction.sums import Sums, moments
from bsde_torch.correction.walk import Bundle, Samples
from bsde_torch.forward.chain import Chain

_LAST_STEPS, _ENDINGS = 2, 4  # a kink of Φ makes its noise in so many steps
_FEW_PATHS = 1024  # which make one job
_LEAST_EXTRA, _MOST_EXTRA = 3, 32  # paths of the coarsest level; fewer do not repay their cost
# The first paths are checked at every date, and the later ones at one date in so many.
_CHECKED_BATCHES, _CHECKED_EVERY = 2, 4

#: Looks at step k of a chain, from some states to their successors.
Check = Callable[[Chain, int, Tensor, Tensor], None]


class Correction(Sums):
    """From x0. The levels' numbers of steps must divide the last one's."""

    def __init__(
        self,
        levels: Sequence[Unfitted],
        *keys: object,
        check: Check | None = None,
    ) -> None:
        fitted_z = np.stack([to_numpy(level.z0) for level in levels])
        super().__init__(np.array([level.y0 for level in levels]), fitted_z)
        self.levels, self._check = levels, check
        self._team = levels[0].method.team
        self._keys, self._batches = ("correction", *keys, self._team.rank), 0
        self.endings = 1
        #: Further paths of the coarsest level alone, and how many are drawn for each of all levels.
        self._coarse: Correction | None = None
        self._extra = 0

    def draw(self, paths: int) -> None:
        """Add this many paths. `check` sees some of their steps, and may raise."""
        equation = self.levels[0].equation
        # Few paths are one job, since two would only wait for each other in Python.
        alone = equation.large_chunks or (paths <= _FEW_PATHS and self.levels[0].noise_free)
        sizes = even_sizes(self._team.share(paths), 2 * equation.chunk, 1 if alone else 2)
        jobs = list(enumerate(sizes, self._batches))
        batches = side_by_side(lambda job: self._walk(*job), jobs, equation.x0)
        totals = {
            name: torch.stack([batch[name] for batch in batches]).sum(0) for name in batches[0]
        }
        totals = {name: self._team.sum(total) for name, total in totals.items()}
        self.add({n: to_numpy(total) for n, total in totals.items()}, sum(sizes) * self._team.size)
        self._batches += len(sizes)
        if self._coarse and (due := self._extra * self.paths - self._coarse.paths) > 0:
            self._coarse.draw(due)

    def lean_on_coarsest_if_it_pays(self, weights: Sequence[float]) -> None:
        """From now on, sample the noise that all levels share on the cheapest of them alone."""
        if self._coarse or len(self.levels) == 1:
            return
        coarsest = np.eye(len(weights))[0]
        own, its, apart = (self.y0(w)[1] ** 2 for w in (weights, coarsest, weights - coarsest))
        shared = (own + its - apart) ** 2 / (4 * own * its) if own * its > 0 else 0.0
        saving = sum(level.steps for level in self.levels) / self.levels[0].steps
        extra = min(math.sqrt(saving * shared / max(1 - shared, 1e-9)), _MOST_EXTRA)
        if extra >= _LEAST_EXTRA:
            self._coarse = Correction(self.levels[:1], *self._keys, "alone")
            self._extra = round(extra)

    def split_if_it_pays(self) -> None:
        """Give each later path several endings if most of the noise arises there, as at a kink."""
        early, late = self._sums["noise"]
        if late > early and self.levels[-1].steps >= 4 * _LAST_STEPS:
            self.endings = _ENDINGS

    def _walk(self, batch: int, paths: int) -> dict[str, Tensor]:
        finest = self.levels[-1]
        stream = Stream(finest.equation.x0, *self._keys, batch)

        def advance(bundle: Bundle, steps: int) -> Bundle:
            for _ in range(steps):
                k, before = bundle.date, bundle.position
                bundle.advance()
                if self._check and (batch < _CHECKED_BATCHES or (k + batch) % _CHECKED_EVERY == 0):
                    rows = before.alive != 0 if finest.equation.events else slice(None)
                    self._check(finest.chain, k, before.x[rows], bundle.position.x[rows])
            return bundle

        last = min(_LAST_STEPS, finest.steps - 1)
        starts = [level.start(paths) for level in self.levels]
        noise = Noise(finest.chain, stream, paths, importance_of(finest.method))
        trunk = advance(Bundle(self.levels, starts, noise), finest.steps - last)
        early = trunk.finest_y_error()
        # A path and its endings make one sample, so the samples stay independent.
        ends = [advance(trunk.fork(), last).samples() for _ in range(self.endings)]
        means = (torch.stack(v).mean(0) if len(v) > 1 else v[0] for v in zip(*ends, strict=True))
        samples = Samples(*means)
        late = samples.columns[:, len(self.levels) - 1] - early
        noises = torch.stack([(v - v.mean()).square().sum() for v in (early, late)])
        return {name: sums[0] for name, sums in moments(samples, 1).items()} | {"noise": noises}

    def is_finite(self) -> bool:
        return super().is_finite() and (self._coarse is None or self._coarse.is_finite())

    def _mean_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        mean, covariance = super()._mean_and_covariance()
        if self._coarse and self._coarse.paths:
            # The coarsest level less its mean is one more control, though that mean has noise.
            value, error = self._coarse.y0([1.0])
            rows = [*range(len(mean)), 0]
            mean, covariance = mean[rows], covariance[np.ix_(rows, rows)]
            mean[-1] -= value - self.levels[0].y0
            covariance[-1, -1] += self.paths * error**2
        return mean, covariance
