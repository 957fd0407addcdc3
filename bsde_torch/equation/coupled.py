"""Equations whose X depends on Y and Z.

A step takes them from the next date's fit at the same state, so that no step is implicit.
"""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, finite, slopes
from bsde_torch.core.errors import InputError
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.equation.gradients import require_gradient, require_terminal_gradient
from bsde_torch.equation.traits import Traits
from bsde_torch.problem.base import FBSDE, FrozenDriver, conform, defines
from bsde_torch.problem.sigma import noise_for, pull, push


class Coupled(Equation):
    """Until it is told Y and Z, it takes Φ and 0 for them."""

    feeds_back = True
    _guess: Guess | None = None
    _given: tuple[Tensor, Tensor] | None = None
    _last: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.traits = replace(self.traits, additive=False, constant=False, separable=False)

    def under(self, guess: Guess) -> Equation:
        twin = copy.copy(self)
        twin._guess, twin._last = guess, None
        return twin

    def given(self, y: Tensor, z: Tensor) -> Equation:
        twin = copy.copy(self)
        twin._given = y, z
        return twin

    def _guessed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._guess is None:
            return self.terminal(x), torch.zeros_like(x)
        if self._last is None or self._last[0] is not x:
            self._last = x, *self._guess(x)
        return self._last[1:]

    def _values(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._given:
            return self._given
        y, gradient = self._guessed(x)
        return y, self.z_from_gradient(t, x, gradient, y)

    def _b(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        model: Any = self.model
        return conform(model.drift(self.time(t), x, y, z), x, x.shape)

    def _sigma(self, t: float, x: Tensor, y: Tensor) -> Tensor:
        model: Any = self.model
        return conform(model.diffusion(self.time(t), x, y), x, x.shape)

    def drift(self, t: float, x: Tensor) -> Tensor:
        return self._b(t, x, *self._values(t, x))

    def diffusion(self, t: float, x: Tensor) -> Tensor:
        return self._sigma(t, x, (self._given or self._guessed(x))[0])

    def z_from_gradient(
        self, t: float, x: Tensor, gradient: Tensor, y: Tensor | None = None
    ) -> Tensor:
        return pull(self.diffusion(t, x) if y is None else self._sigma(t, x, y), gradient)

    def feedback(self, t: float, x: Tensor, h: float, dw: Tensor, x_next: Tensor) -> Tensor | float:
        assert self._guess is not None
        gradient = self._guessed(x)[1].detach()
        bend = self._guess(x_next)[1].detach() - gradient

        def change(y: Tensor, z: Tensor) -> Tensor:
            return h * dot(gradient, self._b(t, x, y, z)) + dot(
                bend, push(self._sigma(t, x, y), dw)
            )

        _, by_y, by_z = slopes(change, *self._values(t, x))
        return by_y + dot(by_z, dw) / h

    def hamiltonian(self, t: float, x: Tensor) -> FrozenDriver:
        driver, z_now = self.driver_at(t, x), self._values(t, x)[1]
        drift, sigma, gradient = self.drift(t, x), self.diffusion(t, x), self._guessed(x)[1]

        def with_drift(y: Tensor, z: Tensor) -> Tensor:
            # ∇u moves with z.
            change = self._b(t, x, y, z) - drift
            return driver(y, z) + dot(change, gradient) + dot(noise_for(sigma, change), z - z_now)

        return with_drift

    def check(self, x: Tensor) -> None:
        if defines(self.original, "exact_step"):
            raise InputError(
                f"{self.name}.exact_step does not get Y and Z, on which X depends; remove it "
                "with `exact_step = None`."
            )
        require_terminal_gradient(self)
        t, (y, gradient) = 0.37 * self.horizon, self.terminal_guess(x)
        z = finite(self.z_from_gradient(t, x, gradient, y))
        require_gradient(f"{self.name}.drift", "y", lambda y: self._b(t, x, y, z), y)
        require_gradient(f"{self.name}.drift", "z", lambda z: self._b(t, x, y, z), z)
        require_gradient(f"{self.name}.diffusion", "y", lambda y: self._sigma(t, x, y), y)


def equation_of(model: FBSDE, traits: Traits, device: torch.device, dtype: torch.dtype) -> Equation:
    """The `Equation` of the model's kind."""
    kind = model._equation_type or (Coupled if model._coupled else Equation)
    return kind(model, traits, device, dtype)
