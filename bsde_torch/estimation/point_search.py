"""Choosing levels, fit size and each point's paths until every interval meets the tolerance."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.calculus import finite
from bsde_torch.core.deadline import TimeUp, deadline
from bsde_torch.core.devices import moved_like, own_numerics, to_numpy
from bsde_torch.core.errors import Mismatch
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import side_by_side
from bsde_torch.correction.coverage import Sites
from bsde_torch.correction.curvature import curved_directions
from bsde_torch.correction.linearised import Linearised, Unfitted
from bsde_torch.equation.base import Equation
from bsde_torch.estimation.assumptions import Assumption
from bsde_torch.estimation.flaws import Flaw
from bsde_torch.estimation.levels import FLOOR_SHARE, LevelSearch
from bsde_torch.estimation.pilot import TerminalLaw, look_at_driver
from bsde_torch.estimation.plan import Plan
from bsde_torch.estimation.point_sampler import FORKS, PATHS, Job, PointSampler
from bsde_torch.estimation.result import PARTS, PointEstimates
from bsde_torch.solver.solution import Solution, functions_of

_JOBS = 16  # that are run between two looks at the clock; their work is kept when time runs out
_LEAST_WEIGHTS, _LEAST_PAYOFFS = 100, 40  # effective paths, with fewer of which a mean is skewed
_FAR_OFF = 0.2  # a remainder this share of the spread of Y is beyond correcting
_MOST_GROWTH = 4.0  # of a point's paths from one look to the next
_FIT_COST = 256  # of a larger fit, in paths for each of this one's states
_WORTH_FINISHING = 8  # times a round's first paths, before finer levels are made for other points
_MOST_BLOCKS_FOR_Z, _MOST_BLOCKS_FOR_TAILS = 8, 256
_OF_LEVELS, _OF_FITS = 1, 2  # the causes of a bias
_RARE = "their values rest on rare paths, which only `estimate` looks for, from its own x0"
_STRETCH = 2.0  # of the noise, for the size of the payoffs that plain paths miss


class _Group:
    """The points of one time, by their `rows` among all, and what each needs next."""

    def __init__(self, rows: np.ndarray, sampler: PointSampler) -> None:
        self.rows, self.sampler = rows, sampler
        #: Blocks of paths and of forks to draw now, and of paths that it would take to converge.
        self.paths = np.ones(len(rows), int)
        self.forks = np.ones(len(rows), int)
        self.due = np.ones(len(rows))
        #: What keeps a point from converging on these levels, if anything.
        self.bias = np.zeros(len(rows), int)
        self.flaw: Flaw | None = None
        #: Whether the interval that a point has is still that of an earlier round.
        self.earlier = np.ones(len(rows), bool)

    @property
    def work(self) -> float:
        """That is due, in paths from time 0."""
        return (
            PATHS
            * self.sampler.cost
            * float(np.maximum(self.due, self.paths + self.forks > 0).sum())
        )

    def jobs(self, directions: Tensor | None) -> list[Job]:
        return [*self.sampler.remainders(self.forks, directions), *self.sampler.paths(self.paths)]


class PointSearch(LevelSearch):
    """`sites` are in float64 on the CPU. A point is left alone once it has converged."""

    @own_numerics()
    def __init__(self, sites: Sites, equation: Equation, *settings: Any) -> None:
        if equation.feeds_back:
            raise Mismatch(
                f"estimate_at cannot take {equation.name}, which is a CoupledFBSDE; call "
                "estimate with x0 set to each point."
            )
        super().__init__(equation, *settings)
        #: A standard error at which Z is wanted too, as far as a few thousand paths give it.
        self.z_tolerance = math.inf
        #: Called with the values so far, and may change the tolerances.
        self.before_look: Callable[[PointEstimates], None] = lambda found: None
        self.times, self.x = sites.times.numpy(), sites.x
        self.progress: Callable[[PointEstimates], None] | None = None
        #: The finest fit so far.
        self.solution: Solution | None = None
        self._forget()
        if (running := ~self._exact).any():
            rows, moved = torch.from_numpy(running), self.x.clone()
            for t, own in self._by_time(running):
                moved[own] = self._to_host(equation.events.at(t, self._states(own)).x)
            self.request = replace(self.request, sites=Sites(sites.times[rows], moved[rows]))

    def _to_host(self, value: Tensor) -> Tensor:
        return moved_like(value.detach(), self.x)

    def _states(self, rows: np.ndarray) -> Tensor:
        like = getattr(self, "plan", self).method.equation.x0
        return moved_like(self.x[rows], like)

    def _by_time(self, chosen: np.ndarray) -> list[tuple[float, np.ndarray]]:
        times = np.unique(self.times[chosen])
        return [(float(t), np.flatnonzero(chosen & (self.times == t))) for t in times]

    def _forget(self) -> None:
        """Only the points at which the equation ends are known."""
        equation, count = self.request.equation.in_double(), len(self.x)
        self.value, self.half_width = np.full(count, np.nan), np.full(count, np.inf)
        #: Z after the events of a point's time, and its standard error.
        self.z, self.z_stderr = np.zeros((2, count, equation.z_dim))
        self._exact, self._causes = np.zeros(count, bool), np.full(count, "", object)
        for t, rows in self._by_time(~self._exact):
            x, at_end = moved_like(self.x[rows], equation.x0), t >= equation.horizon
            passage = equation.events.at(t, x)
            settled = passage.settle(equation.terminal(passage.x) if at_end else 0 * x[:, 0])
            # A choice that comes before a barrier is made against its rebate, so it is known too.
            ends = [one.outcome.keep == 0 for one in settled.links if not one.action.event.party]
            known = to_numpy(sum(ends, x.new_full((len(x),), at_end))) > 0
            self._exact[rows], self.half_width[rows[known]] = known, 0.0
            self.value[rows[known]] = to_numpy(settled.value)[known]

    @property
    def _converged(self) -> np.ndarray:
        return self.half_width <= self.atol + self.rtol * np.abs(np.nan_to_num(self.value))

    @own_numerics()
    def run(
        self, progress: Callable[[PointEstimates], None] | None = None, started: float | None = None
    ) -> PointEstimates:
        """`started` is the `time.monotonic()` from which the seconds count; by default now."""
        self.progress, self.started = progress, started or time.monotonic()
        try:
            with deadline(self.started + self.max_seconds):
                if not self._converged.all():
                    self._search()
        except TimeUp:
            return self.result(f"Time ran out after {self.max_seconds:g} s")
        return self.result("The search cannot go further")

    def result(self, why: str = "Not finished") -> PointEstimates:
        converged, reason = self._converged, ""
        if not converged.all():
            causes = [cause or self.reason for cause in self._causes[~converged]]
            cause = max(dict.fromkeys(causes), key=causes.count)
            count = f"{len(causes)} of {len(converged)} points"
            reason = self._with_causes(f"{why}: {count} have not converged, since {cause}.")
            small = np.abs(self.value) < 100 * self.half_width
            if self.atol == 0 and (small & np.isfinite(self.half_width) & ~converged).any():
                reason += " Some values are near 0, where rtol alone asks much; set atol."
        value, width, met = (
            torch.tensor(v, device="cpu") for v in (self.value, self.half_width, converged)
        )
        seconds = time.monotonic() - self.started
        return PointEstimates(value, width, met, reason, self.solution, seconds, self.description)

    def _withdraw(self, assumption: Assumption) -> None:
        self._forget()
        super()._withdraw(assumption)

    def _adopt(self, plan: Plan | None) -> bool:
        if plan is None:
            return False
        later = self.times[~self._exact].max() > 0
        if plan.time.rearranged and later:
            raise Mismatch(
                f"estimate_at cannot take times after 0 for {plan.method.equation.name}, since no "
                f"grid follows its coefficients {plan.time.where}; shift the model's clock so "
                "that each time is 0."
            )
        # Two or three levels will do only where each has many steps still to go.
        depth = 4 if not plan.single and (later or plan.is_first_look) else plan.depth
        coarsest = plan.coarsest * (2 if plan.coarsest == 1 else 1)
        return super()._adopt(replace(plan, depth=depth, coarsest=coarsest))

    def _levels(self) -> list[Unfitted]:
        """Where it may, the finest fit serves all levels. Their noise then mostly cancels."""
        plan = self.plan = self.plan.with_terminal_fit(self.seed)
        equation, steps = plan.method.equation, plan.ladder[-1]
        # A stopping rule, a change of drift and a quadrature each belong to their own level.
        own = equation.events.optional or equation.feeds_back
        if own or not (plan.fitted and plan.method.expectation.on_gradients):
            return super()._levels()
        self.description = str(plan)
        if steps not in self.solutions:
            self._fit(steps)
        return [Linearised(functions_of(self.solutions[steps]))] * plan.depth

    def _sample(self, levels: list[Unfitted], law: TerminalLaw) -> bool:
        plan, finest = self.plan, levels[-1]
        self.solution = self.solutions[max(self.solutions)] if self.solutions else self.solution
        keys = (self.seed, plan.ladder, plan.method.paths)
        groups = [
            _Group(rows, PointSampler(plan, levels, t, self._states(rows), *keys))
            for t, rows in self._by_time(~self._converged)
        ]
        for group in groups:  # until there is an interval
            unbounded = np.isinf(self.half_width[group.rows])
            self.value[group.rows[unbounded]] = group.sampler.fitted()[unbounded]
            z = to_numpy(group.sampler.starts[-1].z)
            self.z[group.rows[unbounded], : z.shape[1]] = z[unbounded]
        directions = None
        if isinstance(finest, Linearised) and not plan.affine:
            directions = curved_directions(finest)
        payoffs, first = self._spread_of_payoffs(finest), sum(group.work for group in groups)
        self._work([job for group in groups for job in group.sampler.events()])
        while True:
            try:
                self._work([job for group in groups for job in group.jobs(directions)])
            finally:
                with deadline(math.inf):
                    self.before_look(self.result())
                    flaws = [self._look(group, payoffs, law.spread) for group in groups]
                    if self.progress:
                        self.progress(self.result())
            work = sum(group.work for group in groups)
            biased = np.concatenate([g.bias for g in groups])
            # Points that these levels can finish go first, unless they are the fewer and dear.
            stuck = sum(int((g.bias > 0).sum()) + len(g.rows) * bool(g.flaw) for g in groups)
            going = sum(np.count_nonzero(group.paths + group.forks) for group in groups)
            if stuck and (not work or (stuck > going and work > _WORTH_FINISHING * first)):
                if flaw := next(filter(None, flaws), None):
                    peak = flaw.blames_weights and look_at_driver(finest.chain).peak
                    return (bool(peak) and self._adopt(plan.steered(peak))) or self._after(flaw)
                of_fits = (biased == _OF_FITS).sum() > (biased == _OF_LEVELS).sum()
                return (of_fits and self._better_fits()) or self._finer_levels()
            if not work:
                return False
            price = _FIT_COST * plan.method.paths * plan.method.equation.jumps.cost
            # A few outliers say little of what a larger fit would save.
            typical = np.median(
                np.concatenate([group.due * group.sampler.cost for group in groups])
            )
            if PATHS * typical * going > price * 4**self.refits and self._better_fits():
                return True

    def _work(self, jobs: list[Job]) -> None:
        for first in range(0, len(jobs), _JOBS):
            done = side_by_side(
                lambda job: job(), jobs[first : first + _JOBS], self.method.equation.x0
            )
            for add in done:
                add()

    def _spread_of_payoffs(self, level: Unfitted) -> float:
        """Of Φ, over paths with more noise from all the points."""
        assert self.request.sites is not None
        chain, stream = level.chain, Stream(level.equation.x0, "payoffs")
        x = moved_like(self.request.sites.x, level.equation.x0)
        x = x[stream.choice(torch.ones_like(x[:, 0]), min(1024, level.equation.chunk))]
        with suppress(Exception):  # such states may lie outside the model's domain
            *_, last = chain.legs(x, lambda k: chain.noise(k, stream, len(x), _STRETCH))
            return float(finite(level.equation.terminal(last.x_next)).std())
        return float(
            finite(level.equation.terminal(level.chain.last_leg(stream, 1024).x_next)).std()
        )

    def _look(self, group: _Group, payoffs: float, spread: float) -> Flaw | None:
        """Keep the interval of each point that has new samples, and find what it needs next."""
        sampler, plan = group.sampler, group.sampler.plan
        for point in np.flatnonzero(group.paths + group.forks).tolist():
            row, sums = group.rows[point], sampler.sums[point]
            group.paths[point] = group.forks[point] = group.due[point] = 0
            if not sampler.has_sampled(point):  # time ran out
                continue
            if not sampler.is_finite(point):
                group.flaw = Flaw(f"the residuals of the fits with N={plan.ladder} are not finite")
                self._causes[row] = group.flaw.reason
                continue
            sizes, blocks = sums.effective_sizes(), sums.paths // PATHS
            # By the rule of three, what no path has met has a chance of up to 3 in their number.
            rare = sizes.terminal < _LEAST_PAYOFFS or not sums.has_met_payoff
            scale = max(spread, float(np.abs(sums.fitted_y[-1])), payoffs * rare)
            found, remainder, of_forks = sampler.look(point, scale, 3 * payoffs * rare / sums.paths)
            if sizes.weight < _LEAST_WEIGHTS or (rare and plan.rare):
                cause = "on z that few paths carry the weight" if not (rare and plan.rare) else ""
                self._causes[row] = f"the driver depends so strongly {cause}" if cause else _RARE
                if sizes.weight > sums.paths / 100 and blocks < _MOST_BLOCKS_FOR_TAILS:
                    group.paths[point] = group.due[point] = blocks
                elif cause:
                    group.flaw = Flaw(self._causes[row], blames_weights=True)
                continue
            if abs(remainder) > _FAR_OFF * scale + found.fit.total:
                group.flaw = Flaw("the fit is too far off to be corrected", blames_fit=True)
                self._causes[row] = group.flaw.reason
                continue

            z, z_stderr = sums.z0(plan.expansion.limit)
            width, tolerance = found.half_width, self.tolerance(found.y0)
            # An earlier round's interval stands if it is narrower and this one agrees with it.
            before = self.half_width[row] if group.earlier[point] else math.inf
            if width < before or abs(found.y0 - self.value[row]) > width + before:
                self.value[row], self.half_width[row], group.earlier[point] = found.y0, width, False
                self.z[row, : len(z)], self.z_stderr[row, : len(z)] = z, z_stderr
                largest = max(PARTS, key=lambda name: getattr(found, name).total)
                self._causes[row] = f"their half-widths are too large, mostly from {PARTS[largest]}"
            floor = found.extrapolation.floor + found.fit.floor
            reach = tolerance + self.rtol * width
            in_time = plan.time_bias(found.y0)
            if width <= tolerance:
                vague = np.linalg.norm(z_stderr) > self.z_tolerance
                group.paths[point] = blocks * (vague and blocks < _MOST_BLOCKS_FOR_Z)
                continue
            if in_time > FLOOR_SHARE * reach and width < 2 * in_time:
                self._causes[row] = (
                    f"no grid resolves the model in time, above all {plan.time.where}"
                )
                continue
            need = ((width - floor) / (reach - floor)) ** 2 if floor < reach else math.inf
            if floor - in_time > FLOOR_SHARE * reach and need > _MOST_GROWTH:
                group.bias[point] = _OF_FITS if 2 * found.fit.floor > floor else _OF_LEVELS
                continue
            # Each look adds at least a fifth, so that no interval is caught at a lucky moment.
            more = min(max(1.1 * need - 1, 0.2), _MOST_GROWTH - 1)
            group.paths[point] = math.ceil(more * blocks) * (of_forks < 0.8)
            group.forks[point] = math.ceil(more * sampler.forks[point] / FORKS) * (of_forks > 0.2)
            group.due[point] = blocks * min(max(need - 1, more), 1e3)
        return group.flaw
