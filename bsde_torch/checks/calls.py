"""Calling a user's method, and saying what is wrong with its result."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import InputError, first_line
from bsde_torch.problem.base import FBSDE, conform

#: By the name of a method, arguments on which it has been tried.
Calls = dict[str, tuple[Any, ...]]

_PAIR = (
    "torch.max(x, 1) and its like return the pair (values, indices); use x.amax(1) or x.amin(1), "
    "or take .values"
)
# By a phrase of the exception.
_REMEDIES = {
    "return_types": _PAIR,
    "Boolean value of Tensor": "`if`, `and`, max() and min() take one number, and there is one "
    "for each path; use torch.where, &, torch.maximum or .clamp",
    "converted to": "math and float() take one number, and there is one for each path; use "
    "torch.exp, torch.sqrt and so on",
    "numpy": "use torch operations, not NumPy's",
    "positional argument": "check its list of arguments",
}
NO_RANDOM_NUMBERS = (
    "All noise must come through diffusion: add a coordinate to X for it, draw constants once in "
    "__init__, and put a network with dropout in eval() mode."
)


def states_among(args: tuple[Any, ...]) -> Tensor:
    return next(arg for arg in args if isinstance(arg, Tensor) and arg.ndim == 2)


def call_checked(model: FBSDE, method: str, shape: tuple[int, ...] | None, *args: Any) -> Tensor:
    """Call a model's method, and explain any result that is not a finite tensor of `shape`."""
    label, x = f"{type(model).__name__}.{method}", states_among(args)
    try:
        with OwnDraws("probe") as draws:
            value = getattr(model, method)(*args)
    except NotImplementedError:
        raise InputError(f"{label} is missing; write that method, or those it calls.") from None
    except InputError:
        raise
    except Exception as error:
        shapes = f"t is 0-d, x has shape (paths, {x.shape[1]}), and all are float tensors"
        remedy = next((text for key, text in _REMEDIES.items() if key in str(error)), shapes)
        raise InputError(f"{label} raised {first_line(error)}; {remedy}.") from error
    if draws.drawn_by:
        raise InputError(f"{label} draws random numbers ({draws.drawn_by}). {NO_RANDOM_NUMBERS}")
    if not isinstance(value, Tensor | numbers.Real):
        raise InputError(f"{label} must return a torch.Tensor, got {_not_a_tensor(value)}.")
    value = conform(value, x, shape or x.shape)
    for event, _, methods in model._declared_events():
        value = event.bounded(value) if method in methods.values() else value
    _check_shape(label, value, shape, x)
    bad = ~value.reshape(len(x), -1).isfinite().all(1)
    if bad.any():
        cause = _not_finite(model, method, args, bad)
        raise InputError(f"{label} must return finite numbers, got NaN or infinity {cause}.")
    return value


def _not_a_tensor(value: Any) -> str:
    kind = f"{type(value).__module__}.{type(value).__name__}".removeprefix("builtins.")
    if value is None:
        return "None; it lacks a `return`"
    if kind.startswith("torch.return_types"):
        return f"{kind}: {_PAIR}"
    if isinstance(value, np.ndarray):
        return f"{kind}; return the result of torch operations, not NumPy's"
    if isinstance(value, list | tuple):
        return f"a {kind}; join columns with torch.stack(columns, 1), or drop a stray comma"
    return kind


def _not_finite(model: FBSDE, method: str, args: tuple[Any, ...], bad: Tensor) -> str:
    """Which argument is to blame: the one whose change alone mends the result."""
    function, names = getattr(model, method), model._arguments(method)

    def mended(index: int, value: Tensor) -> bool:
        result = torch.as_tensor(function(*args[:index], value, *args[index + 1 :]))
        return bool(result.isfinite().all())

    for index, (name, arg) in enumerate(zip(names, args, strict=False)):
        if name in ("y", "z") and method not in ("exact_step", "jump"):
            size = arg.abs() + 1e-3 * (float(arg.abs().mean()) or 1.0)
            for sign, which, bound in ((1, "negative or zero", "min"), (-1, "positive", "max")):
                if mended(index, sign * size):
                    return (
                        f"for {which} {name}. A fitted {name} can take either sign: clamp it, as "
                        f"in {name}.clamp({bound}={sign * 1e-8:g})"
                    )
        if name == "t" and mended(index, arg + 1e-3 * model.horizon):
            return f"at t = {float(arg):g}; clamp what is divided by there"
    where = ", ".join(f"{v:.3g}" for v in states_among(args)[bad][0, :4].tolist())
    return (
        f"at x = [{where}]. Euler steps can leave the domain: clamp the argument of a root or "
        "logarithm, as in x.clamp(min=0).sqrt()"
    )


def _check_shape(label: str, value: Tensor, shape: tuple[int, ...] | None, x: Tensor) -> None:
    def show(sizes: tuple[int, ...]) -> str:
        return str(tuple("paths" if n == len(x) else n for n in sizes)).replace("'", "")

    if shape is None:
        if value.shape[:2] == x.shape and value.ndim <= 3:
            return
        wanted = f"{show(x.shape)} if diagonal, or (paths, {x.shape[1]}, q)"
    elif value.shape == shape:
        return
    else:
        wanted = show(shape)
    if shape is not None and len(shape) == 1 and value.ndim > 1:
        remedy = "use x[:, 0], z[:, 0] or .sum(-1) to drop the last axis"
    else:
        remedy = "give one row for each path, with [:, None] or .expand(len(x), ...)"
    raise InputError(f"{label} must return shape {wanted}, got {show(value.shape)}; {remedy}.")
