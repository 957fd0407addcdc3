"""The fits that all derivatives share: those of Y_0, and any finer or larger ones."""

import math
from dataclasses import replace
from functools import partial

from bsde_torch.backward.base import Method
from bsde_torch.core.threads import side_by_side
from bsde_torch.correction.coverage import importance_of, with_importance
from bsde_torch.derivatives.ladder import CorrectedLevel, Ladder
from bsde_torch.estimation.plan import Plan
from bsde_torch.regressors.base import Effort
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import fit
from bsde_torch.solver.storage import moved

_FEWEST_STATES = 512  # fewer would not span the range of the paths


class SharedFits:
    """By size and steps. Size 0 is that of Y_0's fits, and −1 is smaller."""

    def __init__(self, plan: Plan, solutions: dict[int, Solution], seed: int) -> None:
        self._plans: dict[int, Plan | None] = {-1: _with_smaller_fit(plan), 0: plan}
        self._solutions = {(0, steps): solution for steps, solution in solutions.items()}
        self._seed, self._levels = seed, dict[tuple[int, int], CorrectedLevel]()

    def states(self, size: int, ladder: tuple[int, ...]) -> float:
        """How many a date of such fits has: infinite if too many, and few if they are made."""
        if size not in self._plans:
            smaller = self._plans[size - 1]
            self._plans[size] = smaller and smaller.with_larger_fit()
        if (plan := self._plans[size]) is None:
            return math.inf
        return _FEWEST_STATES if (size, ladder[-1]) in self._levels else plan.method.paths

    def ladder(self, size: int, ladder: tuple[int, ...]) -> Ladder:
        """In float64 where the device has it, since differences lose digits."""
        plan, seed = self._plans[size], self._seed + size % 2
        assert plan is not None
        missing = [steps for steps in ladder[::-1] if (size, steps) not in self._levels]
        if plan.fitted and any((size, steps) not in self._solutions for steps in missing):
            plan = self._plans[size] = plan.with_terminal_fit(seed)
        made = side_by_side(
            partial(self._level, plan, size, seed), missing, plan.method.equation.x0
        )
        self._levels |= {(size, level.steps): level for level in made}
        return Ladder([self._levels[size, steps] for steps in ladder])

    def _level(self, plan: Plan, size: int, seed: int, steps: int) -> CorrectedLevel:
        if not plan.fitted:
            return CorrectedLevel(_in_double(plan.sampled), steps, None)
        found = self._solutions.pop((size, steps), None) or fit(plan.method_for(steps), steps, seed)
        method = _in_double(functions_of(found).method)
        result = moved(functions_of(found).result, method.equation.x0)
        return CorrectedLevel(method, steps, DiscreteFunctions(method, steps, result))


def _in_double(method: Method) -> Method:
    equation, importance = method.equation.in_double(), importance_of(method)
    if importance:
        drifts, chances = (v.to(equation.x0) for v in (importance.drifts, importance.chances))
        importance = replace(importance, drifts=drifts, chances=chances)
    return with_importance(replace(method, equation=equation), importance)


def _with_smaller_fit(plan: Plan) -> Plan:
    """About the reverse of `Plan.with_larger_fit`, so that its error is at least twice as large."""
    method, (goal, size, _) = plan.method, plan.method.effort
    effort = (
        Effort(3 * goal, size / 1.5) if method.expectation.on_gradients else Effort(goal, size / 4)
    )
    paths = max(method.paths // 2, min(method.paths, _FEWEST_STATES))
    return replace(plan, method=replace(method, paths=paths, effort=effort, terminal_fit=None))
