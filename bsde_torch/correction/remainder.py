"""What the first-order correction leaves, measured by branching.

From a state, many branches run to the horizon, and their residuals estimate the fit's
errors δy and δz there. The remainder is Σ Γ_k h [f(ŷ + δy, ẑ + δz) − its tangent]. The
branches' noise would inflate that, so the same quantity for pure noise, the difference between
two halves of the branches, is taken off. The result is unbiased for a quadratic driver.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, finite, joined, slopes
from bsde_torch.core.devices import to_numpy
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import even_sizes, side_by_side
from bsde_torch.correction.curvature import bending
from bsde_torch.correction.linearised import Linearised, Position, Terms

_FIRST_BRANCHES, _MOST_BRANCHES = 16, 256  # multiples of 4: two halves, of mirrored pairs
_TRUNKS = 128  # paths, among which some lie where the driver bends
_FEW_BRANCHES = 1024  # in all, which make one job: two would only wait for each other in Python
_GOLDEN = (5**0.5 - 1) / 2

#: From a date, the trunks there and their weights, to the rows that fork and the odds of each.
_Choice = Callable[[int, Position, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class _Forks:
    """The states that branch at date k, and the first step of their branches."""

    k: int
    rows: Tensor
    point: Position
    odds: Tensor  # the chance of an average state being drawn, over this one's
    weight: Tensor  # Γ_k, times the time that the fork stands for
    first: Terms
    dw: Tensor


class Remainder:
    """Samples, one for each fork, of the remainder and of the fit's mean square errors.

    Given `directions`, δz is measured along those alone: the two branches of a pair then differ
    only there, which takes out most of the noise in high dimension.
    """

    def __init__(self, level: Linearised, directions: Tensor | None, *keys: object) -> None:
        self.level, self._directions, self._team = level, directions, level.method.team
        #: Of each fork, in pairs that mirror their first step and share their later noise.
        self.branches = _FIRST_BRANCHES
        #: How often each branch takes its last step, whose noise is averaged.
        self.endings = 1
        self._keys, self._batches = ("remainder", level.steps, *keys, self._team.rank), 0
        self._samples, self._typical_noise = np.zeros((0, 3)), list[Tensor]()

    @property
    def forks(self) -> int:
        return len(self._samples)

    def value(self) -> tuple[float, float]:
        """The remainder and its standard error."""
        samples = self._samples[:, 0]
        return float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(len(samples)))

    def fit_errors(self) -> tuple[float, float]:
        """Upper estimates of the root mean square errors of Y and Z, over paths and dates."""
        samples = self._samples[:, 1:]
        bounds = samples.mean(0).clip(min=0) + 2 * samples.std(0) / math.sqrt(len(samples))
        return math.sqrt(bounds[0]), math.sqrt(bounds[1])

    def draw(self, forks: int) -> None:
        def walk(job: tuple[int, int]) -> list[Tensor]:
            stream = Stream(x0, *self._keys, job[0])
            tree = _Tree(self.level, self._directions, self.branches, stream, self.endings)
            shift, steps = float(stream.uniform(1)), self.level.steps
            dates = [min(int((i + shift) * steps / job[1]), steps - 1) for i in range(job[1])]

            def choose(k: int, trunks: Position, weight: Tensor) -> tuple[Tensor, Tensor]:
                return self._choose(k, trunks, weight, dates.count(k), stream)

            return tree.grow(0, self.level.start(_TRUNKS), choose)[:2]

        x0, forks = self.level.equation.x0, self._team.share(forks)
        most = max(4, 4 * self.level.equation.chunk // self.branches)
        alone = self.level.equation.large_chunks or forks * self.branches <= _FEW_BRANCHES
        jobs = list(enumerate(even_sizes(forks, most, 1 if alone else 2), self._batches))
        self._batches += len(jobs)
        samples, noises = joined(side_by_side(walk, jobs, x0))
        self._samples = np.concatenate([self._samples, to_numpy(self._team.gather(samples))])
        if len(noises) >= 32:
            ranked = noises[noises[:, 1:].norm(dim=1).argsort()]
            self._typical_noise = [
                2 * ranked[int(share * len(ranked))] for share in (0.5, 0.8, 0.95)
            ]

    def _choose(
        self, k: int, trunks: Position, weight: Tensor, count: int, stream: Stream
    ) -> tuple[Tensor, Tensor]:
        """Draw trunks to fork, favouring those where the driver bends, such as near its kink."""
        if count == 0:
            return weight.new_zeros(0, dtype=torch.long), weight[:0]
        driver, y, z = bending(self.level, k, trunks.x), trunks.y, trunks.z
        here, bend = driver(y, z), torch.zeros_like(y)
        # Bent as seen at the scale of the branches' noise, which is what makes samples vary.
        for noise in self._typical_noise:
            dy, dz = noise[0], noise[1:]
            bend = bend + (driver(y + dy, z + dz) + driver(y - dy, z - dz) - 2 * here).abs()
        score = finite(bend.detach() * weight.abs())
        chance = 0.1 + finite(0.9 * score / score.mean())
        rows = stream.choice(chance, count)
        return rows, chance.mean() / chance[rows]

    def sharpen(self, growth: float) -> None:
        """Spend more. The noise enters squared, so more branches pay better than more forks."""
        if self.branches == _MOST_BRANCHES or growth < 2:
            self.draw(math.ceil(self.forks * (growth - 1)))
            return
        forks, self._samples = self.forks, self._samples[:0]
        self.branches, self._typical_noise = 4 * self.branches, [n / 2 for n in self._typical_noise]
        self.draw(forks)


def remainders_from(
    level: Linearised, k: int, start: Position, directions: Tensor | None, stream: Stream
) -> Tensor:
    """One sample for each of these states of date k, from a fork at a date of its own."""
    count, left = len(start.x), level.steps - k
    # Neighbours get dates that are far apart, so those of one state are spread evenly.
    shares = torch.arange(count, device=start.x.device) * _GOLDEN + stream.uniform(1)
    dates = k + (shares.frac() * left).long().clamp(max=left - 1)

    def choose(j: int, trunks: Position, weight: Tensor) -> tuple[Tensor, Tensor]:
        rows = (dates == j).nonzero()[:, 0]
        return rows, weight.new_ones(len(rows))

    samples, _, rows = _Tree(level, directions, _FIRST_BRANCHES, stream).grow(k, start, choose)
    return samples.new_zeros(count).index_copy(0, rows, samples[:, 0])


@dataclass(frozen=True)
class _Tree:
    """Trunk paths, and the branches that fork from them."""

    level: Linearised
    directions: Tensor | None
    branches: int
    stream: Stream
    endings: int = 1

    def grow(self, first: int, point: Position, choose: _Choice) -> list[Tensor]:
        """From the trunks' states at that date: by fork, a sample, its noise, and its trunk."""
        level, found, count = self.level, [], len(point.x)
        # The trunks come first among the rows, and the branches follow in order of birth.
        weight, tails = torch.ones_like(point.y), torch.zeros_like(point.y)
        for k in range(first, level.steps):
            old, trunks = len(weight), point.rows(slice(count))
            reach = weight[:count] * trunks.alive
            rows, odds = choose(k, trunks, reach)
            new, noise = slice(old, None), self._noise(k, count, old, self.branches * len(rows))
            sprouts = point.rows(rows.repeat_interleave(self.branches))
            sprouts = sprouts._replace(alive=(sprouts.alive != 0).to(weight))
            before = point
            point, terms = level.step(k, Position(*joined([point, sprouts])), noise)
            residual = terms.residual[:old]
            if k == level.steps - 1:
                for _ in range(self.endings - 1):
                    again = self._noise(k, count, old, 0)
                    residual = residual + level.step(k, before, again)[1].residual
                residual = residual / self.endings
            if len(rows):
                opening = Terms(*(value[new].clone() for value in terms))
                dw = self._along(level.chain.innovations(k, noise[new])).clone()
                span = (level.steps - first) * level.grid.widths[k]  # each date gets as many forks
                found.append(
                    _Forks(k, rows, trunks.rows(rows), odds, span * reach[rows], opening, dw)
                )
            tails = torch.cat([tails + weight * residual, torch.zeros_like(sprouts.y)])
            weight = torch.cat([weight * terms.growth[:old], torch.ones_like(sprouts.y)])
        pieces = tails[count:].split([len(forks.dw) for forks in found])
        return [*joined(map(self._measure, found, pieces)), torch.cat([one.rows for one in found])]

    def _noise(self, k: int, trunks: int, old: int, new: int) -> Tensor:
        level, pairs = self.level, (old - trunks + new) // 2
        draws = level.chain.noise(k, self.stream, trunks + pairs)
        noise = torch.cat([draws[:trunks], draws[trunks:].repeat_interleave(2, 0)])
        mirrored = noise[old + 1 :: 2, : level.equation.noise_dim]
        mirrored -= 2 * self._along(mirrored)
        return noise

    def _along(self, dw: Tensor) -> Tensor:
        if self.directions is None:
            return dw
        q = len(self.directions)  # any further column is that of the jumps
        return torch.cat([dw[:, :q] @ self.directions @ self.directions.T, dw[:, q:]], 1)

    def _measure(self, forks: _Forks, tail: Tensor) -> tuple[Tensor, Tensor]:
        """A sample for each fork, and the noise in its δy and δz."""
        level, first, y, z = self.level, forks.first, forks.point.y, forks.first.z[:: self.branches]
        halves = (len(y), 2, self.branches // 2)
        dy = (first.residual + first.growth * tail).view(halves).mean(2)
        dz = (
            (first.z_gap + (first.unhedged + tail)[:, None] * forks.dw / level.grid.widths[forks.k])
            .view(*halves, -1)
            .mean(2)
        )
        driver = bending(level, forks.k, forks.point.x)
        here, f_y, f_z = slopes(driver, y, z)

        def above_tangent(dy: Tensor, dz: Tensor) -> Tensor:
            return driver(y + dy, z + dz).detach() - here - f_y * dy - dot(f_z, dz)

        noise_y, noise_z = (dy[:, 0] - dy[:, 1]) / 2, (dz[:, 0] - dz[:, 1]) / 2
        noise = (above_tangent(noise_y, noise_z) + above_tangent(-noise_y, -noise_z)) / 2
        excess = above_tangent(dy.mean(1), dz.mean(1)) - noise
        dz = dz + (z - forks.point.z)[:, None]
        columns = [forks.weight * excess, dy.prod(1), dz.prod(1).sum(1)]
        return forks.odds[:, None] * torch.stack(columns, 1), torch.column_stack([noise_y, noise_z])
