"""A few coarse Euler paths of a model that is not yet trusted, with every call checked."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.checks.calls import call_checked
from bsde_torch.core.calculus import RowFunction, finite
from bsde_torch.core.errors import InputError, whole_number
from bsde_torch.core.limits import MAX_DIM, UNROUND, require_memory
from bsde_torch.core.random import Stream
from bsde_torch.equation.poisson import jumps_of
from bsde_torch.equation.schedule import Schedule
from bsde_torch.problem.base import FBSDE, conform
from bsde_torch.problem.marks import Marks
from bsde_torch.problem.sigma import push

#: Enough dates to meet what a model does over time, and few enough to take milliseconds.
PROBE_STEPS = 8
_MOST_SUBSTEPS = 64  # of one of them under a stiff drift, for the same reason
_CPU = torch.device("cpu")


class TrialPaths(NamedTuple):
    """By date."""

    times: list[Tensor]
    states: list[Tensor]
    sigmas: list[Tensor]
    drifts: list[Tensor]
    stiffness: float


def event_calls(model: FBSDE, t: Tensor, x: Tensor) -> Iterator[tuple[str, Tensor, torch.Size]]:
    """Each function of the events, a time at which it is read, and the shape of its result."""
    for _, times, methods in model._declared_events():
        for role, name in methods.items():
            when = t.new_tensor(times[-1]) if times else t
            yield name, when, x.shape if role == "move" else x.shape[:1]


def trial_paths(model: FBSDE, starts: Tensor | None = None) -> TrialPaths:
    """Not by `Chain`, which takes an equation that is known to be in order."""
    h, x = model.horizon / PROBE_STEPS, _checked_starts(model)
    if starts is not None:
        x[1:] = starts[
            Stream(x, "probe", "starts").permutation(len(x) * len(starts))[1 : len(x)] % len(starts)
        ]
    times = list(torch.linspace(0, model.horizon, PROBE_STEPS + 1, dtype=x.dtype, device=_CPU))
    events, jumps, stream = _schedule(model), jumps_of(model), Stream(model.x0, "probe")
    states, sigmas, drifts = [events.at(0.0, x).x], list[Tensor](), list[Tensor]()
    when = model.x0.new_tensor(UNROUND * model.horizon)
    stiffness = model.horizon * fastest_rate(partial(model.drift, when), states[0][:7])
    # Shorter steps under a stiff drift, which would otherwise throw the paths far out.
    substeps = min(max(1, math.ceil(stiffness / PROBE_STEPS)), _MOST_SUBSTEPS)
    for t, end in itertools.pairwise(times):
        x = states[-1]
        for _ in range(substeps):
            drift = call_checked(model, "drift", x.shape, t, x)
            sigma = call_checked(model, "diffusion", None, t, x)
            if len(drifts) < len(states):
                drifts, sigmas = [*drifts, drift], [*sigmas, sigma]
            dw = stream.normal(len(x), sigma.shape[-1], std=(h / substeps) ** 0.5)
            x = x + h / substeps * drift + push(sigma, dw)
        # Rare jumps are drawn too often, so that they are tried at all.
        mean = max(jumps.intensity * h, 1 / (2 * PROBE_STEPS)) if jumps.intensity else 0.0
        x = jumps.applied(t, x, jumps.drawn(x[:, :0], mean, stream))
        for now in sorted({float(end), *(s for s in events.times if t < s <= end)}):
            x = events.at(now, x).x
        states.append(x)
    return TrialPaths(times, states, sigmas, drifts, stiffness)


def _schedule(model: FBSDE) -> Schedule:
    return Schedule(model, model.x0.new_tensor, lambda t, x: x, False)  # no step reads σ


def _checked_starts(model: FBSDE) -> Tensor:
    """A row of x0 for each path, once what moves X has been tried on a few of them."""
    # A count of paths that differs from d, or a transposed result would pass.
    few = model.x0.repeat(3 if len(model.x0) != 3 else 5, 1)
    sigma = call_checked(model, "diffusion", None, few.new_zeros(()), few)
    whole_number("the number of Brownian motions", sigma.shape[-1], high=MAX_DIM)
    size, when = sigma[0].numel(), few.new_tensor(UNROUND * model.horizon)
    require_memory(8 * size * 20 * PROBE_STEPS, "A full diffusion matrix", "d or q")
    call_checked(model, "drift", few.shape, when, few)
    for name, t, shape in event_calls(model, when, few):
        call_checked(model, name, shape, t, few)
    if not torch.equal(_schedule(model).behind_walls(0.0, few), few):
        raise InputError(
            f"{type(model).__name__}.x0 lies outside its Wall; start where distance > 0."
        )
    if jumps_of(model):
        _check_jump(model, when, few)
    paths = max(11, min(509, 2**17 // size))
    return model.x0.repeat(paths + (paths in sigma.shape[1:]), 1)


def _check_jump(model: FBSDE, t: Tensor, x: Tensor) -> None:
    """On a count of paths that differs from d and from the length of a mark."""
    length = Marks(model.marks, x).size
    count = next(n for n in (61, 67, 71) if n not in (x.shape[1], length))
    x = x[:1].repeat(count, 1)
    args = model._own_calls(t, x, x[:, 0], x)["jump"]
    try:
        call_checked(model, "jump", x.shape, *args)
    except InputError as error:
        shape = f"(paths, {length})" if args[2].ndim > 1 else "(paths,)"
        raise InputError(f"{error} Under these `marks`, `mark` has shape {shape}.") from error


def fastest_rate(drift: RowFunction, x: Tensor) -> float:
    """The spectral radius of ∇b near x, by a power iteration on finite differences."""
    stream = Stream(x, "probe", "stiffness")
    unit, iterations, growth = 1e-5 * x.abs().where(x != 0, 1.0), 8, x.new_zeros(len(x), 1)
    x = x + 100 * unit * stream.uniform(*x.shape)  # off any kink at x0
    here, direction = conform(drift(x), x, x.shape), stream.normal(*x.shape)
    for iteration in range(2 * iterations):
        direction = finite(direction / direction.norm(dim=1, keepdim=True))
        direction = finite((drift(x + unit * direction) - here) / unit)
        growth += direction.norm(dim=1, keepdim=True).log() * (iteration >= iterations)
    return float(finite((growth / iterations).exp()).median())
