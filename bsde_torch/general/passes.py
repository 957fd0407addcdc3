"""Passes of a regression scheme, until the paths and the means are those that it was fitted on.

Y and Z in the coefficients need no iteration: a step takes them from the next date's fit. The
passes are for where the states lie, and for the means. Most of them are made on coarser dates.
"""

import itertools
import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.backward.base import Level, unreported
from bsde_torch.backward.divergence import NO_SOLUTION
from bsde_torch.backward.functions import Result
from bsde_torch.core.errors import Diverged
from bsde_torch.core.random import Stream
from bsde_torch.core.team import SOLO
from bsde_torch.general.by_date import FittedByDate, Pass
from bsde_torch.general.frozen import Guided, Means, at_rest, first_states, follow_particles
from bsde_torch.general.system import SLOPE_TOLERANCE, System

_COARSER, _FEWEST_STEPS = 4, 6
_MOST_PASSES, _MOST_COARSE_PASSES = 10, 16
_PARTICLES, _COMPARED_PATHS, _COMPARED_DATES = 4, 256, 4  # the first for each fitted state
# Of the spread of u: a change from pass to pass, and one from a coarser level that had settled.
_SETTLED, _NEAR = 0.03, 0.3
_MEANS_SETTLED = 0.1  # of their scale, over N: so it stays a part of the scheme's own error
_NOISE_OF_FITS = 5  # times those, for changes that no longer fall
# Of the size of u, between two levels. The first leaves the finer a tenth off, at order 1.
_FAR_APART, _RUNAWAY = 0.3, 0.5
_DAMPING, _REMEMBERED = 0.7, 6


class Anderson:
    """Accelerates m ← G(m) from the last changes of m and of G(m) − m (Anderson 1965).

    Those changes tell the slope of G, which stays about the same on a finer level.
    """

    def __init__(self) -> None:
        self.changes: list[tuple[Tensor, Tensor]] = []
        self.last: tuple[Tensor, Tensor] | None = None

    def following(self, means: Tensor, miss: Tensor, scale: Tensor) -> Tensor:
        if self.last is not None:
            self.changes = [*self.changes, (means - self.last[0], miss - self.last[1])][
                -_REMEMBERED:
            ]
        self.last = means, miss
        if not self.changes:
            return means + _DAMPING * miss
        moves, turns = (torch.stack(part, -1) for part in zip(*self.changes, strict=True))
        columns = (turns / scale[:, None]).flatten(0, 1).cpu().double()
        lengths, wanted = columns.norm(dim=0) + 1e-300, (miss / scale).flatten().cpu().double()
        weights = torch.linalg.pinv(columns / lengths, rtol=1e-2) @ wanted / lengths
        weights = weights.to(means.dtype).to(means.device)
        return means - moves @ weights + _DAMPING * (miss - turns @ weights)


class Change(NamedTuple):
    """Of u along the later fit's paths, relative to its spread and to its size."""

    of_spread: float = math.inf
    of_size: float = 0.0


def change_between(earlier: FittedByDate, later: FittedByDate) -> Change:
    chain, stream = later.chain, Stream(later.equation.x0, "settled")
    x = first_states(later.system, _COMPARED_PATHS, "settled")
    shared = (
        earlier.grid.dates[j * earlier.steps // _COMPARED_DATES] for j in range(_COMPARED_DATES)
    )
    dates = {later.grid.locate(t).k for t in shared}
    pairs = [[fit.components.expand(len(x), -1) for fit in (earlier, later)]]
    for leg in chain.legs(x, lambda k: chain.noise(k, stream, len(x))):
        if leg.k + 1 in dates:
            t = later.grid.dates[leg.k + 1]
            pairs.append([fit.guess(t)(leg.x_next)[0] for fit in (earlier, later)])
    old, new = (torch.stack(values).detach() for values in zip(*pairs, strict=True))
    # By component: the gap at the worst date, and the size over all.
    gap, size = (new - old).square().mean(1).amax(0).sqrt(), new.square().mean((0, 1)).sqrt()
    size = size + 1e-6 * size.max() + torch.finfo(size.dtype).tiny  # one that is zero has settled
    shares = (gap / scale for scale in (new.std((0, 1)) + 0.1 * size, size))
    return Change(*(float(share.nan_to_num(math.inf).max()) for share in shares))


class Passes:
    def __init__(self, level: Level) -> None:
        # Every rank makes the same fits, since the passes must end together.
        self.system, self.monitor = System.of(level.method.equation), level.monitor()
        effort = level.method.effort
        if "z" in self.system.names["diffusion"]:  # or the fits would follow the solver's noise
            effort = effort._replace(goal=max(effort.goal, 2 * SLOPE_TOLERANCE))
        self.level = replace(level, method=replace(level.method, team=SOLO, effort=effort))
        self._forget()

    def _forget(self) -> None:
        self.means, self.anderson = Means.first(self.system, self.level.grid.dates), Anderson()
        self.fit: FittedByDate | None = None

    def run(self) -> Result:
        if not self.system.feeds_back:
            fit = self._fitted(self.level)
            if self.system.has_mean:  # which nothing reads
                fit.means.values.copy_(self._observe(fit)[0].values)
            return fit.result
        coarse = self._coarse_level()
        try:
            settled = self._settle(coarse, _MOST_COARSE_PASSES, None) if coarse else None
        except Diverged:  # its steps may have been too long
            settled = None
        if not settled:
            self._forget()
        return self._settle(
            self.level, _MOST_PASSES + _MOST_COARSE_PASSES * (not coarse), settled
        ).result

    def _coarse_level(self) -> Level | None:
        level, equation = self.level, self.level.method.equation
        least = max(_FEWEST_STEPS, len(equation.breaks) + 1)
        factor = next((f for f in (_COARSER, 2) if level.steps // f >= least), None)
        if factor is None or level.grid.clocks[0][0] > 0:  # a shorter horizon has its own dates
            return None
        method = replace(
            level.method,
            base=None,
            paths=max(level.method.paths // 2, min(level.method.paths, 1024)),
        )
        return replace(level, method=method, steps=level.steps // factor, report=unreported)

    def _fitted(self, level: Level) -> FittedByDate:
        means, method = self.means.on(level.grid.dates), level.method
        guide = self.fit.guess if self.fit else method.guide or at_rest(self.system, means)
        chain = Guided(method.equation, method.forward, level.grid, guide, means)
        if self.fit is None and self.system.has_mean:
            follow_particles(chain, _COMPARED_PATHS, Stream(means.values, "at rest"))
            self.means = means.on(self.means.dates)
        return FittedByDate(method, level.steps, Pass(level, chain, self.monitor).run())

    def _observe(self, fit: FittedByDate) -> tuple[Means, Tensor]:
        """The means that a fit's own paths give, and their scale."""
        means = fit.means.on(fit.grid.dates)
        stream = Stream(fit.equation.x0, "means", self.level.seed)
        found = follow_particles(fit.chain_under(means), _PARTICLES * fit.method.paths, stream)
        fit.fits[fit.steps].state["means_stderr"] = found.stderr
        return means, found.scale(means.values)

    def _settle(self, level: Level, most: int, coarser: FittedByDate | None) -> FittedByDate:
        self.anderson.last, worst = None, [math.inf]
        for count in itertools.count(1):
            earlier, fit = self.fit, self._fitted(level)
            self.fit, change = fit, change_between(earlier, fit) if earlier else Change()
            gap = self._improve_means(fit) if self.system.has_mean else 0.0
            of_u = change.of_spread / (_NEAR if coarser and earlier is coarser else _SETTLED)
            worst.append(max(of_u, gap * level.steps / _MEANS_SETTLED))
            stalled = count > 3 and worst[-1] > min(worst[:-1]) / 2
            if worst[-1] <= (_NOISE_OF_FITS if stalled else 1):
                break
            if count == most or math.isnan(gap):
                moved = f"u still moves by {change.of_spread:.0%} of its spread"
                moved += f", and the mean field by {gap:.1%}" * self.system.has_mean
                raise Diverged(
                    f"The fit with N={level.steps} does not settle: after {count} passes on its "
                    f"own paths, {moved}. {NO_SOLUTION}; raise steps."
                )
        if coarser and (apart := change_between(coarser, fit).of_size) > _FAR_APART:
            moved = f"from N={coarser.steps} to {level.steps}, u moves by {apart:.0%}"
            if apart > _RUNAWAY:
                raise Diverged(
                    f"The fit does not settle as N grows: {moved}. {NO_SOLUTION}; raise steps."
                )
            warnings.warn(f"The fit looks far off: {moved}; raise steps.", stacklevel=1)
        return fit

    def _improve_means(self, fit: FittedByDate) -> float:
        """Gives how far the means that were fitted on are from those that the fit gives."""
        found, scale = self._observe(fit)
        miss = Means(found.dates, found.values - fit.means.values)
        gap = float((miss.values / scale).square().mean(0).max().sqrt())
        if math.isfinite(gap):
            dates = self.means.dates
            following = self.anderson.following(self.means.values, miss.on(dates).values, scale)
            self.means = Means(dates, following)
        return gap if math.isfinite(gap) else math.nan
