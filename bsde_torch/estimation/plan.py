"""What `estimate` settles before its first level: the grid, the fits and how to sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from bsde_torch.core.calculus import finite
from bsde_torch.core.errors import Diverged
from bsde_torch.core.limits import machine_memory
from bsde_torch.core.random import Stream
from bsde_torch.estimation.correction import Correction
from bsde_torch.estimation.interval import HalfPowers, Rough, Single, Smooth
from bsde_torch.estimation.linearised import Linearised, Unfitted
from bsde_torch.estimation.pilot import look_at_driver, payoffs, terminal_law
from bsde_torch.estimation.rare import find_shifts
from bsde_torch.forward.resolution import Resolved, resolving_grid
from bsde_torch.forward.steps import Euler, Exact, ForwardStep, LogEuler, Lognormal, is_exact
from bsde_torch.problem import policy
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.steered import Steered
from bsde_torch.problem.structure import only_discounts
from bsde_torch.regressors.base import Regressor
from bsde_torch.regressors.grid import Grid
from bsde_torch.regressors.mlp import MLP
from bsde_torch.regressors.ridge_fit import Effort
from bsde_torch.schemes.averaged import Averaged
from bsde_torch.schemes.base import Level, Method
from bsde_torch.schemes.discounting import Discounting
from bsde_torch.schemes.explicit import Explicit
from bsde_torch.schemes.gradient_recursion import fit_terminal
from bsde_torch.schemes.targets import quadrature_axes
from bsde_torch.solver.solution import functions_of
from bsde_torch.solver.solve import choose_method, fit, formula_obstacle, memory_needed, part

_TIME_SHARE = 0.2  # of the tolerance, for what the grid leaves unresolved in time
_EASY = 200  # the spread of Φ over the tolerance, below which small and coarse fits come first
_FIRST_EFFORT = Effort(goal=2e-2)
_MOST_FIT_PATHS, _MOST_FIT_BYTES = 2**19, 3e9
_LIGHT_TRAINING, _FEW_STATES = 0.25, 2048
_MANY_STEPS, _PREVIEW_DOUBT = 16, 0.03
_PILOT_STEPS = 4
_SHORT_STEP = 1 / 64  # of the horizon
_STRONGEST = 3.0  # times the typical pull, at which steering is cut off
_POOR_RIDGES = 0.15  # a relative miss of ∇Φ at which the network gets a try
# Of a path, against one along a fit. A step with the true tails needs no fine levels either.
_UNFITTED_COST, _TRUE_TAILS_COST = 0.1, 0.01


@dataclass(frozen=True)
class Plan:
    method: Method
    time: Resolved
    #: The steps of the coarsest level.
    coarsest: int
    affine: bool = False
    #: Whether the payoff's mean rests on rare paths.
    rare: bool = False
    #: If not, the levels are plain Monte Carlo, and one fit is made only to be returned.
    fitted: bool = True
    #: For such levels, if they take a step whose tails are truer than those of the fit's.
    far_method: Method | None = None

    @property
    def single(self) -> bool:
        """Whether one level will do, since its steps are exact."""
        return isinstance(self.method.scheme, Discounting)

    @property
    def has_bounds(self) -> bool:
        contract, method = self.method.equation.contract, self.method
        listed = contract is not None and contract.optional and contract.times is not None
        return listed and self.affine and is_exact(method.forward, method.equation)

    @property
    def ladder(self) -> tuple[int, ...]:
        return tuple(self.coarsest * factor for factor in (1, 2, 4, 8)[: 1 if self.single else 4])

    @property
    def jumps(self) -> list[str]:
        """The coefficients whose jumps in x break the expansion in 1/N."""
        return [name for name in self.method.equation.traits.jumping if name != "terminal"]

    @property
    def expansion(self) -> Smooth:
        if self.single:
            return Single()
        if self.jumps:
            return Rough(settles="diffusion" not in self.jumps)
        contract = self.method.equation.contract
        return HalfPowers() if contract and contract.times is None else Smooth()

    @property
    def may_give_way(self) -> bool:
        """Whether the network might do where these ridge fits do not."""
        equation = self.method.equation
        plain = not equation.feeds_back and not self.method.shifts
        return self.method.targets == "formula" and plain and policy.network_may_win(equation)

    def unfitted(self, steps: int) -> Unfitted:
        return Unfitted(self.far_method or self.method, steps)

    def with_larger_fit(self) -> "Plan | None":
        method = replace(
            self.method, paths=4 * self.method.paths, effort=self.method.effort._replace(size=1.0)
        )
        if method.targets == "cloud":
            method = replace(
                method, effort=method.effort._replace(size=4 * self.method.effort.size)
            )
        if method.targets == "formula":  # more units help more than more states
            effort = Effort(method.effort.goal / 3, min(1.5 * self.method.effort.size, 3.0))
            method = replace(method, paths=2 * self.method.paths, effort=effort, terminal_fit=None)
        room = min(_MOST_FIT_BYTES, machine_memory() / 2)
        affordable = (
            method.paths <= _MOST_FIT_PATHS and memory_needed(method, self.ladder[-1]) < room
        )
        return replace(self, method=method) if affordable and self.fitted else None

    def with_smaller_fit(self) -> "Plan":
        """For the levels still to come, where the fits are far better than they need be."""
        method = self.method
        if method.targets != "antithetic":
            return self
        effort, paths = (
            method.effort._replace(size=min(method.effort.size, _LIGHT_TRAINING)),
            min(method.paths, _FEW_STATES),
        )
        return replace(self, method=replace(method, paths=paths, effort=effort))

    def in_exact_steps(self) -> "Plan":
        """With one step from each of a contract's dates to the next, where that is exact."""
        method, equation, grid = self.method, self.method.equation, self.time.grid
        if not (equation.contract and equation.contract.times is not None and self.affine):
            return self
        timeline, own = equation.traits.timeline, is_exact(method.forward, equation)
        steady = not self.time.rearranged and timeline.is_steady(grid.dates)
        exact = steady and (own or isinstance(method.forward, Lognormal))
        if not (exact or (own and "driver" not in timeline.varying and not self.time.rearranged)):
            return self
        if not only_discounts(equation, [grid.clock(k, 0.5) for k in range(grid.steps)]):
            return self
        # The first step is kept short, since Z_0 is a mean over it.
        short = min(0.5, _SHORT_STEP * grid.horizon / grid.widths[0])
        grid = grid.cut([[short, 1.0]] + [[1.0]] * (grid.steps - 1))
        method = replace(method, scheme=Discounting(), base=grid)
        return replace(self, method=method, coarsest=grid.steps)

    def steered(self, peak: float) -> "Plan | None":
        """With the paths run under the driver's own pull; None if they are, or cannot be."""
        method = self.method
        if (
            method.equation.feeds_back
            or method.shifts
            or not peak
            or method.equation.traits.terminal_jumps
        ):
            return None
        steered = replace(
            method, equation=Steered(method.equation, _STRONGEST * peak), forward=Euler()
        )
        coarsest = _multiple(self.coarsest, _PILOT_STEPS)
        return replace(
            self, method=replace(steered, terminal_fit=None), fitted=True, coarsest=coarsest
        )

    def preview(self, tolerance: Callable[[float], float]) -> "Plan | None":
        """A plan on few dates, for a first interval where this one has many."""
        equation = self.method.equation
        if self.time.grid.steps <= _MANY_STEPS or equation.breaks:
            return None
        time = resolving_grid(
            equation, _PREVIEW_DOUBT * equation.traits.timeline.scale, most_jumps=-1
        )
        rough = _on_grid(self.method, time, tolerance)
        if 2 * rough.coarsest >= self.coarsest:
            return None
        far = self.far_method and _on_dates(self.far_method, rough.time)
        return replace(
            self, method=rough.method, far_method=far, time=time, coarsest=rough.coarsest
        )

    def with_terminal_fit(self, seed: int, tick: Callable[[], None]) -> "Plan":
        method = self.method
        if method.targets != "formula" or method.terminal_fit:
            return self
        # With more states, since every level starts from it.
        shared = fit_terminal(
            Level(replace(method, paths=2 * method.paths), self.ladder[1], seed, lambda _: tick())
        )
        return replace(self, method=replace(method, terminal_fit=shared))


def first_method(
    equation: Equation,
    forward: ForwardStep | None,
    regressor: Regressor | None,
    formulas: bool = True,
) -> Method:
    """Checks the parts, and fills in those that were left open."""
    step, family = (
        part("forward", forward, ForwardStep, Euler),
        part("regressor", regressor, Regressor, MLP),
    )
    allowed = formulas and not formula_obstacle(equation, Averaged(), step, family)
    targets = policy.estimate_targets(
        equation, quadrature_axes(equation, step), allowed, family.interpolates
    )
    if targets == "formula":
        method = choose_method(equation, Averaged(), targets=targets)
        return replace(method, effort=_FIRST_EFFORT)
    if type(family) is MLP and family.width is None and policy.prefers_grid(equation):
        regressor = Grid()
    if forward is None and policy.prefers_lognormal_step(equation):
        forward = Lognormal()
    forward = forward or (Exact() if policy.prefers_exact_step(equation) else Euler())
    return choose_method(equation, forward=forward, regressor=regressor, targets=targets)


def step_with_true_tails(equation: Equation) -> ForwardStep | None:
    """Far out in the noise, Euler's law is off by much until its steps are very many."""
    if policy.exact_step_beats_euler(equation):
        return Exact()
    return LogEuler() if policy.log_step_beats_euler(equation) else None


def _multiple(steps: int, least: float) -> int:
    """`steps`, doubled until it is at least `least`."""
    return steps * 2 ** max(0, math.ceil(math.log2(max(least, 1) / steps)))


def _suits(step: ForwardStep, time: Resolved) -> bool:
    """An exact step would follow the true clock, and not the one that stands in for it."""
    return not (time.rearranged and isinstance(step, Exact))


def _on_dates(method: Method, time: Resolved) -> Method:
    forward = method.forward if _suits(method.forward, time) else Euler()
    return replace(method, base=time.grid, forward=forward, tilt=True)


def _on_grid(method: Method, time: Resolved, tolerance: Callable[[float], float]) -> Plan:
    equation = method.equation
    if equation.contract:
        time = time._replace(grid=time.grid.graded_from(equation.contract.first_scale()))
    grid, method = time.grid, _on_dates(method, time)
    stable = 0.0 if isinstance(method.forward, Exact | Lognormal) else policy.stable_steps(equation)
    stable *= max(grid.widths) * grid.steps / grid.horizon
    law = terminal_law(method.chain(_multiple(grid.steps, max(_PILOT_STEPS, stable))))
    easy = law.spread < _EASY * tolerance(law.mean)
    method = replace(method, paths=policy.first_estimate_paths(equation, method.targets, easy))
    least = max(
        policy.first_steps(equation, method.targets, easy),
        stable / (1 if equation.feeds_back else 2),
    )
    if easy and method.targets == "antithetic":
        # The output layer alone is fitted at first: on such problems training adds little.
        untrained = type(method.regressor) is MLP
        method = replace(method, effort=method.effort._replace(size=0.0 if untrained else 1.0))
    return Plan(method, time, _multiple(grid.steps, least))


def make_plan(
    method: Method,
    rival: Callable[[], Method],
    far_step: ForwardStep | None,
    tolerance: Callable[[float], float],
    seed: int,
    tick: Callable[[], None],
) -> Plan:
    """`rival` makes the method without formulas, and `tolerance` takes a value of Y_0."""
    equation, stream = method.equation, Stream(method.equation.x0, "size")
    wanted = tolerance(equation.traits.timeline.scale / 2)
    plan = _on_grid(method, resolving_grid(equation, _TIME_SHARE * wanted), tolerance)
    chain = plan.method.chain(_multiple(plan.ladder[1], _PILOT_STEPS))
    size = float(finite(payoffs(chain, 256, lambda k: chain.noise(k, stream, 256))).mean())
    if plan.time.doubt > 2 * _TIME_SHARE * tolerance(size) > 0:
        plan = _on_grid(method, resolving_grid(equation, _TIME_SHARE * tolerance(size)), tolerance)
        chain = plan.method.chain(_multiple(plan.ladder[1], _PILOT_STEPS))
    driver = look_at_driver(chain)
    plan = replace(
        plan,
        affine=driver.affine,
        fitted=bool(equation.contract) or not (driver.affine and plan.jumps),
    )
    if policy.should_steer(driver.pull) and (steered := plan.steered(driver.peak)):
        return steered
    shifted, rare = _shifted(plan.method, chain.grid.steps, tolerance(size), tick)
    plain, plan = plan.method, replace(plan, method=shifted, rare=rare)
    if not plan.fitted or equation.contract:
        return plan.in_exact_steps()
    rivals = []
    if shifted.shifts and plan.affine:
        unfitted = _without_fit(plan, plain, far_step, chain.grid.steps, tolerance(size), tick)
        if unfitted.far_method and unfitted.rare:
            return unfitted
        rivals.append(unfitted)
    try:
        plan = plan.with_terminal_fit(seed, tick)
    except Diverged:  # the search deals with that
        return plan
    shared = plan.method.terminal_fit
    if shared and shared.state["miss"] > _POOR_RIDGES and plan.may_give_way:
        rivals.append(replace(_on_grid(rival(), plan.time, tolerance), affine=plan.affine))
    return (
        min([plan, *rivals], key=lambda one: _cost(one, chain.grid.steps, seed, tick))
        if rivals
        else plan
    )


def _shifted(
    method: Method, steps: int, tolerance: float, tick: Callable[[], None]
) -> tuple[Method, bool]:
    """With the shifts that it needs, and whether the payoff's whole mean rests on rare paths."""
    shifts, rare = find_shifts(method.chain, steps, tolerance, tick)
    if not shifts:
        return method, False
    # Where they matter much, payoffs span more orders of magnitude than float32 does.
    wide = method.equation.in_double() if shifts.chances[0] < 0.5 else method.equation
    shifts = replace(shifts, rates=shifts.rates.to(wide.x0), chances=shifts.chances.to(wide.x0))
    return replace(method, equation=wide, shifts=shifts), rare


def _without_fit(
    plan: Plan,
    unshifted: Method,
    far_step: ForwardStep | None,
    steps: int,
    tolerance: float,
    tick: Callable[[], None],
) -> Plan:
    """Plain Monte Carlo, by `far_step` and with shifts found for it, where that can be had."""
    plan = replace(plan, fitted=False)
    if far_step is None or not _suits(far_step, plan.time):
        return plan
    far = replace(unshifted, forward=far_step, scheme=Explicit(), targets="antithetic")
    far, rare = _shifted(far, steps, tolerance, tick)
    return replace(plan, far_method=far, rare=rare) if far.shifts else plan


def _cost(plan: Plan, steps: int, seed: int, tick: Callable[[], None]) -> float:
    """The variance of a corrected level, times the price of a path."""
    try:
        level = plan.unfitted(steps)
        if plan.fitted:
            level = Linearised(functions_of(fit(plan.method, steps, seed, lambda _: tick())))
    except Diverged:
        return math.inf
    correction = Correction([level], "trial")
    correction.draw(2048, tick)
    variance = correction.y0([1.0])[1] ** 2 if correction.is_finite() else math.inf
    if plan.fitted:
        return variance
    return variance * (_TRUE_TAILS_COST if plan.far_method else _UNFITTED_COST)
