"""The relative errors that the time step alone leaves: those of the explicit scheme with exact
conditional expectations, measured as a comparison measures a method's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from bsde_torch.analysis.around_truth import AroundTruth
from bsde_torch.analysis.entries import Entry, Progress, silent
from bsde_torch.analysis.norms import GROUPS
from bsde_torch.analysis.rounds import Rounds, draw
from bsde_torch.analysis.scores import SCORES, Scores
from bsde_torch.analysis.squares import mean_square
from bsde_torch.analysis.study import Study
from bsde_torch.backward.base import Method
from bsde_torch.core.errors import Diverged, InputError
from bsde_torch.core.random import Stream
from bsde_torch.correction.pathwise import AroundFit, Pathwise, is_differentiable
from bsde_torch.equation.base import Equation
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.solver.solution import functions_of
from bsde_torch.solver.solve import choose_method, fit

_DATES, _STATES, _COPIES = 4, 8 * GROUPS, 4  # they give an error to about a fifth of itself
_WORK = 8e5  # bytes of graph in one path, beyond which fewer are walked


def add_time_step(entries: Sequence[Entry], wanted: bool, progress: Progress = silent) -> None:
    """Once for all the entries of one model, with the first one's forward step."""
    if not isinstance(wanted, bool):
        raise InputError(f"time_step must be true or false, got {wanted!r}.")
    own = [(entry, entry.study) for entry in entries if isinstance(entry.study, Study)]
    if not wanted or not own:
        return
    found = {n: errors for e, _ in own for n, errors in e.results.get("time_step", {}).items()}
    for steps in {steps for entry, _ in own for steps in entry.ladder if str(steps) not in found}:
        progress(f"{entries[0].results['names']['model']} time step, N={steps}", 0)
        found[str(steps)] = time_step_errors(own[0][1], steps)
    for entry, _ in own:
        entry.results["time_step"] = found


def explicit_on(equation: Equation, forward: ForwardStep, grid: TimeGrid) -> Method | None:
    """The explicit scheme on these dates, if its exact solution can be sampled along paths."""
    if equation.kind or equation.traits.discontinuous:
        return None
    method = replace(choose_method(equation, forward=forward), base=grid)
    return method if is_differentiable(method) else None


def halved(method: Method) -> list[Pathwise]:
    """Linearised around its fits on its own dates, and on steps half as long."""
    assert method.base is not None
    try:
        return [AroundFit(functions_of(fit(method, n * method.base.steps, 0))) for n in (1, 2)]
    except Diverged:
        return []


def time_step_errors(study: Study, steps: int) -> Scores:
    """Against the closed form, or else twice the gap to 2N. None where they cannot be sampled."""
    given, closed, grid = study.method, study.closed, study.method.grid(steps)
    method = explicit_on(given.equation, given.forward, grid)
    levels = method and ([AroundTruth(method, steps, closed)] if closed else halved(method))
    if not levels:
        return dict.fromkeys(SCORES)
    chain, x0 = levels[0].chain, levels[0].equation.x0
    share = min(1.0, _WORK / (levels[-1].graph_bytes * levels[-1].steps))
    count, copies = GROUPS * max(2, round(share * _STATES / GROUPS)), max(1, round(share * _COPIES))
    states = [leg.x for leg in chain.sample(Stream(x0, "time step"), count)]

    def gap_and_truth(k: int) -> tuple[Tensor, Tensor]:
        rounds = [Rounds(level, k * level.steps // steps, states[k], k) for level in levels]
        draw([(one, copies) for one in rounds])
        own, other = rounds[0].means.value, rounds[-1].means.value
        if closed is None:
            return 2 * (own - other), other.mean(0)
        true = torch.column_stack(closed(chain.grid.dates[k], states[k])).detach()
        return own - true, true

    gap, true = gap_and_truth(0)
    size = abs(float(true[:, 0].mean()))
    errors: Scores = {"y0": abs(float(gap[..., 0].mean())) / size if size else None}
    dates = {chain.grid.locate((j + 0.5) / _DATES * chain.grid.horizon).k for j in range(_DATES)}
    sampled = [gap_and_truth(k) for k in sorted(dates)]
    for name, columns in (("u", slice(0, 1)), ("z", slice(1, None))):
        square = sum(mean_square(gap[..., columns])[0] for gap, _ in sampled)
        size = sum(float(true[:, columns].square().sum(1).mean()) for _, true in sampled)
        errors[name] = math.sqrt(max(square, 0.0) / size) if size else None
    return errors
