"""A few coarse Euler paths of a model that is not yet trusted, with every call checked."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.checks.calls import call_checked
from bsde_torch.core.calculus import RowFunction, finite
from bsde_torch.core.errors import whole_number
from bsde_torch.core.limits import MAX_DIM, UNROUND, require_memory
from bsde_torch.core.random import Stream
from bsde_torch.equation.events import NoEvents, events_of
from bsde_torch.equation.jumps import jumps_of
from bsde_torch.equation.superlinear import is_superlinear, tamed
from bsde_torch.problem.base import FBSDE, conform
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
    superlinear: bool


def trial_paths(model: FBSDE, starts: Tensor | None = None) -> TrialPaths:
    """Not by `Chain`, which takes an equation that is known to be in order."""
    events, jumps, stream = events_of(model), jumps_of(model), Stream(model.x0, "probe")
    h, x = model.horizon / PROBE_STEPS, _checked_starts(model, events)
    if starts is not None:
        x[1:] = starts[
            Stream(x, "probe", "starts").permutation(len(x) * len(starts))[1 : len(x)] % len(starts)
        ]
    times = list(torch.linspace(0, model.horizon, PROBE_STEPS + 1, dtype=x.dtype, device=_CPU))
    states, sigmas, drifts = [events.at(0.0, x).x], list[Tensor](), list[Tensor]()
    when = model.x0.new_tensor(UNROUND * model.horizon)
    stiffness = model.horizon * fastest_rate(partial(model.drift, when), states[0][:7])
    # Shorter steps under a stiff drift, which would otherwise throw the paths far out.
    substeps = min(max(1, math.ceil(stiffness / PROBE_STEPS)), _MOST_SUBSTEPS)
    superlinear = False
    for t, end in itertools.pairwise(times):
        x = states[-1]
        if len(states) == 2:
            superlinear = is_superlinear(_drift_at(model, when), x, model.horizon)
        for _ in range(substeps):
            drift = call_checked(model, "drift", x.shape, t, x)
            sigma = call_checked(model, "diffusion", None, t, x)
            if len(drifts) < len(states):
                drifts, sigmas = [*drifts, drift], [*sigmas, sigma]
            dw = stream.normal(len(x), sigma.shape[-1], std=(h / substeps) ** 0.5)
            if superlinear:
                drift = tamed(_drift_at(model, t), x, drift, h / substeps)
            x = x + h / substeps * drift + push(sigma, dw)
        x = jumps.on_trial(t, x, h, stream)
        for now in sorted({float(end), *(s for s in events.times if t < s <= end)}):
            x = events.at(now, x).x
        states.append(x)
    return TrialPaths(times, states, sigmas, drifts, stiffness, superlinear)


def _drift_at(model: FBSDE, t: Tensor) -> RowFunction:
    return lambda x: conform(model.drift(t, x), x, x.shape)


def _checked_starts(model: FBSDE, events: NoEvents) -> Tensor:
    """A row of x0 for each path, once what moves X has been tried on a few of them."""
    # A count of paths that differs from d, or a transposed result would pass.
    few = model.x0.repeat(3 if len(model.x0) != 3 else 5, 1)
    sigma = call_checked(model, "diffusion", None, few.new_zeros(()), few)
    whole_number("the number of Brownian motions", sigma.shape[-1], high=MAX_DIM)
    size, when = sigma[0].numel(), few.new_tensor(UNROUND * model.horizon)
    require_memory(8 * size * 20 * PROBE_STEPS, "A full diffusion matrix", "d or q")
    call_checked(model, "drift", few.shape, when, few)
    for name, t, shape in events.calls(when, few):
        call_checked(model, name, shape, t, few)
    events.check_start(few)
    jumps_of(model).check(when, few)
    paths = max(11, min(509, 2**17 // size))
    return model.x0.repeat(paths + (paths in sigma.shape[1:]), 1)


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
