"""The same u from other paths: by Girsanov, b + σa with f − a·z will do for any a(t, x)."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot
from bsde_torch.correction.coverage import driver_pull
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.problem.base import FrozenDriver
from bsde_torch.problem.sigma import push


class Steered(Equation):
    """Takes a = ∂f/∂z at the next date's fit. For a control problem, that is the control.

    Its length is cut off at `strongest`, since a fit that is poor at a fringe would throw the
    paths there out of the model's domain.
    """

    feeds_back = True

    def __init__(self, plain: Equation, strongest: float) -> None:
        vars(self).update(vars(plain))
        self.plain, self.strongest, self.has_exact_step = plain, strongest, False
        self.traits = replace(plain.traits, constant=False)
        self._guess: Guess | None = None
        self._last: tuple[Tensor, Tensor] | None = None

    def to(self, dtype: torch.dtype) -> Equation:
        return Steered(self.plain.to(dtype), self.strongest)

    @property
    def unsteered(self) -> Equation:
        return self.plain

    def under(self, guess: Guess) -> Equation:
        twin = copy.copy(self)
        twin._guess, twin._last = guess, None
        return twin

    def _pull(self, t: float, x: Tensor) -> Tensor:
        if self._guess is None:
            return x.new_zeros(len(x), self.noise_dim)
        if self._last is None or self._last[0] is not x:
            # With its slope in x: u does not depend on a, but a step's target does.
            pull = driver_pull(self.plain, t, x, self._guess)
            self._last = x, pull / (pull.norm(dim=1, keepdim=True) / self.strongest).clamp(min=1)
        return self._last[1]

    def drift(self, t: float, x: Tensor) -> Tensor:
        return self.plain.drift(t, x) + push(self.diffusion(t, x), self._pull(t, x))

    def driver(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.driver_at(t, x)(y, z)

    def driver_at(self, t: float, x: Tensor) -> FrozenDriver:
        driver, pull = self.plain.driver_at(t, x), self._pull(t, x)
        return lambda y, z: driver(y, z) - dot(pull, z)
