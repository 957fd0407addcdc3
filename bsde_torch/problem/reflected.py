"""Early exercise: Y may not fall below an obstacle."""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, value_and_gradient
from bsde_torch.problem.base import FBSDE, NEVER, as_times
from bsde_torch.problem.contract import Contract
from bsde_torch.problem.equation import Equation, conform
from bsde_torch.problem.gradients import require_gradient, stretched_states


class ReflectedFBSDE(FBSDE):
    """An FBSDE whose Y is at least `obstacle` at the exercise times. Y_T is Φ, as always.

    Args:
        x0: The start.
        horizon: T.
        exercise: The times at which the obstacle may be taken; None for all of [0, T]. Time 0
            counts only if it is listed.
        breaks: As for `FBSDE`.
    """

    _kind = "early exercise"
    _user_methods = (*FBSDE._user_methods, "obstacle")

    def __init__(
        self, x0: Any, horizon: float, exercise: Any = None, breaks: Any = None, **others: Any
    ) -> None:
        super().__init__(x0, horizon, breaks=breaks, **others)
        self._set_exercise(exercise)

    def _set_exercise(self, times: Any) -> None:
        listed = None if times is None else as_times("exercise", times, self.horizon)
        self._exercise = listed and tuple(t for t in listed if t < self.horizon)

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """What exercise pays, of shape (paths,)."""
        raise NotImplementedError

    def _own_calls(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> dict[str, Any]:
        return {"obstacle": (t, x)}

    def _contract(self, equation: Equation) -> Contract:
        return Exercise(equation, self._exercise)


class Exercise(Contract):
    optional = True

    @cached_property
    def floor(self) -> float:
        """What waiting is worth at least: 0 if neither Φ nor f(t, x, 0, 0) is ever negative.

        Far from the money, a fit a hair below zero would otherwise exercise for nothing.
        """
        equation, x = self.equation, stretched_states(self.equation)
        y, z = x.new_zeros(len(x)), x.new_zeros(len(x), equation.noise_dim)
        incomes = [equation.driver(equation.horizon * (k + 0.37) / 16, x, y, z) for k in range(16)]
        return NEVER if (torch.cat([equation.terminal(x), *incomes]) < 0).any() else 0.0

    def acts_at(self, t: float) -> float | None:
        return super().acts_at(t) if t < self.equation.horizon else None

    def obstacle(self, t: float, x: Tensor) -> Tensor:
        model: Any = self.equation.model
        return conform(model.obstacle(self.equation.time(t), x), x, x.shape[:1]).clamp(min=NEVER)

    def feature(self, t: float, x: Tensor) -> Tensor:
        return self.obstacle(t, x).clamp(min=self.floor)

    def stops(self, t: float, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        paid = self.obstacle(t, x)
        return paid > y.clamp(min=self.floor), paid

    def slope_of_paid(self, t: float, x: Tensor, y: Tensor) -> Tensor:
        return finite(value_and_gradient(lambda x: self.at(t, x, y.detach()).paid, x)[1])

    def check(self, x: Tensor) -> None:
        obstacle = partial(self.feature, self.typical_time)
        require_gradient(f"{self.equation.name}.obstacle", "x", obstacle, x)
