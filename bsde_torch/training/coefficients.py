"""b, σ and f at all dates at once, from a model that takes one time at a call."""

import copy
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from bsde_torch.adapter.copies import placed
from bsde_torch.adapter.guarded import looks_for_nan
from bsde_torch.adapter.many_times import ManyTimes
from bsde_torch.core.calculus import leaf
from bsde_torch.core.errors import InputError, real_number
from bsde_torch.equation.base import Equation


class OverDates:
    """Calls a method of an equation at each of some times, with the dates on the first axis."""

    def __init__(self, equation: Equation, clocks: Sequence[float], vectorise: bool) -> None:
        self.equation, self.clocks = equation, clocks
        self._bare = _bare(equation) if vectorise else None
        self._times = equation.x0.new_tensor(clocks)
        self._many: dict[str, ManyTimes] = {}

    def at(self, clocks: Sequence[float]) -> "OverDates":
        """At other times, with what has been learnt of the model's methods."""
        twin = copy.copy(self)
        twin.clocks, twin._times = clocks, self.equation.x0.new_tensor(clocks)
        return twin

    def __call__(self, name: str, x: Tensor, *others: Tensor) -> Tensor:
        if self._bare and name not in self._many:
            self._many[name] = ManyTimes()
            self(name, x.detach(), *(leaf(row.detach()) for row in others))  # tries autograd too
        rows, at_dates = [x, *others], getattr(self.equation, name)
        by_date = cache(lambda: [row.unbind() for row in rows])

        def single(k: int) -> Tensor:
            return at_dates(self.clocks[k], *(row[k] for row in by_date()))

        def on_copies(*args: Tensor) -> Tensor:
            return getattr(self._bare, name)(*(arg.clone() for arg in args))  # it may edit them

        if self._bare:
            value = self._many[name].stacked(on_copies, single, self._times, rows)
            # The guards of single calls note where a NaN arose.
            if not looks_for_nan(x.device) or not value.detach().sum().isnan():
                return value
        return torch.stack([single(k) for k in range(len(self.clocks))])


def _bare(equation: Equation) -> Equation:
    """The equation with times as tensors, and without its guards, which look at the values."""
    twin: Any = copy.copy(equation)
    twin.model = placed(equation.original, equation.x0.device, equation.x0.dtype)
    twin.time = torch.as_tensor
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


class AtAnyState:
    """The equation for a number t and x of shape (rows, d), without the model's answer."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self.x0, self.horizon = equation, equation.x0.clone(), equation.horizon

    def drift(self, t: float | Tensor, x: Tensor) -> Tensor:
        return self._equation.drift(*self.checked("equation.drift", t, x))

    def diffusion(self, t: float | Tensor, x: Tensor) -> Tensor:
        return self._equation.diffusion(*self.checked("equation.diffusion", t, x))

    def driver(self, t: float | Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        t, x = self.checked("equation.driver", t, x)
        require_shape("paths.equation.driver: y", y, "(rows,)", x.shape[:1])
        require_shape("paths.equation.driver: z", z, "(rows, q)", (len(x), self._equation.z_dim))
        return self._equation.driver(t, x, y, z)

    def terminal(self, x: Tensor) -> Tensor:
        return self._equation.terminal(self.checked("equation.terminal", 0.0, x)[1])

    def checked(self, name: str, t: float | Tensor, x: Tensor) -> tuple[float, Tensor]:
        if isinstance(t, Tensor) and t.numel() != 1:
            raise InputError(f"paths.{name}: t must be one number, got shape {tuple(t.shape)}.")
        rows = x.shape[:-1].numel() if isinstance(x, Tensor) else 1
        require_shape(f"paths.{name}: x", x, "(rows, d)", (rows, len(self.x0)))
        return real_number(f"paths.{name}: t", t), x


def require_shape(
    label: str, value: object, letters: str, shape: Sequence[int], advice: str = ""
) -> None:
    if not isinstance(value, Tensor) or value.shape != tuple(shape):
        came = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            f"{label} must have shape {letters} = {tuple(shape)}, got {came}"
            f"{advice and '; '}{advice}."
        )
