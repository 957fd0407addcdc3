"""Check a choice of method, and fit one level."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from bsde_torch import policy
from bsde_torch.adapter.guarded import looking_for_nan, looks_for_nan
from bsde_torch.backward.base import Level, Method, Scheme, unreported
from bsde_torch.backward.functions import Result
from bsde_torch.backward.monitor import Listener
from bsde_torch.checks.closed_form import warn_of_wrong_solution
from bsde_torch.checks.probe import prepare
from bsde_torch.core.calculus import autograd_on
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import (
    Diverged,
    InputError,
    Mismatch,
    unknown,
    warn_unused,
    whole_number,
)
from bsde_torch.core.limits import MAX_NODES, MAX_PATHS, MAX_SEED, MAX_STEPS, require_memory
from bsde_torch.core.team import SOLO, Team
from bsde_torch.equation.base import Equation
from bsde_torch.expectations import EXPECTATIONS
from bsde_torch.expectations.quadrature import quadrature_axes
from bsde_torch.forward.dates import check_spacing, given_dates
from bsde_torch.forward.resolution import warn_of_missed_features
from bsde_torch.forward.starts import Start, draw_starts
from bsde_torch.forward.steps import (
    Euler,
    ForwardStep,
    default_step,
    require_followed,
)
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor
from bsde_torch.regressors.mlp import MLP
from bsde_torch.schemes.explicit import Explicit
from bsde_torch.solver import feedback
from bsde_torch.solver.residuals import warn_if_far_off
from bsde_torch.solver.solution import Solution, functions_of

Part = TypeVar("Part")


@own_numerics()
def solve(
    model: FBSDE,
    steps: int | None = None,
    *,
    dates: Any = None,
    spacing: str = "even",
    seed: int = 0,
    scheme: Scheme | None = None,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    targets: str = "auto",
    paths: int | None = None,
    nodes: int | None = None,
    start: Start | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    warm_start: Solution | None = None,
) -> Solution:
    """Solve the discrete equation on one grid of dates.

    It warns if the residuals along some fresh paths show Y_0 to be off by more than a tenth.

    Args:
        model: The equation.
        steps: N; by default 32, or as many more as the model's own dates or stiffness need.
        dates: Increasing times from 0 to T, in the place of `steps` and `spacing`.
        spacing: "even", or "graded" for dates that crowd towards T.
        seed: The same seed gives the same numbers.
        scheme: The backward rule; by default the paper's, `schemes.Explicit()`.
        forward: The forward step; by default `forward.Euler()`, or `forward.Tamed()` under a
            drift that grows faster than linearly.
        regressor: The class of functions to fit; by default `regressors.MLP()`.
        targets: How conditional expectations are taken; "auto" follows from the problem.
        paths: The states fitted at each date.
        nodes: Quadrature nodes on each axis, or the points of the lattice rule of targets=cloud.
        start: A Box, a Gaussian or a torch distribution of other starts for which u is wanted.
        device: Where to work; by default where the model is.
        dtype: torch.float32 or torch.float64; by default it follows from the problem.
        warm_start: A solution by a `PathScheme`, at any N, from whose weights to begin.

    Raises:
        InputError: For a wrong model or setting.
        Diverged: For a fit that blows up.
    """
    level = plan_level(
        model, steps, dates=dates, spacing=spacing, seed=seed, scheme=scheme, forward=forward,
        regressor=regressor, targets=targets, paths=paths, nodes=nodes, start=start,
        device=device, dtype=dtype, warm_start=warm_start,
    )  # fmt: skip
    solution = fit(level.method, level.steps, level.seed, warm_start=level.warm_start)
    warn_if_far_off(functions_of(solution))
    return solution


def plan_level(
    model: FBSDE,
    steps: int | None,
    *,
    dates: Any = None,
    spacing: str = "even",
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    warm_start: Solution | None = None,
    **parts: Any,
) -> Level:
    """Check the arguments of `solve`. `parts` go to `choose_method`."""
    equation = prepare(model, device, dtype)
    warn_of_wrong_solution(model, equation)
    method = choose_method(equation, spacing=spacing, **parts)
    if method.needs_passes and parts.get("targets", "auto") == "auto":
        own = method.scheme, method.forward, method.regressor
        method = replace(method, may_use_formulas=_suits_formulas(equation, *own))
    if dates is not None:
        if steps is not None or spacing != "even":
            raise InputError("dates= takes the place of steps and spacing; give one or the other.")
        grid = given_dates(dates, equation.horizon, equation.breaks)
        method, steps = replace(method, base=grid), grid.steps
    steps = policy.default_steps(equation) if steps is None else steps
    check_level(method, steps, seed)
    warn_of_missed_features(equation, method.grid(steps))
    if warm_start is None:
        return Level(method, int(steps), int(seed))
    if not isinstance(warm_start, Solution):
        raise InputError(f"warm_start must be a Solution, got {type(warm_start).__name__}.")
    if not method.scheme.takes_warm_start:
        raise Mismatch(
            f"{type(method.scheme).__name__} has no one network for all dates, so it takes no "
            "warm_start; use a PathScheme such as schemes.Additive()."
        )
    return Level(method, int(steps), int(seed), warm_start=functions_of(warm_start).result)


@autograd_on()
def choose_method(
    equation: Equation,
    scheme: Scheme | None = None,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    targets: str = "auto",
    paths: int | None = None,
    nodes: int | None = None,
    start: Start | None = None,
    team: Team = SOLO,
    spacing: str = "even",
) -> Method:
    """Fill in the defaults, and refuse parts that do not go together."""
    scheme = part("scheme", scheme, Scheme, Explicit)
    forward = (
        default_step(equation) if forward is None else part("forward", forward, ForwardStep, Euler)
    )
    regressor = part("regressor", regressor, Regressor, MLP)
    takes = (scheme.takes_contracts, scheme.takes_coupling, scheme.takes_jumps)
    has = (equation.events, equation.feeds_back, equation.jumps)
    if any(feature and not taken for feature, taken in zip(has, takes, strict=True)):
        raise Mismatch(
            f"{type(scheme).__name__} cannot solve an equation with {equation.kind}; use "
            "scheme=explicit."
        )
    require_followed(equation, forward)
    forward.check(equation)
    check_spacing(spacing)

    if targets not in ("auto", *EXPECTATIONS):
        raise unknown("targets", targets, ("auto", *EXPECTATIONS))
    if targets == "auto":
        targets = scheme.auto_targets or _auto_targets(equation, scheme, forward, regressor)
    if lacking := EXPECTATIONS[targets].lacks(equation, scheme, forward, regressor):
        raise Mismatch(f"targets={targets} needs {lacking}; use targets=auto.")

    if paths is None:
        paths = scheme.default_paths(equation)
    paths = whole_number("paths", paths, 16 * team.size, MAX_PATHS)
    if nodes is not None:
        nodes = whole_number("nodes", nodes, 2, MAX_NODES)
        if not EXPECTATIONS[targets].takes_nodes:
            warn_unused("nodes", f"targets={targets} has no rule of nodes")
    if start is not None:
        draw_starts(start, equation.x0, 2)
    method = Method(
        equation, scheme, forward, regressor, targets, paths, nodes, start, team, spacing=spacing
    )
    method.evaluator()
    regressor.check(equation.dim, equation.x0)
    scheme.check(method)

    if regressor.interpolates and method.expectation.sparse:
        raise Mismatch(
            f"{type(regressor).__name__} interpolates, so it cannot average the noise of "
            f"targets={targets}; use targets=quadrature."
        )
    least, axes = nodes or 4, quadrature_axes(equation, forward)
    if method.expectation.exact and least**axes > MAX_NODES:
        raise InputError(
            f"Quadrature with {least} nodes on each of {axes} axes is above the limit of "
            f"{MAX_NODES:,} nodes; lower nodes, or use targets=antithetic."
        )
    return method


def _suits_formulas(equation: Equation, *parts: Any) -> bool:
    kind = EXPECTATIONS["formula"]
    return not kind.lacks(equation, *parts) and kind.suits(equation)


def _auto_targets(
    equation: Equation, scheme: Scheme, forward: ForwardStep, regressor: Regressor
) -> str:
    own = policy.defaults(equation)
    if own.targets:
        return own.targets
    if equation.dim >= own.formula_dim and _suits_formulas(equation, scheme, forward, regressor):
        return "formula"
    few = quadrature_axes(equation, forward) <= policy.MOST_QUADRATURE_AXES
    return "quadrature" if few or regressor.interpolates else "antithetic"


def part(name: str, given: Any, kind: type[Part], default: Callable[[], Part]) -> Part:
    if given is None:
        return default()
    if not isinstance(given, kind):
        example = f"{default.__name__}()"
        raise InputError(
            f"{name} must be a {kind.__name__} object such as {example}, got {given!r}."
        )
    return given


def check_level(method: Method, steps: int, seed: int) -> None:
    whole_number("steps", steps, high=MAX_STEPS)
    whole_number("seed", seed, 0, MAX_SEED)
    require_room(method, steps)
    method.grid(steps)


def require_room(method: Method, steps: int) -> None:
    what = f"A fit with N={steps}, d={method.equation.dim} and {method.paths:,} paths"
    remedy, device = "paths, steps, the dimension or the network's size", method.equation.x0.device
    require_memory(method.memory(steps), what, remedy, device)


@own_numerics()
def fit(
    method: Method,
    steps: int,
    seed: int,
    report: Callable[[float], None] = unreported,
    listener: Listener | None = None,
    checkpoint: Path | None = None,
    warm_start: Result | None = None,
) -> Solution:
    check_level(method, steps, seed)
    level = Level(method, int(steps), int(seed), report, listener, checkpoint, None, warm_start)
    if not method.needs_passes:
        return Solution(method, level.steps, _solved(level))
    try:
        return Solution(method, level.steps, feedback.settled(level, _solved(level)))
    except Diverged as error:
        level = replace(level, method=feedback.smoothly(method))
        try:
            result = feedback.settled(level, feedback.continued_in_horizon(level))
        except Diverged:
            raise error from None  # whose dates are those of the level
    return Solution(level.method, level.steps, result)


def _solved(level: Level) -> Result:
    try:
        return level.method.solve(level)
    except Diverged:
        if looks_for_nan(level.method.equation.x0.device):
            raise
        with looking_for_nan():  # the same again, to learn whether the model is to blame
            level.method.solve(replace(level, report=unreported, listener=None, checkpoint=None))
        raise
