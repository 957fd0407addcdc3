"""The errors that users see, and the argument checks that raise them."""

import difflib
import math
import numbers
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """A setting, model or file that cannot be used. The message names the remedy."""


class Mismatch(InputError):
    """Parts that are each in order, and do not go together."""


class Unwritten(InputError, NotImplementedError):
    """A method that a subclass has to write, and has not."""


def unwritten(part: object, method: str, arguments: str) -> Unwritten:
    return Unwritten(f"{type(part).__name__} has no `{method}`; write {method}(self, {arguments}).")


class Diverged(RuntimeError):
    """A fit that blew up. `date` is the index k at which it was noticed, where there is one."""

    def __init__(self, message: str, date: int | None = None) -> None:
        super().__init__(message)
        self.date = date


class OutsideFitWarning(UserWarning):
    """A solution was asked for states far from those that it was fitted on."""


class ModelWarning(UserWarning):
    """Something about a model that does not stop the solver, and that its author should know."""


def warn_unused(setting: str, reason: str) -> None:
    warnings.warn(f"{setting} does not apply, since {reason}.", stacklevel=1)


def first_line(error: BaseException, named: bool = True) -> str:
    """Another exception, to be quoted within a sentence."""
    text = str(error).partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {text}" if named else text


def is_quoted_number(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r" *[-+]?[\d.]+([eE][-+]?\d+)? *", value))


def _if_quoted(value: Any) -> str:
    return ", which is text; write it without quotes" if is_quoted_number(value) else ""


def whole_number(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        kind = "a positive integer" if low == 1 else f"an integer of at least {low}"
        raise InputError(f"{name} must be {kind}, got {value!r}{_if_quoted(value)}.")
    if high is not None and int(value) > high:
        raise InputError(f"{name}={value} is above the limit of {high:,}; lower {name}.")
    return int(value)


def real_number(
    name: str, value: Any, *, above: float | None = None, at_least: float | None = None
) -> float:
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, got {value!r}{_if_quoted(value)}.")
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, got {value!r}.")
    if at_least is not None and number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, got {value!r}.")
    return number


def as_list(value: Any) -> list[Any]:
    """A setting that may be one value, or a sequence, array or tensor of them."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    options = sorted(known)
    nearest = difflib.get_close_matches(str(name), options, n=1, cutoff=0.5)
    advice = f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(options)}."
    return InputError(f"Unknown {kind} '{name}'. {advice}")
