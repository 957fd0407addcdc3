"""The fits that all derivatives share: those of Y_0, and any finer or larger ones that they need."""

from dataclasses import replace

from bsde_torch.core.threads import side_by_side
from bsde_torch.derivatives.ladder import Ladder, Level
from bsde_torch.estimation.plan import Plan
from bsde_torch.regressors.ridge_fit import Effort
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import fit

_FEWEST_STATES = 512  # fewer would not span the range of the paths


class Fits:
    """By size and steps. Size 0 is that of Y_0's fits, and −1 is smaller."""

    def __init__(self, plan: Plan, solutions: dict[int, Solution], seed: int) -> None:
        self._plans: dict[int, Plan | None] = {-1: _with_smaller_fit(plan), 0: plan}
        self._solutions = {(0, steps): solution for steps, solution in solutions.items()}
        self._seed = seed

    def has_size(self, size: int) -> bool:
        if size not in self._plans:
            smaller = self._plans[size - 1]
            self._plans[size] = smaller and smaller.with_larger_fit()
        return self._plans[size] is not None

    def ladder(self, size: int, ladder: tuple[int, ...]) -> Ladder:
        """In float64 where the device has it, since differences lose digits."""
        plan, seed = self._plans[size], self._seed + size % 2
        assert plan is not None
        if not plan.fitted:
            method = replace(plan.sampled, equation=plan.sampled.equation.in_double())
            return Ladder([Level(method, steps, None) for steps in ladder])
        if missing := [steps for steps in ladder[::-1] if (size, steps) not in self._solutions]:
            ready = self._plans[size] = plan.with_terminal_fit(seed)

            def make(steps: int) -> None:
                self._solutions[size, steps] = fit(ready.method_for(steps), steps, seed)

            side_by_side(make, missing, plan.method.equation.x0)
        fitted = [functions_of(self._solutions[size, steps]).in_double() for steps in ladder]
        return Ladder([Level(one.method, one.steps, one) for one in fitted])


def _with_smaller_fit(plan: Plan) -> Plan:
    """About the reverse of `Plan.with_larger_fit`, so that its error is at least twice as large."""
    method, (goal, size) = plan.method, plan.method.effort
    effort = Effort(3 * goal, size / 1.5) if method.expectation.on_gradients else Effort(goal, size / 4)
    paths = max(method.paths // 2, min(method.paths, _FEWEST_STATES))
    return replace(plan, method=replace(method, paths=paths, effort=effort, terminal_fit=None))
