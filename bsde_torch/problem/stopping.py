"""Equations with one built-in event, whose functions are methods of the model."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from bsde_torch.events import Barrier, Exercise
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


class StoppedFBSDE(FBSDE):
    """An FBSDE that ends with Y = `boundary` once `distance` is no longer positive.

    Args:
        x0: The start.
        horizon: T.
        monitoring: The times at which the domain is checked; None for all of [0, T]. Times 0
            and T count only if they are listed.
        breaks: As for `FBSDE`.
        **others: `events`, which come after the barrier.
    """

    _user_methods = (*FBSDE._user_methods, "distance", "boundary")

    def __init__(
        self, x0: Any, horizon: float, monitoring: Any = None, breaks: Any = None, **others: Any
    ) -> None:
        super().__init__(x0, horizon, breaks=breaks, **others)
        self._monitoring = (
            None if monitoring is None else as_times("monitoring", monitoring, self.horizon)
        )

    def distance(
        self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"]
    ) -> Float[Tensor, " paths"]:
        """Of shape (paths,): positive inside, and crossing zero with a slope. Any scale will do."""
        raise NotImplementedError

    def boundary(
        self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"]
    ) -> Float[Tensor, " paths"]:
        """Y on leaving, of shape (paths,)."""
        return torch.zeros_like(x[:, 0])

    def _declared_events(self) -> list[Declared]:
        times = self._monitoring and as_times("monitoring", self._monitoring, self.horizon)
        pays = getattr(self.boundary, "__func__", None) is not StoppedFBSDE.boundary
        barrier = Barrier(self.distance, self.boundary if pays else None)
        methods = {"distance": "distance", "value": "boundary"}
        return [Declared(barrier, times, methods), *super()._declared_events()]
