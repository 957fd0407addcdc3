"""The fitted levels of a search, and the ways to better them."""

import statistics
import time
import warnings
from contextlib import suppress
from dataclasses import replace

from bsde_torch.adapter.guarded import source_of_nan
from bsde_torch.core.deadline import checked_seconds
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import (
    Diverged,
    InputError,
    Mismatch,
    ModelWarning,
    real_number,
    whole_number,
)
from bsde_torch.core.limits import MAX_SEED
from bsde_torch.core.threads import side_by_side
from bsde_torch.correction.linearised import Linearised, Unfitted
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import require_driver_gradient
from bsde_torch.estimation.assumptions import Assumption, Refuted
from bsde_torch.estimation.flaws import Flaw
from bsde_torch.estimation.pilot import TerminalLaw, terminal_law
from bsde_torch.estimation.plan import POOR_RIDGES, Plan
from bsde_torch.estimation.planning import Planner
from bsde_torch.estimation.routes import Request, route_for
from bsde_torch.forward.steps import ForwardStep, require_followed
from bsde_torch.regressors.base import Regressor
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import fit, require_room

_MOST_STEPS, _MOST_UNFITTED_STEPS = 4096, 2**15  # beyond these a level takes many minutes
_MOST_BLOW_UPS = 2  # of ridge fits, after which the network takes over
_MOST_UNSETTLED, _LEAST_UNSETTLED_STEPS = 4, 256  # failures, for a coupled search to give up
#: The share of the tolerance; with more bias than that, paths are wasted.
FLOOR_SHARE = 0.6


def checked_settings(
    rtol: float, atol: float, max_seconds: float, seed: int
) -> tuple[float, float, float, int]:
    rtol, atol = real_number("rtol", rtol, at_least=0), real_number("atol", atol, at_least=0)
    if rtol == atol == 0:
        raise InputError("rtol and atol are both 0; give at least one of them a positive value.")
    seconds = checked_seconds("max_seconds", max_seconds)
    return rtol, atol, seconds, whole_number("seed", seed, 0, MAX_SEED)


def reason_of(error: Diverged) -> str:
    """As part of a sentence, and without advice on steps, which a search chooses itself."""
    return str(error).removesuffix("; raise steps.").replace("The", "the", 1)


class LevelSearch:
    """Rounds of levels. Only the deadline depends on the clock, so a seed repeats.

    A subclass samples a round's levels. A method that returns a bool says whether a round is due.
    """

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
        settings = checked_settings(rtol, atol, max_seconds, seed)
        self.rtol, self.atol, self.max_seconds, self.seed = settings
        if equation.method_type:
            raise Mismatch(
                f"{equation.name} is a GeneralFBSDE, for which only `estimate` has intervals, and "
                "only for a plain system; use that or `convergence`."
            )
        require_followed(equation, forward)
        if equation.traits.thin:
            raise Mismatch(
                f"{equation.traits.thin}, so no interval could be trusted. Widen it; or if paths "
                "cannot pass it, make the whole far side a part of it."
            )
        self.request, self.refuted = Request(equation, forward, regressor), set[Assumption]()
        self.method = route_for(self.request).method(self.request)
        require_room(self.method, 16)
        require_driver_gradient(equation)
        self.solutions: dict[int, Solution] = {}
        self._failures: dict[int, str] = {}
        self.started, self.refits, self.blow_ups = time.monotonic(), 0, 0
        self.reason = "the first fits were not finished"

    def tolerance(self, y0: float) -> float:
        return self.atol + self.rtol * abs(y0)

    def _sample(self, levels: list[Unfitted], law: TerminalLaw) -> bool:
        """Work on the plan's levels for as long as that can succeed."""
        raise NotImplementedError

    def _distrust(self, reason: str) -> None:
        self.reason = reason

    def _search(self) -> None:
        self._plan_afresh()
        while True:
            try:
                if not self._round():
                    return
            except Refuted as refuted:
                self._withdraw(refuted.assumption)

    def _round(self) -> bool:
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
        return self._sample(levels, law)

    def _with_causes(self, reason: str) -> str:
        """With what is known of the model that slows the search."""
        if nan := source_of_nan(getattr(self, "plan", self).method.equation.model):
            reason += f" {nan}."
        if discontinuous := self.method.equation.traits.discontinuous:
            subject = " and ".join(discontinuous) + (" is" if len(discontinuous) == 1 else " are")
            reason += f" The model's {subject} discontinuous in x, which slows convergence."
        return reason

    def _withdraw(self, assumption: Assumption) -> None:
        """Forget all that rested on an assumption, and plan without it."""
        self.refuted.add(assumption)
        equation = self.request.equation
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

    def _finer_levels(self, far_off: bool = False) -> bool:
        return self._go_on_with(self.plan.with_finer_levels(far_off))

    def _go_on_with(self, finer: Plan) -> bool:
        plan = self.plan
        if plan.single:
            return self._adopt(plan.with_larger_fit())
        self.plan = finer
        if plan.fitted and plan.coarsest not in self.plan.ladder:
            self.solutions.pop(plan.coarsest, None)
        return self.plan.ladder[-1] <= (_MOST_STEPS if plan.fitted else _MOST_UNFITTED_STEPS)

    def _adopt(self, plan: Plan | None) -> bool:
        """Start again under another plan, if there is one."""
        if plan is not None:
            self.plan, self.refits = plan, self.refits + 1
            self.solutions.clear()
            self._failures.clear()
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
        try:
            self.solutions[steps] = fit(self.plan.method_for(steps), steps, self.seed)
        except Diverged as error:
            self._failures[steps] = str(error)
            raise

    def _levels(self) -> list[Unfitted]:
        plan = self.plan = self.plan.with_terminal_fit(self.seed)
        self.description = str(plan)
        if not plan.fitted:
            if not self.solutions:
                with suppress(Diverged):
                    self._fit(plan.ladder[-1])
            return [plan.unfitted(steps) for steps in plan.ladder]
        missing = [steps for steps in plan.ladder if steps not in self.solutions]
        if failed := [steps for steps in missing if steps in self._failures]:
            raise Diverged(self._failures[failed[0]])  # as the same fit would again
        if not plan.method.equation.feeds_back:
            side_by_side(self._fit, missing[::-1], plan.method.equation.x0)
        for steps in (steps for steps in missing if steps not in self.solutions):
            # Each level is fitted on the paths that the one before gives.
            self._fit(steps)
            found = functions_of(self.solutions[steps])
            method = replace(self.plan.method, guide=found.guess, effort=found.method.effort)
            self.plan = replace(self.plan, method=method)
        return [Linearised(functions_of(self.solutions[n]), plan.own_steps) for n in plan.ladder]

    def _after_blow_up(self, error: Diverged) -> bool:
        self._distrust(reason_of(error))
        if not self._may_yet_settle():
            return False
        if self.blow_ups == _MOST_BLOW_UPS and self.plan.may_give_way:
            self.request = replace(self.request, ridges=False)
            return self._plan_afresh()
        return self._go_on_with(self.plan.without_coarsest())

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
