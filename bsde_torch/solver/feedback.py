"""Fits whose paths depend on the solution: passes until it settles, from a guide that holds."""

import math
from dataclasses import replace

from bsde_torch.backward.base import Level, Method, unreported
from bsde_torch.backward.divergence import NO_SOLUTION
from bsde_torch.backward.functions import Result
from bsde_torch.core.errors import Diverged
from bsde_torch.equation.gradients import typical_states
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.solver.discrete import DiscreteFunctions

_MOST_PASSES = 8  # an iteration that contracts has settled by then
_SETTLED = 2e-3  # a change of Y_0 from pass to pass, relative to the size of Y
# Of a fit's `Effort`. A strong feedback amplifies the wiggles that more or sharper units leave.
_GOAL, _SHARPEST = 2e-2, 1.0
_FIRST_SHARE, _MOST_SETBACKS = 16, 3  # the first horizon is T over the first


def settled(level: Level, result: Result) -> Result:
    """Fit again on the paths that the last fit gives, until that no longer changes Y_0."""
    method, changes = level.method, [math.inf]
    if not method.equation.feeds_back:  # a general equation's fit makes its own passes
        return result
    spread = float(method.equation.terminal(typical_states(method.equation)).std())
    for _ in range(_MOST_PASSES):
        guide = DiscreteFunctions(method, level.steps, result).guess
        guided = replace(method, guide=guide, terminal_fit=None)
        before, result = result.y0, guided.solve(replace(level, method=guided))
        changes.append(abs(result.y0 - before) / ((abs(before) + spread) or 1.0))
        # The noise of the fits may keep the changes from falling further.
        if changes[-1] <= _SETTLED * (10 if changes[-1] > changes[-2] / 2 else 1):
            return result
    raise Diverged(
        f"The fit with N={level.steps} does not settle: after {_MOST_PASSES} passes on its own "
        f"paths, Y_0 still moves by {changes[-1]:.0%}. {NO_SOLUTION}; raise steps."
    )


def smoothly(method: Method) -> Method:
    """With fits that a strong feedback cannot ruffle, as far as its settings leave the choice."""
    targets = "formula" if method.may_use_formulas else method.targets
    effort = method.effort._replace(goal=max(method.effort.goal, _GOAL), sharpest=_SHARPEST)
    return replace(method, targets=targets, effort=effort, terminal_fit=None)


def continued_in_horizon(level: Level) -> Result:
    """Solve near T first, and extend backward (Delarue and Menozzi 2006).

    Under strong coupling, the paths that Φ guides run far from the true ones. Here each horizon
    starts from x0, and the last fit's first date guides the dates before it.
    """
    fit, more, setbacks = None, max(2, level.steps // _FIRST_SHARE), 0
    while fit is None or fit.steps < level.steps:
        done = fit.steps if fit else 0
        shorter = _last_steps(level, min(done + more, level.steps), fit)
        try:
            fit = DiscreteFunctions(shorter.method, shorter.steps, shorter.method.solve(shorter))
            more = 2 * more if done and not setbacks else more
        except Diverged:
            if shorter.steps == done + 1 or (setbacks := setbacks + 1) > _MOST_SETBACKS:
                raise
            more = (shorter.steps - done) // 2
    return fit.result


def _last_steps(level: Level, steps: int, fit: DiscreteFunctions | None) -> Level:
    grid, method, last = level.grid, level.method, slice(level.steps - steps, None)
    # The dates start at 0, and the clocks keep the model's own time.
    dates = tuple(t - grid.dates[-1 - steps] for t in grid.dates[last])
    own = TimeGrid(dates, grid.widths[last], grid.clocks[last])
    equation = method.equation.stopped(own.horizon, method.equation.terminal)
    added = own.horizon - (fit.grid.horizon if fit else 0.0)
    guide = None if fit is None else lambda t: fit.guess(max(t - added, 0.0))
    method = replace(method, equation=equation, base=own, centred=False, guide=guide)
    return replace(level, method=method, steps=steps, report=unreported, listener=None)
