"""b, σ and f at all dates at once, from a model that takes one time at a call."""

import copy
import threading
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bsde_torch.adapter.copies import placed
from bsde_torch.core.calculus import leaf
from bsde_torch.core.errors import InputError
from bsde_torch.equation.base import Equation

_warning_filters = threading.Lock()  # they are global, and solves may run on threads


class OverDates:
    """Calls a method of an equation at each of some times, with the dates on the first axis.

    One call under `torch.vmap` is several times as fast as a call for each date. It is tried
    once for each method, and not used for one that branches on t or leaves PyTorch.
    """

    def __init__(self, equation: Equation, clocks: Sequence[float], vectorise: bool) -> None:
        self.equation, self.clocks = equation, clocks
        self._bare = _bare(equation) if vectorise else None
        self._times = equation.x0.new_tensor(clocks)
        self._vectorises: dict[str, bool] = {}

    def __call__(self, name: str, *rows: Tensor) -> Tensor:
        if self._bare and name not in self._vectorises:
            self._vectorises[name] = self._agree(name, *(row.detach() for row in rows))
        if not self._vectorises.get(name):
            return self._one_by_one(name, *rows)
        value = self._at_once(name, *rows)
        # The guards of single calls note where a NaN arose. On a GPU, looking would cost a wait.
        if not self.equation.large_chunks and value.detach().sum().isnan():
            return self._one_by_one(name, *rows)
        return value

    def _at_once(self, name: str, *rows: Tensor) -> Tensor:
        copies = (row.clone() for row in (self._times, *rows))  # the model may edit them
        return torch.vmap(getattr(self._bare, name))(*copies)

    def _one_by_one(self, name: str, *rows: Tensor) -> Tensor:
        arguments = zip(self.clocks, *(row.unbind() for row in rows), strict=True)
        return torch.stack([getattr(self.equation, name)(*one) for one in arguments])

    def _agree(self, name: str, x: Tensor, *others: Tensor) -> bool:
        expected = self._one_by_one(name, x, *others)
        try:
            with _warning_filters, warnings.catch_warnings(action="error"):
                leaves = [leaf(row) for row in others]
                found = self._at_once(name, x, *leaves)
                if leaves and found.requires_grad:
                    torch.autograd.grad(found.sum(), leaves, allow_unused=True)
        except Exception:  # the model's own code, which may object in any way
            return False
        rounding = torch.finfo(expected.dtype).eps ** 0.5 * expected.abs().max()
        return found.shape == expected.shape and bool((found - expected).abs().max() <= rounding)


def _bare(equation: Equation) -> Equation:
    """The equation with times as tensors, and without its guards, which look at the values."""
    twin: Any = copy.copy(equation)
    twin.model = placed(equation.original, equation.x0.device, equation.x0.dtype)
    twin.time = lambda t: t
    return twin


class Coefficients:
    """The equation at states `x`, (N, batch, d), one for each step, at the times `t`, (N,)."""

    def __init__(self, over_dates: OverDates, t: Tensor, x: Tensor) -> None:
        self._over_dates, self.t, self.x = over_dates, t, x

    @cached_property
    def drift(self) -> Tensor:
        """b, of shape (N, batch, d)."""
        return self._over_dates("drift", self.x)

    @cached_property
    def diffusion(self) -> Tensor:
        """σ, of shape (N, batch, d) if it is diagonal and (N, batch, d, q) otherwise."""
        return self._over_dates("diffusion", self.x)

    def driver(self, y: Tensor, z: Tensor) -> Tensor:
        """f, of shape (N, batch), for y of shape (N, batch) and z of shape (N, batch, q)."""
        rows, width = self.x.shape[:2], self._over_dates.equation.z_dim
        jumps = self._over_dates.equation.jumps
        advice = "add the jump term with paths.with_jump_term(network, y, z)" if jumps else ""
        require_shape("paths.driver: y", y, "(N, batch)", rows, "leave out date N with y[:-1]")
        require_shape("paths.driver: z", z, "(N, batch, q)", (*rows, width), advice)
        return self._over_dates("driver", self.x, y, z)

    def z_from_gradient(self, gradient: Tensor) -> Tensor:
        """σ*∇u, of shape (N, batch, q), for ∇u of shape (N, batch, d)."""
        require_shape("paths.z_from_gradient: ∇u", gradient, "(N, batch, d)", self.x.shape)
        return self._over_dates("z_from_gradient", self.x, gradient)


def require_shape(
    label: str, value: object, letters: str, shape: Sequence[int], advice: str = ""
) -> None:
    if not isinstance(value, Tensor) or value.shape != tuple(shape):
        came = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            f"{label} must have shape {letters} = {tuple(shape)}, got {came}"
            f"{advice and '; '}{advice}."
        )
