"""One backward step: the successors of some states, and expectations over them."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from bsde_torch.core.calculus import value_and_gradient
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.problem.base import FrozenDriver
from bsde_torch.schemes.functions import Field, Terminal
from bsde_torch.schemes.targets import Successors


class Step:
    """From time `t` and states `x` (paths, d), over a length `h`.

    Values at the successors have shape (successors, paths), like `y_next`. Everything is
    computed when first asked for.
    """

    def __init__(
        self,
        chain: Chain,
        place: Place,
        x: Tensor,
        following: Field,
        successors: Successors,
        smooth: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        equation, grid, (k, share) = chain.equation, chain.grid, place
        self.equation, self.x, self.h = equation, x, (1 - share) * grid.widths[k]
        self.t, self.t_next = grid.clock(k, share), grid.clock(k, 1.0)
        self.successors, self._following, self._smooth = successors, following, smooth
        self._move = chain.forward(equation, self.t, x, self.h)
        self._noise = successors.noise * math.sqrt(self.h)
        jumps = isinstance(following, Terminal) and equation.traits.terminal_jumps
        self._pathwise = successors.kind == "antithetic" and not jumps

    @property
    def dw(self) -> Tensor:
        """ΔW, of shape (successors, paths or 1, q)."""
        return self._noise[..., : self.equation.noise_dim]

    @cached_property
    def x_next(self) -> Tensor:
        return self._move(self._noise)

    @cached_property
    def y_next(self) -> Tensor:
        if self._pathwise:
            return self._next_with_gradient[0]
        return self._following.value(self.x_next.flatten(0, 1)).reshape(-1, len(self.x))

    @property
    def gradient_next(self) -> Tensor:
        """∇Y_{k+1} at the successors."""
        return self._next_with_gradient[1]

    @cached_property
    def _next_with_gradient(self) -> tuple[Tensor, Tensor]:
        value, gradient = self._following.value_and_gradient(self.x_next.flatten(0, 1))
        return value.reshape(-1, len(self.x)), gradient.reshape(self.x_next.shape)

    @cached_property
    def z(self) -> Tensor:
        """E_k[Y_{k+1} ΔW]/h, of shape (paths, q)."""
        if self._pathwise:
            # Gaussian integration by parts: the same mean, with no 1/h in the variance.
            noise = self._noise.expand(-1, len(self.x), -1)
            slope = value_and_gradient(lambda dw: self._move(dw) * self.gradient_next, noise)[1]
            return self.mean(slope[..., : self.equation.noise_dim])
        y = self.y_next
        if self.successors.kind != "plain":
            y = y - self.mean(y)
        return self.expect(y[..., None] * self.dw) / self.h

    @cached_property
    def driver(self) -> FrozenDriver:
        """f(t, x, y, z) as a function of y and z. y may have a row for each successor."""
        return self.equation.driver_at(self.t, self.x)

    @cached_property
    def z_next(self) -> Tensor:
        """σ*∇Y_{k+1} at the successors."""
        x, gradient = self.x_next.flatten(0, 1), self.gradient_next.flatten(0, 1)
        return self.equation.z_from_gradient(self.t_next, x, gradient).unflatten(
            0, (-1, len(self.x))
        )

    @cached_property
    def driver_next(self) -> Tensor:
        """f at the next date and the successors, with `z_next` for Z."""
        x, z, y = self.x_next.flatten(0, 1), self.z_next.flatten(0, 1), self.y_next
        return self.equation.driver(self.t_next, x, y.flatten(), z).reshape(y.shape)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the successors: an unbiased sample of E_k[values]."""
        return torch.tensordot(self.successors.weights, values, 1)

    def expect(self, values: Tensor) -> Tensor:
        """E_k[values], to go inside the driver: with one successor, its noise is regressed out."""
        mean = self.mean(values)
        return mean if self._smooth is None else self._smooth(mean)
