"""One look at a model before any training: refuse what is wrong, and note its structure."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bsde_torch import policy
from bsde_torch.adapter.copies import snapshot
from bsde_torch.adapter.extrapolation import IN_THE_CHECKS, tolerating
from bsde_torch.adapter.guarded import Guarded, check_adapted, guarded
from bsde_torch.checks.calls import call_checked
from bsde_torch.checks.exact_steps import check_exact_step
from bsde_torch.checks.fingerprint import fingerprint
from bsde_torch.checks.rows import check_rows
from bsde_torch.checks.timeline import COEFFICIENTS, look_along_time
from bsde_torch.core.calculus import RowFunction, finite
from bsde_torch.core.devices import checked_device, has_double, own_numerics
from bsde_torch.core.errors import InputError, ModelWarning, real_number, unknown, whole_number
from bsde_torch.core.limits import MAX_DIM, require_memory
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.coupled import equation_of
from bsde_torch.equation.discontinuities import CELLS, is_discontinuous
from bsde_torch.equation.gradients import require_gradient, typical_states
from bsde_torch.equation.poisson import jumps_of
from bsde_torch.equation.schedule import Schedule
from bsde_torch.equation.structure import is_nonnegative, is_proportional
from bsde_torch.equation.traits import Traits
from bsde_torch.problem.base import FBSDE, HYPOTHESES, conform, defines
from bsde_torch.problem.manufactured import Manufactured
from bsde_torch.problem.marks import Marks
from bsde_torch.problem.sigma import is_diagonal, push

_PROBE_STEPS, _MOST_SUBSTEPS = 8, 64
_CPU = torch.device("cpu")


class _Paths(NamedTuple):
    """A few coarse Euler paths, by date."""

    times: list[Tensor]
    states: list[Tensor]
    sigmas: list[Tensor]
    drifts: list[Tensor]
    stiffness: float


@own_numerics()
def prepare(
    model: FBSDE, device: torch.device | str | None = None, dtype: torch.dtype | None = None
) -> Equation:
    """Probe the model, and place it. The dtype defaults to float64 in low dimension."""
    check_model(model)
    device = model.x0.device if device is None else checked_device(device)
    _check_dtype(device, torch.float32 if dtype is None else dtype)
    model = snapshot(model)  # so that no later edit reaches a solution
    traits = _probe(model)
    if dtype is None:
        dtype = policy.dtype(equation_of(model, traits, _CPU, torch.float64), device)
    if traits.converted and dtype == torch.float64:
        warnings.warn(
            f"{type(model).__name__}.{traits.converted[0]} uses float32 tensors from outside the "
            "model, or casts to float32. They hold 7 digits and are converted at every call, which "
            "is slower; make them float64 attributes of the model to avoid both.",
            ModelWarning,
            stacklevel=5,
        )
    return equation_of(model, traits, device, dtype)


def _check_dtype(device: torch.device, dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}.")
    if dtype == torch.float64 and not has_double(device):
        raise InputError("MPS has no float64; use float32 (trainer.precision=32-true), or the CPU.")


def check_model(model: FBSDE) -> None:
    if not isinstance(model, FBSDE):
        raise InputError(f"The model must be an instance of an FBSDE subclass, got {model!r}.")
    if not hasattr(model, "horizon") or not hasattr(model, "x0"):
        raise InputError(f"{type(model).__name__} must call super().__init__(x0=..., horizon=...).")
    real_number("horizon", model.horizon, above=0)
    if model.hypotheses is not None and model.hypotheses not in HYPOTHESES:
        raise unknown("value of `hypotheses`", model.hypotheses, HYPOTHESES)
    jumps_of(model)  # for its checks, since the intensity and the marks may have been edited
    if model._coupled and (events := model._declared_events()):
        raise InputError(
            f"{type(model).__name__} has both {model._kind} and {events[0].event.noun}, which "
            "cannot be solved together; a CoupledFBSDE takes no events."
        )


@tolerating(IN_THE_CHECKS)
def _probe(model: FBSDE) -> Traits:
    exact = guarded(model, _CPU, torch.float64, model._user_methods)
    if model._coupled:  # its b and σ are tried at y = Φ
        call_checked(exact, "terminal", (7,), exact.x0.repeat(7, 1))
    paths = _checked_paths(exact)
    t, x, sigma, ends = paths.times[-2], paths.states[-2], paths.sigmas[-1], paths.states[-1]
    stream = Stream(x, "probe", "directions")
    y = call_checked(exact, "terminal", x.shape[:1], ends)
    z = stream.normal(len(x), sigma.shape[-1]) * y.std() / (sigma.shape[-1] * model.horizon) ** 0.5
    call_checked(exact, "driver", y.shape, t, x, y, z)
    call_checked(exact, "driver", y.shape, paths.times[0], paths.states[0], y, z)
    if isinstance(model, Manufactured):
        _check_time_graph(exact, t, x)

    calls: dict[str, tuple[Any, ...]] = {"terminal": (ends,), "drift": (t, x), "diffusion": (t, x)}
    # A constant Φ gives y and z no spread, and the driver must still be tried on some.
    calls["driver"] = (t, x, y, z) if y.std() > 0 else (t, x, y + x[:, 0], stream.normal(*z.shape))
    own = model._own_calls(*calls["driver"])
    for name, args in own.items():
        call_checked(
            exact,
            name,
            {"drift": x.shape, "jump": x.shape, "diffusion": None}.get(name, y.shape),
            *args,
        )
    for name, when, shape in _event_calls(exact, t, x):
        calls[name] = (when, x)
        call_checked(exact, name, shape, when, x)
    calls |= own
    if defines(model, "exact_step") and not model._coupled:
        h = model.horizon / _PROBE_STEPS
        dw = stream.normal(len(x), sigma.shape[-1] + model.extra_noise, std=h**0.5)
        calls["exact_step"] = (t, x, h, dw)
        call_checked(exact, "exact_step", x.shape, *calls["exact_step"])
    listed = {n for _, times, names in exact._declared_events() if times for n in names.values()}
    timed = frozenset(name for name, args in calls.items() if _reads_time(exact, name, args))
    for name, args in calls.items():
        at_any_time = name in timed and name not in listed
        for when in paths.times[1::3] if at_any_time else [args[0]]:
            check_rows(exact, name, when, *args[1:])
    check_adapted(model, exact, calls)
    # A method that reads t may edit its arguments at times that were not tried.
    harmless = {
        name for name in calls if name not in timed and not _edits(exact, name, calls[name])
    }
    traits = Traits(
        sigma.shape[-1],
        is_diagonal(sigma),
        paths.states[_PROBE_STEPS // 2],
        frozenset(model._user_methods) - harmless,
        timed,
        paths.stiffness,
    )
    equation = equation_of(model, traits, _CPU, torch.float64)
    traits = replace(traits, nonnegative=_is_nonnegative(equation, paths))
    equation = equation_of(model, traits, _CPU, torch.float64)
    far = torch.cat([paths.states[1], ends, ends.mean(0).lerp(ends, 2.0)])
    equation.check(far if equation.events else x)
    timeline = look_along_time(equation, paths.states)
    equation.traits = traits = replace(traits, timeline=timeline)
    if equation.has_exact_step:
        equation.traits = traits = replace(traits, step_extras=check_exact_step(equation))
    described = not traits.step_extras.description  # or b and σ are not the whole of X

    # Moved in every direction, since the paths alone may never vary a coordinate.
    moved = x + 0.1 * stream.normal(*x.shape) * (x.std(0) + 1e-3 * x.abs().mean(0) + 1e-12)
    odd = stream.uniform(*x.shape) < 0.5
    mixed = equation.diffusion(float(t), torch.where(odd, moved, x))
    series = (paths.sigmas, paths.drifts)
    steady = all(bool((value == values[0][:1]).all()) for values in series for value in values)
    converted = [name for name in calls if getattr(exact, name).converts]
    return replace(
        traits,
        additive=all(bool((s == s[:1]).all()) for s in paths.sigmas),
        constant=described and steady and {"drift", "diffusion"}.isdisjoint(timeline.varying),
        proportional=described and _is_proportional(equation, paths),
        separable=traits.diagonal and bool((mixed == sigma)[~odd].all()),
        discontinuous=_discontinuous(equation, paths, calls["driver"][2:4], timed),
        needs_double=_needs_double(equation, ends, y, z),
        converted=tuple(converted),
        fingerprint=fingerprint(equation, torch.cat(paths.states)),
        stiffness=max(traits.stiffness, _stiffness_under_terminal(equation)),
    )


def _event_calls(model: FBSDE, t: Tensor, x: Tensor) -> Iterator[tuple[str, Tensor, torch.Size]]:
    """Each function of the events, a time at which it is read, and the shape of its result."""
    for _, times, methods in model._declared_events():
        for role, name in methods.items():
            when = t.new_tensor(times[-1]) if times else t
            yield name, when, x.shape if role == "move" else x.shape[:1]


def _checked_paths(model: FBSDE) -> _Paths:
    """Not by `Chain`, which takes an equation that is known to be in order."""
    h, dim = model.horizon / _PROBE_STEPS, len(model.x0)
    times = list(
        torch.linspace(0, model.horizon, _PROBE_STEPS + 1, dtype=torch.float64, device=_CPU)
    )
    # A count of paths that differs from d, or a transposed result would pass.
    few = model.x0.repeat(3 if dim != 3 else 5, 1)
    sigma = call_checked(model, "diffusion", None, times[0], few)
    whole_number("the number of Brownian motions", sigma.shape[-1], high=MAX_DIM)
    size = sigma[0].numel()
    require_memory(8 * size * 20 * _PROBE_STEPS, "A full diffusion matrix", "d or q")
    paths = max(11, min(509, 2**17 // size))
    states = [model.x0.repeat(paths + (paths in sigma.shape[1:]), 1)]
    sigmas, drifts, stream = list[Tensor](), list[Tensor](), Stream(model.x0, "probe")
    when = model.x0.new_tensor(0.37 * model.horizon)
    call_checked(model, "drift", few.shape, when, few)
    for name, t, shape in _event_calls(model, when, few):
        call_checked(model, name, shape, t, few)
    events = Schedule(model, model.x0.new_tensor, lambda t, x: x, False)  # no step reads σ
    if not torch.equal(events.behind_walls(0.0, few), few):
        raise InputError(
            f"{type(model).__name__}.x0 lies outside its Wall; start where distance > 0."
        )
    states, jumps = [events.at(0.0, states[0]).x], jumps_of(model)
    if jumps:
        _check_jump(model, when, few)
    stiffness = model.horizon * _fastest_rate(partial(model.drift, when), states[0][:7])
    # Shorter steps under a stiff drift, which would otherwise throw the paths far out.
    substeps = min(max(1, math.ceil(stiffness / _PROBE_STEPS)), _MOST_SUBSTEPS)
    for t, end in itertools.pairwise(times):
        x = states[-1]
        for _ in range(substeps):
            drift = call_checked(model, "drift", x.shape, t, x)
            sigma = call_checked(model, "diffusion", None, t, x)
            if len(drifts) < len(states):
                drifts, sigmas = [*drifts, drift], [*sigmas, sigma]
            dw = stream.normal(len(x), sigma.shape[-1], std=(h / substeps) ** 0.5)
            x = x + h / substeps * drift + push(sigma, dw)
        mean = max(
            jumps.intensity * h, 1 / (2 * _PROBE_STEPS) * bool(jumps.intensity)
        )  # rare ones too
        x = jumps.applied(t, x, jumps.drawn(x[:, :0], mean, stream))
        for now in sorted({float(end), *(s for s in events.times if t < s <= end)}):
            x = events.at(now, x).x
        states.append(x)
    return _Paths(times, states, sigmas, drifts, stiffness)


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


def _stiffness_under_terminal(equation: Equation) -> float:
    """Where X depends on Y and Z, they are those of Φ just before T."""
    if not equation.feeds_back:
        return 0.0
    drift = partial(equation.under(equation.terminal_guess).drift, 0.99 * equation.horizon)
    return equation.horizon * _fastest_rate(drift, typical_states(equation, 7))


def _fastest_rate(drift: RowFunction, x: Tensor) -> float:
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


def _is_proportional(equation: Equation, paths: _Paths) -> bool:
    if equation.feeds_back:
        return False
    ends = paths.states[-1].abs() * equation.start.sign()  # Euler steps may have crossed zero
    jumps = equation.jumps.drawn(ends[:, :0], 1.0, Stream(ends, "probe", "signs"))
    x = torch.cat(
        [equation.jumps.applied(paths.times[1], ends, jumps), ends[:8] / 10, ends[:8] * 10]
    )
    try:
        return is_proportional(equation, [float(t) for t in paths.times[:-1]], [x] * _PROBE_STEPS)
    except Exception:  # such states may be outside the model's domain
        return False


def _is_nonnegative(equation: Equation, paths: _Paths) -> bool:
    """On the states of each time, and on the same ones further from their mean."""
    if not equation.events.optional:
        return False
    horizon, listed = equation.horizon, equation.events.times
    times = sorted(
        [*(horizon * (k + 0.37) / 16 for k in range(16)), *listed[:: 1 + len(listed) // 64]]
    )
    wide = [torch.cat([x.mean(0).lerp(x[:256], s) for s in (1.0, 2.0, 4.0)]) for x in paths.states]
    states = [wide[math.ceil(_PROBE_STEPS * t / horizon)] for t in times]
    return is_nonnegative(equation, times, states)


def _reads_time(model: FBSDE, name: str, args: tuple[Any, ...]) -> bool:
    """Whether a method fails on a t with which nothing can be done."""
    if args[0].ndim:
        return False
    try:
        getattr(model, name)(_NoTime(), *args[1:])
    except Exception:
        return True
    return False


class _NoTime:
    def __eq__(self, other: object = None) -> bool:
        raise TypeError

    __bool__ = __hash__ = __eq__


def _edits(model: FBSDE, name: str, args: tuple[Any, ...]) -> bool:
    method: Guarded = getattr(model, name)
    if method.edits or method.converts:
        return True
    # An edit through NumPy shows in the values alone.
    copies = [arg.clone() if isinstance(arg, Tensor) else arg for arg in args]
    method.method(*copies)
    return not all(torch.equal(a, b) for a, b in zip(args, copies, strict=True) if a is not b)


def _discontinuous(
    equation: Equation, paths: _Paths, y_and_z: tuple[Tensor, ...], timed: frozenset[str]
) -> tuple[str, ...]:
    """The methods that are discontinuous in x."""
    count = max(4, min(len(paths.states[0]), 2**14 // equation.sigma_size))
    y, z = (value[:count].repeat_interleave(CELLS + 1, 0) for value in y_and_z)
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
    if equation.jumps:
        marks = equation.jumps.drawn(x[:, :0], 2.0, Stream(x, "probe", "jumps"))
        marks = marks.repeat_interleave(CELLS + 1, 0)
        times = paths.times[1::3] if "jump" in timed else paths.times[:1]
        landed = (partial(equation.jumps.applied, t, jumps=marks) for t in times)
        found += ["jump"] * any(is_discontinuous(one, x) for one in landed)
    return tuple(found)


def _needs_double(equation: Equation, x: Tensor, y: Tensor, z: Tensor) -> bool:
    for value in (x, y[:, None]):
        spread, size = value.std(0), value.abs().mean(0)
        faint = (spread > 1e-12 * size) & (spread < 1e-3 * size)
        if (faint | (size > 1e12) | ((size > 0) & (size < 1e-12))).any():
            return True
    single, x = equation.to(torch.float32), x.float()
    try:
        results = [single.drift(0, x), single.diffusion(0, x), single.terminal(x)]
        results.append(single.driver(0, x, y.float(), z.float()))
        names = [*COEFFICIENTS, "terminal"]
        for name, when, _ in _event_calls(single.model, single.time(0.0), x):
            getattr(single.model, name)(when, x)
            names.append(name)
    except RuntimeError:
        return True
    has_doubles = any(getattr(single.model, name).converts for name in names)
    return has_doubles or not all(result.isfinite().all() for result in results)


def _check_time_graph(model: FBSDE, t: Tensor, x: Tensor) -> None:
    name = type(model).__name__
    require_gradient(f"{name}.solution", "x", lambda x: model.solution(t, x), x)
    require_gradient(f"{name}.solution", "t", lambda t: model.solution(t, x), t)
