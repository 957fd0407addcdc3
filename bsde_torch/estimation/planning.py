"""The first plan for a request, from a few pilot paths."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from bsde_torch import policy
from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import finite
from bsde_torch.core.devices import moved_like
from bsde_torch.core.errors import Diverged
from bsde_torch.core.random import Stream
from bsde_torch.correction.at_x0 import Correction
from bsde_torch.correction.coverage import Coverage, importance_of, with_importance
from bsde_torch.correction.linearised import Linearised
from bsde_torch.correction.resolving import Resolved, resolving_grid
from bsde_torch.estimation.assumptions import Assumption, Refuted, check
from bsde_torch.estimation.discounting import Discounting
from bsde_torch.estimation.pilot import (
    grid_for_events,
    look_at_driver,
    loses_noise,
    payoffs,
    terminal_law,
)
from bsde_torch.estimation.plan import POOR_RIDGES, Plan, doubled_to
from bsde_torch.estimation.rare import find_importance
from bsde_torch.estimation.routes import Request, route_for
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.steps import Exact, ForwardStep, GaussianStep, default_step, is_exact
from bsde_torch.regressors.mlp import MLP
from bsde_torch.schemes.explicit import Explicit
from bsde_torch.solver.solution import functions_of
from bsde_torch.solver.solve import fit

_TIME_SHARE = 0.2  # of the tolerance, for what the grid leaves unresolved in time
_EASY = 200  # the spread of Φ over the tolerance, below which small and coarse fits come first
_EASY_STATES = 2048  # enough for an output layer alone
_PILOT_STEPS, _PILOT_PATHS, _TRIAL_PATHS = 4, 256, 2048  # for the size of a mean, and a variance
# From so many steps two levels come first, since all four cost five times as much. A step that
# samples events in several dimensions is dearer.
_MANY_STEPS, _MANY_DEAR_STEPS = 16, 6
_DEAR_PILOT_STEPS = 13  # with events; a prime, so as not to fall in step with a cycle in time
_SHORT_STEP = 1 / 64  # of the horizon
_MOST_PULL = 1.5  # ∫|∂f/∂z|² dt; without a change of drift, a share exp(−that) of the paths counts
# Of a path, against one along a fit. A step with the true tails needs no fine levels either.
_UNFITTED_COST, _TRUE_TAILS_COST = 0.1, 0.01


@dataclass(frozen=True)
class Planner:
    request: Request
    #: From a value of Y_0 to the half-width that is wanted.
    tolerance: Callable[[float], float]
    seed: int
    refuted: Collection[Assumption] = ()

    def plan(self) -> Plan:
        equation = self.request.equation
        wanted = self.tolerance(equation.traits.timeline.scale / 2)
        plan = self._on_grid(self.request, resolving_grid(equation, _TIME_SHARE * wanted))
        chain, stream = _pilot(plan), Stream(equation.x0, "size")
        sizes = payoffs(chain, _PILOT_PATHS, lambda k: chain.noise(k, stream, _PILOT_PATHS))
        wanted = self.tolerance(float(finite(sizes).mean()))
        if plan.time.bias > 2 * _TIME_SHARE * wanted > 0:
            plan = self._on_grid(self.request, resolving_grid(equation, _TIME_SHARE * wanted))
            chain = _pilot(plan)
        driver, steps = look_at_driver(chain), chain.grid.steps
        affine = driver.affine and Assumption.AFFINE not in self.refuted
        fitted = equation.has_dear_steps or not (affine and plan.discontinuous)
        degenerate = equation.traits.superlinear or loses_noise(chain)
        plan = replace(plan, affine=affine, fitted=fitted, degenerate=degenerate)
        if driver.pull > _MOST_PULL and (steered := plan.steered(driver.peak)):
            return steered
        plain, (method, rare) = plan.method, _with_importance(plan.method, steps, wanted)
        plan = self._in_exact_steps(replace(plan, method=method, rare=rare))
        if not fitted:
            return plan
        rivals = []
        if importance_of(method) and affine and not equation.has_dear_steps:
            rivals.append(self._without_fit(plan, plain, steps, wanted))
            if rivals[0].far_method and rivals[0].rare:
                return rivals[0]
        try:
            plan = plan.with_terminal_fit(self.seed)
        except Diverged:  # the search deals with that
            return plan
        shared = plan.method.terminal_fit
        if shared and shared.state["miss"] > POOR_RIDGES and plan.may_give_way:
            network = self._on_grid(replace(self.request, ridges=False), plan.time)
            rivals.append(
                self._in_exact_steps(replace(network, affine=affine, degenerate=plan.degenerate))
            )
        return min([plan, *rivals], key=lambda one: self._cost(one, steps)) if rivals else plan

    def _on_grid(self, request: Request, time: Resolved) -> Plan:
        route, equation = route_for(request), request.equation
        if equation.events.continuous:
            time = time._replace(grid=grid_for_events(equation, time.grid))
        grid, method = time.grid, route.method(request)
        forward = method.forward if _suits(method.forward, time) else default_step(equation)
        method = replace(
            method,
            base=grid,
            forward=forward,
            states=Coverage(sites=request.sites),
            centred=equation.has_dear_steps,
        )
        stable = (
            0.0 if isinstance(forward, Exact) or forward.logs else policy.stable_steps(equation)
        )
        stable *= max(grid.widths) * grid.steps / grid.horizon
        law = terminal_law(method.chain(doubled_to(grid.steps, max(_PILOT_STEPS, stable))))
        easy = law.spread < _EASY * self.tolerance(law.mean)
        if easy and method.expectation.sparse:
            # The output layer alone is fitted at first: on such problems training adds little.
            size = 0.0 if type(method.regressor) is MLP else 1.0
            method = replace(method, paths=_EASY_STATES, effort=method.effort._replace(size=size))
        least = max(_first_steps(method, easy), stable / (1 if equation.feeds_back else 2))
        coarsest = doubled_to(grid.steps, max(least, equation.jumps.intensity * equation.horizon))
        dear = equation.dim > 1 and (equation.events.continuous or equation.jumps)
        plan = Plan(route, method, time, coarsest, depth=2)
        if equation.feeds_back:  # each level is fitted on the paths of the one before
            return replace(plan, depth=4)
        return (
            plan
            if coarsest >= (_MANY_DEAR_STEPS if dear else _MANY_STEPS)
            else plan.with_finer_levels()
        )

    def _in_exact_steps(self, plan: Plan) -> Plan:
        """With one step from each of the events' dates to the next, where that is exact."""
        method, equation, grid = plan.method, plan.method.equation, plan.time.grid
        listed = equation.events and not (equation.events.continuous or equation.jumps)
        if not (listed and plan.affine) or Assumption.EXACT_STEPS in self.refuted:
            return plan
        timeline, own = equation.traits.timeline, is_exact(method.forward, equation)
        steady = timeline.is_steady(grid.dates) and (
            own or isinstance(method.forward, GaussianStep)
        )
        if plan.time.rearranged or not (steady or (own and "driver" not in timeline.varying)):
            return plan
        # The first step is kept short, since Z_0 is a mean over it.
        short = min(0.5, _SHORT_STEP * grid.horizon / grid.widths[0])
        grid = grid.cut([[short, 1.0]] + [[1.0]] * (grid.steps - 1))
        method = replace(method, scheme=Discounting(), base=grid)
        chain = method.chain(grid.steps)
        try:
            for leg in chain.sample(Stream(equation.x0, "exact steps"), _PILOT_PATHS):
                check(frozenset([Assumption.EXACT_STEPS]), chain, leg.k, leg.x, leg.x_next)
        except Refuted:
            return plan
        return replace(plan, method=method, coarsest=grid.steps, depth=1)

    def _without_fit(self, plan: Plan, plain: Method, steps: int, tolerance: float) -> Plan:
        """Plain Monte Carlo, by a step with true tails and drifts found for it, if there is one."""
        plan, step = replace(plan, fitted=False), self.request.step_with_true_tails
        if step is None or not _suits(step, plan.time):
            return plan
        far = replace(plain, forward=step, scheme=Explicit(), targets="antithetic")
        far, rare = _with_importance(far, steps, tolerance)
        return replace(plan, far_method=far, rare=rare) if importance_of(far) else plan

    def _cost(self, plan: Plan, steps: int) -> float:
        """The variance of a corrected level, times the price of a path."""
        steps = plan.coarsest if plan.single else steps
        try:
            level = plan.unfitted(steps)
            if plan.fitted:
                level = Linearised(functions_of(fit(plan.method_for(steps), steps, self.seed)))
        except Diverged:
            return math.inf
        correction = Correction([level], "trial")
        correction.draw(_TRIAL_PATHS)
        variance = correction.y0([1.0])[1] ** 2 if correction.is_finite() else math.inf
        if plan.fitted:
            return variance
        return variance * (_TRUE_TAILS_COST if plan.far_method else _UNFITTED_COST)


def _pilot(plan: Plan) -> Chain:
    least = plan.coarsest if plan.method.equation.events else 2 * plan.coarsest
    return plan.method.chain(doubled_to(least, _PILOT_STEPS))


def _first_steps(method: Method, easy: bool) -> int:
    """The fewest steps of the coarsest level: on coarser ones the error shows no order yet."""
    equation = method.equation
    if equation.traits.discontinuous_coefficients:
        return 8
    if equation.events.continuous:
        return 6  # which gives 8, unless the grid has dates of its own
    return 1 if easy and method.expectation.sparse else 2


def _suits(step: ForwardStep, time: Resolved) -> bool:
    """An exact step would follow the true clock, and not the one that stands in for it."""
    return not (time.rearranged and isinstance(step, Exact))


def _with_importance(method: Method, steps: int, tolerance: float) -> tuple[Method, bool]:
    """With any importance sampling that it needs, and whether Y_0 rests on rare paths alone."""
    equation, pilot = method.equation, method
    if equation.events and steps > 2 * (few := max(_DEAR_PILOT_STEPS, len(equation.breaks) + 1)):
        pilot, steps = replace(method, base=None), few
    found, rare = find_importance(pilot.chain, steps, tolerance)
    if not found:
        return method, False
    # Where it matters much, payoffs span more orders of magnitude than float32 does.
    wide = method.equation.in_double() if found.chances[0] < 0.5 else method.equation
    found = replace(
        found, drifts=moved_like(found.drifts, wide.x0), chances=moved_like(found.chances, wide.x0)
    )
    return with_importance(replace(method, equation=wide), found), rare
