"""The check that a method is a function of each row by itself."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bsde_torch.checks.calls import NO_RANDOM_NUMBERS, states_among
from bsde_torch.core.calculus import mean_size
from bsde_torch.core.errors import InputError
from bsde_torch.problem.base import FBSDE, conform

# Relative changes that count. A batch of another shape may be rounded otherwise, in float32 too.
_SAME_SHAPE, _OTHER_SHAPE = 1e-6, 1e-4
_STRETCH = 5.0  # a payoff may be flat on all typical states


def check_rows(model: FBSDE, method: str, *args: Any) -> None:
    """Refuse a method that answers differently when asked twice, or whose rows interact."""
    label = f"{type(model).__name__}.{method}"
    for given in (args, _each(_stretched, args)):
        try:
            _check(label, getattr(model, method), given)
        except InputError:
            raise
        except Exception as error:
            if given is args:  # far states may be outside the model's domain
                raise InputError(
                    f"{label} fails for some numbers of paths ({error}); it must take any number, "
                    "so avoid .squeeze() without an axis and sizes that are fixed."
                ) from error


def _check(label: str, method: Callable[..., Any], args: tuple[Any, ...]) -> None:
    def result(given: tuple[Any, ...]) -> Tensor:
        x = states_among(given)
        return conform(method(*given), x, (len(x),)).reshape(len(x), -1)

    def on(rows: Tensor) -> Tensor:
        return result(_each(lambda arg: arg[rows], args))

    whole = result(args).clone()
    if _differ(result(args), whole, 1e-3 * _SAME_SHAPE):
        raise InputError(
            f"{label} answers differently when asked twice: it draws random numbers or keeps a "
            f"state. {NO_RANDOM_NUMBERS}"
        )
    rows, kept = torch.arange(len(whole), device=whole.device), len(whole) // 2 + 1
    mixed = _differ(on(rows.where(rows < kept, 0))[:kept], whole[:kept], _SAME_SHAPE)
    for chosen in (rows.flip(0), rows[kept:], rows[1:3]):
        mixed |= _differ(on(chosen), whole[chosen], _OTHER_SHAPE, whole)
    if mixed:
        raise InputError(
            f"{label} mixes the rows: its result for one path changes with the other paths. "
            "Reduce over the last axis, as in x.amax(1), z.norm(dim=1) or x.mean(1), and take a "
            "coordinate as x[:, 0]. For a mean over paths, subclass GeneralFBSDE and name `mean`."
        )


def _each(change: Callable[[Tensor], Tensor], args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(change(arg) if isinstance(arg, Tensor) and arg.ndim else arg for arg in args)


def _stretched(rows: Tensor) -> Tensor:
    return rows + (_STRETCH - 1) * (rows - rows.mean(0)) if rows.is_floating_point() else rows


def _differ(found: Tensor, wanted: Tensor, share: float, sizes: Tensor | None = None) -> bool:
    typical = mean_size(wanted if sizes is None else sizes)
    return bool(((found - wanted).abs() > share * (wanted.abs() + typical) + 1e-14).any())
