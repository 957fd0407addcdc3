"""Choosing levels, fit size and paths until the interval meets the tolerance."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bsde_torch.core.calculus import rms
from bsde_torch.core.deadline import TimeUp, deadline
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import Diverged
from bsde_torch.core.random import Stream
from bsde_torch.correction.linearised import Unfitted
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import typical_states
from bsde_torch.estimation.assumptions import Assumption
from bsde_torch.estimation.economy import Economy
from bsde_torch.estimation.flaws import flaw_of
from bsde_torch.estimation.interval import Interval
from bsde_torch.estimation.levels import FLOOR_SHARE, LevelSearch
from bsde_torch.estimation.pilot import TerminalLaw, look_at_driver
from bsde_torch.estimation.result import PARTS, Estimate
from bsde_torch.estimation.sampler import Sampler
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import fit

_FAR_OFF = 20  # tolerances of bias in a first look, which a third level would not cut enough
_AMPLE = 0.25  # fits that leave this share of the tolerance at the first look may be smaller
_Z_GAP, _Z_REFINEMENTS = 0.025, 2  # a finer fit is made while Z moves more from level to level
_MOST_STEPS_FOR_Z = 256  # beyond these, a fit for the sake of Z alone is not worth its time


class Search(LevelSearch):
    """For Y_0."""

    @own_numerics()
    def __init__(self, equation: Equation, *settings: Any) -> None:
        super().__init__(equation, *settings)
        self.progress: Callable[[Estimate], None] | None = None
        self.earlier: Estimate | None = None
        guess = float(equation.terminal(typical_states(equation)).mean())
        self.latest = self._unbounded(guess, None, "")

    @own_numerics()
    def run(
        self, progress: Callable[[Estimate], None] | None = None, started: float | None = None
    ) -> Estimate:
        """`started` is the `time.monotonic()` from which the seconds count; by default now."""
        self.progress, self.started = progress, started or time.monotonic()
        try:
            with deadline(self.started + self.max_seconds):
                if not self._ends_at_once():
                    self._search()
        except TimeUp:
            if not self.latest.converged:
                return self.stopped(f"Time ran out after {self.max_seconds:g} s")
        if not self.latest.converged:
            return self.stopped("No finer fit is allowed")
        return replace(self.latest, seconds=time.monotonic() - self.started)

    def _ends_at_once(self) -> bool:
        """If so, as beyond a barrier, Y_0 needs no continuation value and is published."""
        equation = self.method.equation
        passage = equation.events.at(0.0, equation.x0[None])
        links = passage.settle(equation.x0.new_zeros(1)).links
        first = next((one for one in links if one.action.event.party or not one.outcome.keep), None)
        if first is None or first.action.event.party:
            return False
        solution = fit(self.method, len(equation.breaks) + 1, self.seed)
        y0, z0, parts = solution.y0, solution.z0, dict.fromkeys(PARTS, 0.0)
        self.description = "no method, because the equation ends at time 0"
        self._publish(
            Estimate(y0, y0, y0, True, "", parts, z0, 0 * z0, solution, (solution.steps,))
        )
        return True

    def best(self) -> Estimate:
        """The latest estimate, or an earlier one that is narrower and does not contradict it."""
        earlier, latest = self.earlier, self.latest
        if earlier is None or earlier.half_width >= latest.half_width or latest.converged:
            return latest
        return earlier if earlier.low <= latest.high and latest.low <= earlier.high else latest

    def stopped(self, why: str) -> Estimate:
        best = self.best()
        reason = self._with_causes(f"{why}: {best.reason or self.reason}.")
        if self.atol == 0 and best.low <= 0 <= best.high and math.isfinite(best.half_width):
            reason += " The interval contains 0, which rtol alone cannot meet; set atol."
        return replace(best, reason=reason, seconds=time.monotonic() - self.started)

    def _unbounded(self, y0: float, solution: Solution | None, reason: str) -> Estimate:
        equation = self.method.equation
        z0 = equation.x0.new_zeros(equation.noise_dim) if solution is None else solution.z0
        return replace(Estimate.unbounded(y0, z0, solution, reason), method=self.description)

    def _publish(self, result: Estimate) -> None:
        seconds = time.monotonic() - self.started
        self.latest = replace(result, seconds=seconds, method=self.description)
        if self.progress is not None:
            with deadline(math.inf):  # it may well evaluate or save the solution
                self.progress(self.latest)

    def _distrust(self, reason: str) -> None:
        super()._distrust(reason)
        self._publish(self._unbounded(self.latest.y0, self.latest.solution, reason))

    def _withdraw(self, assumption: Assumption) -> None:
        self.earlier = None
        super()._withdraw(assumption)

    def _fit(self, steps: int) -> None:
        super()._fit(steps)
        if math.isinf(self.latest.half_width) and steps > max(self.latest.steps, default=0):
            solution = self.solutions[steps]
            self.latest = self._unbounded(solution.y0, solution, self.latest.reason)

    def _round(self) -> bool:
        if due := super()._round():
            self.earlier = self.best()
        return due

    def _sample(self, levels: list[Unfitted], law: TerminalLaw) -> bool:
        plan = self.plan
        finest = self.solutions[max(self.solutions)] if self.solutions else None
        sampler = Sampler(plan, levels, law, self.tolerance, self.seed)
        economy = Economy(sampler)
        while True:
            if flaw := flaw_of(sampler):
                guess = finest.y0 if finest and plan.fitted else sampler.finest_value()
                self.latest = self._unbounded(guess, finest, flaw.reason)
                self._distrust(flaw.reason)
                peak = flaw.blames_weights and look_at_driver(levels[-1].chain).peak
                if peak and self._adopt(plan.steered(peak)):
                    return True
                if not economy.try_more_paths(flaw):
                    return self._after(flaw)
            elif (due := self._look(sampler, economy, finest)) is not None:
                return due

    def _look(self, sampler: Sampler, economy: Economy, finest: Solution | None) -> bool | None:
        """Publish the interval. None if more has been drawn, and else whether a round is due."""
        plan, found = self.plan, sampler.interval()
        tolerance = self.tolerance(found.y0)
        met = found.half_width <= tolerance and not plan.is_first_look
        sharpened = met and economy.sharpen_z0()
        self._publish(self._bounded(found, sampler, finest, met))
        if plan.is_first_look:
            return self._finer_levels(found.extrapolation.floor > _FAR_OFF * tolerance)
        if sharpened:
            return None
        if met:
            self._refine_solution()
            return False
        if economy.cheaper_without_coarsest(self.tolerance(sampler.finest_value())):
            return self._finer_levels()
        # A tolerance that may still grow with |Y_0| must not send the search to finer fits.
        reach = tolerance + self.rtol * found.half_width
        in_time = plan.time_bias(found.y0)
        bias = found.extrapolation.floor - in_time
        if bias + found.fit.floor > FLOOR_SHARE * reach and not economy.is_nearly_done(found):
            if found.sampling.total + found.fit.total < _AMPLE * reach and not self.refits:
                self.plan = plan.with_smaller_fit()
            return (found.fit.floor >= bias and self._better_fits()) or self._finer_levels()
        if in_time > FLOOR_SHARE * reach and found.half_width < 2 * in_time:
            return False
        if economy.cheaper_by_own_steps(found, reach):
            self.plan = replace(plan, own_steps=True)
            return True
        if economy.cheaper_to_refine(found, reach):
            return self._finer_levels()
        if economy.cheaper_to_refit(found, reach) and self._better_fits():
            return True
        economy.narrow(found, tolerance)
        return None

    def _refine_solution(self) -> None:
        """Z is a result too, and may need more dates than Y_0 did, which is extrapolated."""
        method, steps = self.plan.method, self.plan.ladder[-1]
        quick = method.expectation.on_gradients and self.plan.fitted
        for _ in range(_Z_REFINEMENTS if quick and not method.equation.has_dear_steps else 0):
            if 2 * steps > _MOST_STEPS_FOR_Z:
                return
            coarse, fine = (functions_of(self.solutions[n]) for n in (steps // 2, steps))
            k = coarse.grid.locate(coarse.grid.horizon / 2).k or 1
            legs = coarse.own_chain.sample(Stream(method.equation.x0, "z gap"), 256)
            x = next(leg.x for leg in legs if leg.k == k)
            z = fine.at_date(2 * k, x)[1]
            if not rms(z - coarse.at_date(k, x)[1]) > _Z_GAP * rms(z):
                return
            try:
                self._fit(steps := 2 * steps)
            except Diverged:
                return
            self._publish(replace(self.latest, solution=self.solutions[steps]))

    def _bounded(
        self, found: Interval, sampler: Sampler, finest: Solution | None, done: bool
    ) -> Estimate:
        parts = {name: float(getattr(found, name).total) for name in PARTS}
        cause = PARTS[max(parts, key=lambda name: parts[name])]
        if self.plan.time_bias(found.y0) > found.half_width / 3:
            cause = f"what no grid resolves in time, above all {self.plan.time.where}"
        reason = f"the half-width is {found.half_width:.2g}, mostly from {cause}"
        equation = self.method.equation
        z0, z0_stderr = (
            equation.x0.new_tensor(v[: equation.noise_dim]) for v in sampler.z0(finest)
        )
        y0, width = float(found.y0), float(found.half_width)
        return Estimate(
            y0, y0 - width, y0 + width, bool(done),
            "" if done else reason, parts, z0, z0_stderr, finest, self.plan.ladder, sampler.paths,
            bounds=sampler.bounds(found),
        )  # fmt: skip
