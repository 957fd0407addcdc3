"""Choosing levels, fit size and paths until the interval meets the tolerance."""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from bsde_torch.adapter.guarded import source_of_nan
from bsde_torch.core.calculus import rms
from bsde_torch.core.deadline import TimeUp, checked_seconds, deadline
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import Diverged, InputError, ModelWarning, real_number, whole_number
from bsde_torch.core.limits import MAX_SEED
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import side_by_side
from bsde_torch.correction.linearised import Linearised, Unfitted
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import require_driver_gradient, typical_states
from bsde_torch.estimation.assumptions import Assumption, Refuted
from bsde_torch.estimation.economy import Economy
from bsde_torch.estimation.flaws import Flaw, flaw_of
from bsde_torch.estimation.interval import Interval
from bsde_torch.estimation.pilot import look_at_driver, terminal_law
from bsde_torch.estimation.plan import POOR_RIDGES, Plan
from bsde_torch.estimation.planning import Planner
from bsde_torch.estimation.result import PARTS, Estimate
from bsde_torch.estimation.routes import Request, route_for
from bsde_torch.estimation.sampler import Sampler
from bsde_torch.forward.steps import ForwardStep, require_followed
from bsde_torch.regressors.base import Regressor
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import fit, require_room

_MOST_STEPS, _MOST_UNFITTED_STEPS = 4096, 2**15  # beyond these a level takes many minutes
_MOST_BLOW_UPS = 2  # of ridge fits, after which the network takes over
_MOST_UNSETTLED, _LEAST_UNSETTLED_STEPS = 4, 256  # failures, for a coupled search to give up
_FAR_OFF = 20  # tolerances of bias in a first look, which a third level would not cut enough
_AMPLE = 0.25  # fits that leave this share of the tolerance at the first look may be smaller
_FLOOR_SHARE = 0.6  # of the tolerance; with more bias than that, paths are wasted
_Z_GAP, _Z_REFINEMENTS = 0.025, 2  # a finer fit is made while Z moves more from level to level


class Search:
    """Rounds of levels. Only the deadline depends on the clock, so a seed repeats."""

    plan: Plan
    description = ""

    @own_numerics()
    def __init__(
        self,
        equation: Equation,
        forward: ForwardStep | None,
        regressor: Regressor | None,
        rtol: float,
        atol: float,
        max_seconds: float,
        seed: int,
    ) -> None:
        self.rtol = real_number("rtol", rtol, at_least=0)
        self.atol = real_number("atol", atol, at_least=0)
        if self.rtol == self.atol == 0:
            raise InputError(
                "rtol and atol are both 0; give at least one of them a positive value."
            )
        self.max_seconds = checked_seconds("max_seconds", max_seconds)
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        require_followed(equation, forward)
        self.request, self.refuted = Request(equation, forward, regressor), set[Assumption]()
        self.method = route_for(self.request).method(self.request)
        require_room(self.method, 16)
        require_driver_gradient(equation)
        self.solutions: dict[int, Solution] = {}
        self.started, self.refits, self.blow_ups = time.monotonic(), 0, 0
        self.progress: Callable[[Estimate], None] | None = None
        self.earlier: Estimate | None = None
        guess = float(equation.terminal(typical_states(equation)).mean())
        self.latest = self._unbounded(guess, None, "")
        self.reason = "the first fits were not finished"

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

    def _search(self) -> None:
        self._plan_afresh()
        while True:
            try:
                if not self._round():
                    return
                self.earlier = self.best()
            except Refuted as refuted:
                self._withdraw(refuted.assumption)

    def _withdraw(self, assumption: Assumption) -> None:
        """Forget all that rested on an assumption, and plan without it."""
        self.refuted.add(assumption)
        self.earlier, equation = None, self.request.equation
        traits = replace(
            equation.traits,
            proportional=equation.traits.proportional and assumption != Assumption.PROPORTIONAL,
            nonnegative=equation.traits.nonnegative and assumption != Assumption.NONNEGATIVE,
            constant=equation.traits.constant and assumption != Assumption.EXACT_STEPS,
        )
        self.request = replace(self.request, equation=equation.with_traits(traits))
        self._distrust(f"the paths contradict the guess that {assumption.value}")
        self._plan_afresh()

    def _plan_afresh(self) -> bool:
        self._adopt(Planner(self.request, self.tolerance, self.seed, self.refuted).plan())
        self.refits = 0
        return True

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

    def tolerance(self, y0: float) -> float:
        return self.atol + self.rtol * abs(y0)

    def best(self) -> Estimate:
        """The latest estimate, or an earlier one that is narrower and does not contradict it."""
        earlier, latest = self.earlier, self.latest
        if earlier is None or earlier.half_width >= latest.half_width or latest.converged:
            return latest
        return earlier if earlier.low <= latest.high and latest.low <= earlier.high else latest

    def stopped(self, why: str) -> Estimate:
        best = self.best()
        reason = f"{why}: {best.reason or self.reason}."
        if nan := source_of_nan(getattr(self, "plan", self).method.equation.model):
            reason += f" {nan}."
        if discontinuous := self.method.equation.traits.discontinuous:
            subject = " and ".join(discontinuous) + (" is" if len(discontinuous) == 1 else " are")
            reason += f" The model's {subject} discontinuous in x, which slows convergence."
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
        self.reason = reason
        self._publish(self._unbounded(self.latest.y0, self.latest.solution, reason))

    def _finer_levels(self, far_off: bool = False) -> bool:
        plan = self.plan
        if plan.single:
            return self._adopt(plan.with_larger_fit())
        self.plan = plan.with_finer_levels(far_off)
        if plan.fitted and plan.coarsest not in self.plan.ladder:
            self.solutions.pop(plan.coarsest, None)
        return self.plan.ladder[-1] <= (_MOST_STEPS if plan.fitted else _MOST_UNFITTED_STEPS)

    def _adopt(self, plan: Plan | None) -> bool:
        """Start again under another plan, if there is one."""
        if plan is not None:
            self.plan, self.refits = plan, self.refits + 1
            self.solutions.clear()
            self._warn_of_other_step(plan)
        return plan is not None

    def _warn_of_other_step(self, plan: Plan) -> None:
        given = self.request.forward
        if given is not None and type(given) is not type(plan.sampled.forward):
            steered = plan.method.equation.feeds_back
            cause = "the paths need a change of drift" if steered else "b or σ varies too fast in t"
            message = f"estimate takes Euler steps and not {type(given).__name__}, because {cause}."
            warnings.warn(message, ModelWarning, stacklevel=2)

    def _fit(self, steps: int) -> None:
        solution = self.solutions[steps] = fit(self.plan.method_for(steps), steps, self.seed)
        if math.isinf(self.latest.half_width) and steps > max(self.latest.steps, default=0):
            self.latest = self._unbounded(solution.y0, solution, self.latest.reason)

    def _levels(self) -> list[Unfitted]:
        plan = self.plan = self.plan.with_terminal_fit(self.seed)
        self.description = str(plan)
        if not plan.fitted:
            if not self.solutions:
                with suppress(Diverged):
                    self._fit(plan.ladder[-1])
            return [plan.unfitted(steps) for steps in plan.ladder]
        missing = [steps for steps in plan.ladder if steps not in self.solutions]
        if not plan.method.equation.feeds_back:
            side_by_side(self._fit, missing[::-1], plan.method.equation.x0)
        for steps in (steps for steps in missing if steps not in self.solutions):
            # Each level is fitted on the paths that the one before gives.
            self._fit(steps)
            guide = functions_of(self.solutions[steps]).guess
            self.plan = replace(self.plan, method=replace(self.plan.method, guide=guide))
        return [Linearised(functions_of(self.solutions[n]), plan.own_steps) for n in plan.ladder]

    def _round(self) -> bool:
        """Work on the plan's levels for as long as that can succeed. True if a round is due."""
        try:
            levels = self._levels()
        except Diverged as error:
            return self._after_blow_up(error)
        plan, law = self.plan, terminal_law(levels[-1].chain)
        if not law.last_step_share <= 0.5 and not (plan.rare or plan.single):
            self._distrust(
                f"N={plan.ladder[-1]} is too coarse: Φ changes mostly within the last step"
            )
            return self._finer_levels()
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

    def _after_blow_up(self, error: Diverged) -> bool:
        self._distrust(str(error).removesuffix("; raise steps.").replace("The", "the", 1))
        if not self._may_yet_settle():
            return False
        if self.blow_ups == _MOST_BLOW_UPS and self.plan.may_give_way:
            self.request = replace(self.request, ridges=False)
            return self._plan_afresh()
        return self._finer_levels(far_off=True)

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
        # A tolerance that may still grow with |Y_0| must not send the search to finer fits.
        reach = tolerance + self.rtol * found.half_width
        in_time = plan.time_bias(found.y0)
        bias = found.extrapolation.floor - in_time
        if bias + found.fit.floor > _FLOOR_SHARE * reach and not economy.is_nearly_done(found):
            if found.sampling.total + found.fit.total < _AMPLE * reach and not self.refits:
                self.plan = plan.with_smaller_fit()
            return (found.fit.floor >= bias and self._better_fits()) or self._finer_levels()
        if in_time > _FLOOR_SHARE * reach and found.half_width < 2 * in_time:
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

    def _better_fits(self) -> bool:
        """Larger ones, or those of another route if ridge functions miss by much at many dates."""
        if self.plan.may_give_way and self.plan.method.equation.events:
            fits = functions_of(self.solutions[self.plan.ladder[-1]]).fits.values()
            if statistics.mean(float(one.state["miss"]) for one in fits) > POOR_RIDGES:
                self.request = replace(self.request, ridges=False)
                return self._plan_afresh()
        return self._adopt(self.plan.with_larger_fit())

    def _may_yet_settle(self) -> bool:
        """Count a failure. A coupled equation need not have a solution, so its search ends."""
        self.blow_ups += 1
        hopeless = (
            self.blow_ups >= _MOST_UNSETTLED and self.plan.ladder[-1] >= _LEAST_UNSETTLED_STEPS
        )
        return not (hopeless and self.method.equation.feeds_back)

    def _after(self, flaw: Flaw) -> bool:
        if flaw.unsettled and not self._may_yet_settle():
            return False
        refit = flaw.blames_fit and not self.refits and self._adopt(self.plan.with_larger_fit())
        return refit or self._finer_levels()

    def _refine_solution(self) -> None:
        """Z is a result too, and may need more dates than Y_0 did, which is extrapolated."""
        method, steps = self.plan.method, self.plan.ladder[-1]
        quick = method.expectation.on_gradients and self.plan.fitted
        for _ in range(_Z_REFINEMENTS if quick and not method.equation.has_dear_steps else 0):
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
