"""One look at a model before any training: refuse what is wrong, and note its structure."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bsde_torch import policy
from bsde_torch.adapter.copies import snapshot
from bsde_torch.adapter.extrapolation import IN_THE_CHECKS, tolerating
from bsde_torch.adapter.guarded import GIVING_STATES, Guarded, check_adapted, guarded
from bsde_torch.checks.calls import Calls, call_checked
from bsde_torch.checks.exact_steps import check_exact_step
from bsde_torch.checks.findings import needs_double, with_structure
from bsde_torch.checks.fingerprint import fingerprint
from bsde_torch.checks.rows import check_rows
from bsde_torch.checks.timeline import look_along_time
from bsde_torch.checks.trial_paths import PROBE_STEPS, TrialPaths, trial_paths
from bsde_torch.core.devices import checked_device, has_double, own_numerics
from bsde_torch.core.errors import InputError, ModelWarning, real_number, unknown
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.coupled import equation_of
from bsde_torch.equation.events import events_of
from bsde_torch.equation.gradients import require_gradient
from bsde_torch.equation.jumps import jumps_of
from bsde_torch.equation.traits import Traits
from bsde_torch.problem.base import FBSDE, HYPOTHESES, defines, ignored_edit_of_events
from bsde_torch.problem.manufactured import Manufactured
from bsde_torch.problem.sigma import is_diagonal

_CPU = torch.device("cpu")


@own_numerics()
def prepare(
    model: FBSDE,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    starts: Tensor | None = None,
) -> Equation:
    """Probe the model, and place it. The dtype defaults to float64 in low dimension.

    `starts` are further states from which the probe's paths are to start, in float64 on the CPU.
    """
    check_model(model)
    if edit := ignored_edit_of_events(model):
        advice = "That has no effect; make a new model, with the events as `events=`."
        warnings.warn(f"{type(model).__name__}: {edit}. {advice}", ModelWarning, stacklevel=5)
    device = model.x0.device if device is None else checked_device(device)
    if dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}.")
    if dtype == torch.float64 and not has_double(device):
        raise InputError("MPS has no float64; use float32 (trainer.precision=32-true), or the CPU.")
    model, starts = snapshot(model)._as_plain(starts)  # so that no later edit reaches a solution
    traits = _probe(model, starts)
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


def check_model(model: FBSDE) -> None:
    if not isinstance(model, FBSDE):
        raise InputError(f"The model must be an instance of an FBSDE subclass, got {model!r}.")
    if not hasattr(model, "horizon") or not hasattr(model, "x0"):
        raise InputError(f"{type(model).__name__} must call super().__init__(x0=..., horizon=...).")
    real_number("horizon", model.horizon, above=0)
    if model.hypotheses is not None and model.hypotheses not in HYPOTHESES:
        raise unknown("value of `hypotheses`", model.hypotheses, HYPOTHESES)
    jumps_of(model), events_of(model)  # for their checks, since the model may have been edited


@tolerating(IN_THE_CHECKS)
def _probe(model: FBSDE, starts: Tensor | None) -> Traits:
    exact = guarded(model, _CPU, torch.float64, model._user_methods)
    if model._coupled:  # its b and σ are tried at y = Φ
        call_checked(exact, "terminal", (7,), exact.x0.repeat(7, 1))
    paths, stream = trial_paths(exact, starts), Stream(exact.x0, "probe", "directions")
    sigma, ends = paths.sigmas[-1], paths.states[-1]
    y = call_checked(exact, "terminal", ends.shape[:1], ends)
    z = stream.normal(len(y), sigma.shape[-1]) * y.std() / (sigma.shape[-1] * model.horizon) ** 0.5
    calls = _checked_calls(model, exact, paths, y, z, stream)
    timed = frozenset(name for name, args in calls.items() if _reads_time(exact, name, args))
    listed = set(events_of(exact).listed)
    for name, args in calls.items():
        for when in paths.times[1::3] if name in timed - listed else [args[0]]:
            check_rows(exact, name, when, *args[1:])
    check_adapted(model, exact, calls)
    # A method that reads t may edit its arguments at times that were not tried.
    harmless = {n for n in calls if n not in timed and not _edits(exact, n, calls[n])}
    copying, typical = frozenset(model._user_methods) - harmless, paths.states[PROBE_STEPS // 2]
    traits = Traits(sigma.shape[-1], is_diagonal(sigma), typical, copying, timed, paths.stiffness)
    equation = _checked_equation(model, traits, paths)
    return replace(
        with_structure(equation, paths, calls, stream),
        needs_double=needs_double(equation, ends, y, z),
        converted=tuple(name for name in calls if getattr(exact, name).converts),
        fingerprint=fingerprint(equation, torch.cat(paths.states)),
    )


def _checked_calls(
    model: FBSDE, exact: FBSDE, paths: TrialPaths, y: Tensor, z: Tensor, stream: Stream
) -> Calls:
    """Try each method of `exact`, the guarded copy of the model, and return their arguments."""
    t, x, ends = paths.times[-2], paths.states[-2], paths.states[-1]
    call_checked(exact, "driver", y.shape, t, x, y, z)
    call_checked(exact, "driver", y.shape, paths.times[0], paths.states[0], y, z)
    if isinstance(model, Manufactured):
        label = f"{type(model).__name__}.solution"
        require_gradient(label, "x", lambda x: exact.solution(t, x), x)
        require_gradient(label, "t", lambda t: exact.solution(t, x), t)
    calls: Calls = {"terminal": (ends,), "drift": (t, x), "diffusion": (t, x)}
    # A constant Φ gives y and z no spread, and the driver must still be tried on some.
    calls["driver"] = (t, x, y, z) if y.std() > 0 else (t, x, y + x[:, 0], stream.normal(*z.shape))
    own = model._own_calls(*calls["driver"])
    shapes = dict.fromkeys(GIVING_STATES, x.shape) | {"diffusion": None}
    for name, args in own.items():
        call_checked(exact, name, shapes.get(name, y.shape), *args)
    for name, when, shape in events_of(exact).calls(t, x):
        calls[name] = (when, x)
        call_checked(exact, name, shape, when, x)
    calls |= own
    if defines(model, "exact_step") and not model._coupled:
        h = model.horizon / PROBE_STEPS
        dw = stream.normal(len(x), z.shape[1] + model.extra_noise, std=h**0.5)
        calls["exact_step"] = (t, x, h, dw)
        call_checked(exact, "exact_step", x.shape, *calls["exact_step"])
    return calls


def _checked_equation(model: FBSDE, traits: Traits, paths: TrialPaths) -> Equation:
    """With the traits that its events, its course in time and its exact step show."""
    equation = equation_of(model, traits, _CPU, torch.float64)
    nonnegative = equation.events.pays_nothing_negative(equation, paths.states)
    traits = replace(traits, nonnegative=nonnegative)
    equation = equation_of(model, traits, _CPU, torch.float64)
    equation.check(paths.states[-2])
    equation.events.check(paths.states)
    # On a copy, since far out the model may give a NaN that is to blame for nothing.
    far, ends = equation.with_traits(traits), paths.states[-1]
    superlinear = paths.superlinear and not model._coupled
    traits = replace(traits, thin=far.events.thin_feature(ends), superlinear=superlinear)
    equation.traits = replace(traits, timeline=look_along_time(equation, paths.states))
    if equation.has_exact_step:
        equation.traits = replace(equation.traits, step_extras=check_exact_step(equation))
    return equation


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
