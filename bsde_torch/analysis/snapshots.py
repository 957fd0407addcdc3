"""Figures that need the model itself, worked out once so that reports can be drawn from files."""

import itertools
import math
from typing import Any

import torch

from bsde_torch.analysis.reference import best_step
from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.core.calculus import autograd_on
from bsde_torch.core.random import Stream
from bsde_torch.correction.resolving import resolving_grid
from bsde_torch.equation.base import Equation
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.steps import Euler, Exact
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.simulation import simulate


def _first(values: torch.Tensor, axes: int) -> list[Any]:
    """The first component along any axes beyond so many."""
    return values[..., None].flatten(axes)[..., 0].tolist()


@autograd_on()
def profile(level: DiscreteFunctions, closed: ClosedForm | None) -> dict[str, Any]:
    """u^N and the first component of Z along the first coordinate, at up to three dates."""
    level, curves = level.in_double(), []
    stream = Stream(level.equation.x0, "profile")
    dates = {max(1, round(s * level.steps)) for s in (0.25, 0.5, 0.9)}
    for leg in itertools.islice(level.chain.sample(stream, 256), max(dates)):
        k, x = leg.k + 1, leg.x_next
        if k in dates:
            # The other coordinates are a path's own: in high dimension their mean is atypical.
            line, t = x[:1].repeat(41, 1), level.grid.dates[k]
            low, high = x[:, 0].sort().values[[2, -3]].tolist()
            line[:, 0] = torch.linspace(low, high, 41, dtype=x.dtype, device=x.device)
            curve = {"t": t, "x": line[:, 0].tolist()}
            for prefix, functions in (("", level), ("true_", closed)):
                if functions is not None:
                    y, z = functions(t, line)
                    curve |= {f"{prefix}y": _first(y, 1), f"{prefix}z": _first(z, 1)}
            curves.append(curve)
    return {"steps": level.steps, "curves": curves}


@autograd_on()
def value_without_driver(equation: Equation, batches: int = 16) -> dict[str, float]:
    """E[Φ(X_T)] with its standard error, if that is Y_0 when f = 0."""
    if equation.kind:
        return {}
    step, stream = best_step(equation), Stream(equation.x0, "no driver")
    steps = 1 if isinstance(step, Exact) else 128
    grid = resolving_grid(equation, 1e-3 * equation.traits.timeline.scale)
    step = Euler() if grid.rearranged else step
    chain = Chain(equation, step, grid.grid.refined(-(-steps // grid.grid.steps)))
    ends = (chain.last_leg(stream, equation.chunk // min(steps, 4)).x_next for _ in range(batches))
    values = list(map(equation.terminal, ends))
    terminal = torch.cat(values)
    return {
        "y0": float(terminal.mean()),
        "stderr": float(terminal.std()) / math.sqrt(len(terminal)),
    }


@autograd_on()
def along_paths(
    level: DiscreteFunctions, closed: ClosedForm | None, count: int = 5, seed: int = 0
) -> dict[str, Any]:
    """Y and the first component of Z along a few paths, and the true ones at the same states."""
    paths, dates = simulate(level.in_double(), count, seed), level.grid.dates
    found = {"t": list(dates), "y": _first(paths.y, 2), "z": _first(paths.z, 2)}
    if closed is not None:
        y, z = zip(*map(closed, dates, paths.x), strict=True)
        found |= {"true_y": _first(torch.stack(y), 2), "true_z": _first(torch.stack(z)[:-1], 2)}
    return found


@autograd_on()
def exercise_region(level: DiscreteFunctions) -> list[dict[str, Any]]:
    """Where the fitted rule exercises, at some dates, on a mesh over the states that paths reach.

    Empty unless there is early exercise after time 0, and d ≤ 2.
    """
    equation, dates, events = level.equation, level.grid.dates, level.equation.events
    if equation.dim > 2:
        return []
    holder = [any(one.event.party > 0 for one in events.actions(t)) for t in dates]
    usable = [k for k in range(1, level.steps) if holder[k]]
    most, count = (128, 201) if equation.dim == 1 else (3, 61)
    shown = {usable[(2 * i + 1) * len(usable) // (2 * most)] for i in range(most)} if usable else ()
    regions = []
    legs = level.own_chain.sample(Stream(equation.x0, "exercise"), 2048) if shown else ()
    for k, x, _, _ in legs:
        if k in shown:
            low, high = x.sort(0).values[[2, -3]].tolist()
            axes = [
                torch.linspace(a, b, count, device=x.device).to(x)
                for a, b in zip(low, high, strict=True)
            ]
            stops = level.stops(dates[k], torch.cartesian_prod(*axes).view(-1, equation.dim))
            rows = ["".join(map(str, row)) for row in stops.view(-1, count).int().tolist()]
            regions.append({"t": dates[k], "low": low, "high": high, "stops": rows})
    return regions
