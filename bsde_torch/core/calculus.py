"""Derivatives of row-wise functions, whatever the caller's autograd mode."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from bsde_torch.core import limits
from bsde_torch.core.errors import InputError, first_line
from bsde_torch.core.random import Stream

RowFunction = Callable[[Tensor], Tensor]

_AGREEMENT = 0.02  # of autograd with a finite difference, which has an error of its own
_MOST_ON_KINKS = 0.25  # the share of states that may disagree, for lying on a kink or discontinuity


@contextmanager
def autograd_on() -> Iterator[None]:
    """Undo a caller's `no_grad` or `inference_mode`. Also a decorator."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def leaf(x: Tensor) -> Tensor:
    """A copy of x to differentiate against."""
    return (x.clone() if x.is_inference() else x.detach()).requires_grad_()


def grad_of_sum(value: Tensor, x: Tensor, *, keep_graph: bool = False) -> Tensor:
    """∂ Σvalue / ∂x, which is zero where the value does not depend on x."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=keep_graph, allow_unused=True)
    return torch.zeros_like(x) if slope is None else slope


def leaves_behind(value: Tensor) -> list[Tensor]:
    """The leaves of the graph behind a tensor."""
    seen: set[Any] = set()
    waiting: list[Any] = [value.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def value_and_gradient(function: RowFunction, x: Tensor) -> tuple[Tensor, Tensor]:
    with autograd_on():
        x = leaf(x)
        value = function(x)
        return value.detach(), grad_of_sum(value, x)


def slopes(
    function: Callable[[Tensor, Tensor], Tensor], y: Tensor, z: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A row-wise function of two arguments, and its derivatives in each."""
    y, z = leaf(y), leaf(z)
    value = function(y, z)
    if not value.requires_grad:
        return value, torch.zeros_like(y), torch.zeros_like(z)
    by_y, by_z = torch.autograd.grad(value.sum(), (y, z), materialize_grads=True)
    return value.detach(), finite(by_y), finite(by_z)


def linearise(function: RowFunction, x: Tensor) -> tuple[Tensor, RowFunction]:
    """The value at x, and the map from a direction v to the derivative along v."""
    with autograd_on():
        x = leaf(x)
        value = function(x)
        cotangent = leaf(torch.zeros_like(value))
        pulled_back = grad_of_sum(value * cotangent, x, keep_graph=True)

    def along(direction: Tensor) -> Tensor:
        if not pulled_back.requires_grad:
            return torch.zeros_like(value)
        with autograd_on():
            (slope,) = torch.autograd.grad(
                (pulled_back * direction).sum(), cotangent, retain_graph=True, allow_unused=True
            )
        return torch.zeros_like(value) if slope is None else finite(slope)

    return value.detach(), along


def require_gradient(
    label: str, argument: str, function: Callable[..., Tensor], at: Tensor
) -> None:
    """Refuse a function whose autograd derivative is not its finite-difference one."""
    scale = at.std(0) + 1e-3 * at.abs().mean(0) if at.ndim else at
    direction = Stream(at, "probe", label).normal(*at.shape) * scale
    step = 1e-3 if at.dtype == torch.float32 else 1e-5
    differences = (function(at + step * direction) - function(at - step * direction)) / (2 * step)
    try:
        value, along = linearise(function, at)
        slope, came = along(direction), "a derivative that differs from finite differences"
    except RuntimeError as error:
        came = first_line(error, named=False)
    else:
        rounding = 100 * torch.finfo(at.dtype).eps / step * value.abs()
        changes = differences.abs() > rounding
        wrong = (slope - differences).abs() > _AGREEMENT * differences.abs() + rounding
        if wrong.sum() <= max(2, _MOST_ON_KINKS * int(changes.sum())):
            return
    raise InputError(
        f"{label} cuts the autograd graph: its gradient in {argument} is needed here, and "
        f"autograd gave: {came}. Write it with torch operations, without .detach(), .item(), "
        "float(), math or NumPy."
    )


def attached(value: Tensor, gradient: Tensor, x: Tensor) -> Tensor:
    """The value, with a graph that gives it this gradient in x."""
    return value + dot(gradient, x - x.detach()) if x.requires_grad else value


def finite(slope: Tensor) -> Tensor:
    """A derivative with zero where it does not exist, as for a square root at 0."""
    clean = not limits.pays_by_operation(slope.device) and math.isfinite(slope.detach().sum())
    return slope if clean else slope.nan_to_num(0.0, 0.0, 0.0)


def rms(value: Tensor) -> float:
    return float(value.detach().square().mean().sqrt())


def mean_size(value: Tensor) -> float:
    """The mean absolute entry, in which one that is not finite counts as zero."""
    return float(value.detach().nan_to_num(0.0, 0.0, 0.0).abs().mean())


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)


def joined(pieces: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    """The pieces' first tensors joined by rows, then their second, and so on."""
    return [
        torch.cat(column) if len(column) > 1 else column[0] for column in zip(*pieces, strict=True)
    ]
