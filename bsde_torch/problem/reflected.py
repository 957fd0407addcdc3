"""Reflected equations: an `Exercise` event whose payoff is a method of the model."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from bsde_torch.events import Exercise
from bsde_torch.problem.base import FBSDE, Declared, as_times


class ReflectedFBSDE(FBSDE):
    """An FBSDE whose Y is at least `obstacle` at the exercise times. Y_T is Φ, as always.

    Args:
        x0: The start.
        horizon: T.
        exercise: The times at which the obstacle may be taken; None for all of [0, T). Time 0
            counts only if it is listed.
        breaks: As for `FBSDE`.
        **others: `events`, which come after the exercise.
    """

    _user_methods = (*FBSDE._user_methods, "obstacle")

    def __init__(
        self, x0: Any, horizon: float, exercise: Any = None, breaks: Any = None, **others: Any
    ) -> None:
        super().__init__(x0, horizon, breaks=breaks, **others)
        self._exercise = None if exercise is None else as_times("exercise", exercise, self.horizon)

    def obstacle(
        self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"]
    ) -> Float[Tensor, " paths"]:
        """What exercise pays, of shape (paths,)."""
        raise NotImplementedError

    def _declared_events(self) -> list[Declared]:
        times = self._exercise and as_times("exercise", self._exercise, self.horizon)
        times = times and tuple(t for t in times if t < self.horizon)
        own = Declared(Exercise(self.obstacle), times, {"payoff": "obstacle"})
        # In a class that inherits from both, the barrier comes first in either order.
        others = super()._declared_events()
        first = [one for one in others if one.methods.get("distance") == "distance"]
        return [*first, own, *others[len(first) :]]
