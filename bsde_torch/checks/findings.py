"""The traits that a checked model shows on its trial paths. They choose among methods."""

import contextlib
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from bsde_torch.checks.calls import Calls
from bsde_torch.checks.timeline import COEFFICIENTS
from bsde_torch.checks.trial_paths import PROBE_STEPS, TrialPaths, fastest_rate
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.discontinuities import CELLS, is_discontinuous
from bsde_torch.equation.gradients import typical_states
from bsde_torch.equation.structure import is_proportional
from bsde_torch.equation.traits import Traits

# float32 keeps too few digits of a spread below this share of the size, and overflows in the
# squares and cubes of numbers beyond that size or its inverse.
_FAINT, _HUGE = 1e-3, 1e12


def with_structure(equation: Equation, paths: TrialPaths, calls: Calls, stream: Stream) -> Traits:
    """The equation's traits, with what the paths show of the form of b, σ, f and Φ."""
    traits, (t, x, y, z) = equation.traits, calls["driver"][:4]
    described = not traits.step_extras.description  # or b and σ are not the whole of X
    # Moved in every direction, since the paths alone may never vary a coordinate.
    moved = x + 0.1 * stream.normal(*x.shape) * (x.std(0) + 1e-3 * x.abs().mean(0) + 1e-12)
    odd = stream.uniform(*x.shape) < 0.5
    mixed = equation.diffusion(float(t), torch.where(odd, moved, x))
    series = (paths.sigmas, paths.drifts)
    steady = all(bool((value == values[0][:1]).all()) for values in series for value in values)
    return replace(
        traits,
        additive=all(bool((s == s[:1]).all()) for s in paths.sigmas),
        constant=described
        and steady
        and {"drift", "diffusion"}.isdisjoint(traits.timeline.varying),
        proportional=described and _is_proportional(equation, paths),
        separable=traits.diagonal and bool((mixed == paths.sigmas[-1])[~odd].all()),
        discontinuous=_discontinuous(equation, paths, y, z),
        stiffness=max(traits.stiffness, _stiffness_under_terminal(equation)),
    )


def _stiffness_under_terminal(equation: Equation) -> float:
    """Where X depends on Y and Z, they are those of Φ just before T."""
    if not equation.feeds_back:
        return 0.0
    drift = partial(equation.under(equation.terminal_guess).drift, 0.99 * equation.horizon)
    return equation.horizon * fastest_rate(drift, typical_states(equation, 7))


def _is_proportional(equation: Equation, paths: TrialPaths) -> bool:
    if equation.feeds_back:
        return False
    ends = paths.states[-1].abs() * equation.start.sign()  # Euler steps may have crossed zero
    jumps = equation.jumps.drawn(ends[:, :0], 1.0, Stream(ends, "probe", "signs"))
    x = torch.cat(
        [equation.jumps.applied(paths.times[1], ends, jumps), ends[:8] / 10, ends[:8] * 10]
    )
    try:
        return is_proportional(equation, [float(t) for t in paths.times[:-1]], [x] * PROBE_STEPS)
    except Exception:  # such states may be outside the model's domain
        return False


def _discontinuous(equation: Equation, paths: TrialPaths, y: Tensor, z: Tensor) -> tuple[str, ...]:
    """The methods that are discontinuous in x."""
    count = max(4, min(len(paths.states[0]), 2**14 // equation.sigma_size))
    y, z = (value[:count].repeat_interleave(CELLS + 1, 0) for value in (y, z))
    timed = equation.traits.timed
    # Early states too, since they crowd around x0.
    x = torch.cat([paths.states[1][: count // 2], paths.states[-1][count // 2 : count]])
    ends = paths.states[-1][: max(count, 2**14 // equation.dim)]
    found = ["terminal"] * is_discontinuous(equation.terminal, ends)
    with contextlib.suppress(Exception):  # a far barrier; such states may be outside the domain
        far, least = 3 * ends - 2 * ends.mean(0), ends.amin(0)
        far = far.where((least <= 0) | (far > least / 4), least / 4)
        found = found or ["terminal"] * is_discontinuous(equation.terminal, far)
    for name in COEFFICIENTS:
        method = partial(getattr(equation, name), **({"y": y, "z": z} if name == "driver" else {}))
        times = paths.times[1::3] if name in timed else paths.times[:1]
        found += [name] * any(is_discontinuous(partial(method, float(t)), x) for t in times)
    for name, move in equation.jumps.moves(x, 2.0, Stream(x, "probe", "jumps"), CELLS + 1):
        times = paths.times[1::3] if name in timed else paths.times[:1]
        found += [name] * any(is_discontinuous(partial(move, t), x) for t in times)
    return tuple(found)


def needs_double(equation: Equation, x: Tensor, y: Tensor, z: Tensor) -> bool:
    for value in (x, y[:, None]):
        spread, size = value.std(0), value.abs().mean(0)
        faint = (spread > 1e-12 * size) & (spread < _FAINT * size)
        if (faint | (size > _HUGE) | ((size > 0) & (size < 1 / _HUGE))).any():
            return True
    single, x = equation.to(torch.float32), x.float()
    try:
        results = [single.drift(0, x), single.diffusion(0, x), single.terminal(x)]
        results.append(single.driver(0, x, y.float(), z.float()))
        names = [*COEFFICIENTS, "terminal"]
        for name, when, _ in single.events.calls(single.time(0.0), x):
            getattr(single.model, name)(when, x)
            names.append(name)
    except RuntimeError:
        return True
    has_doubles = any(getattr(single.model, name).converts for name in names)
    return has_doubles or not all(result.isfinite().all() for result in results)
