"""Reflected equations: an `Exercise` event whose payoff is a method of the model."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from bsde_torch.contracts.choices import Exercise
from bsde_torch.problem.base import FBSDE, Declared, as_times


class ReflectedFBSDE(FBSDE):
    """An FBSDE whose Y is at least `obstacle` at the exercise times. Y_T is Φ, as always.

    It stands for the event `Exercise(obstacle)`, which never acts at T. In a class that also
    inherits from `StoppedFBSDE`, the barrier comes first.

    ```python
    class BermudanPut(ReflectedFBSDE):
        def drift(self, t, x):
            return 0.05 * x

        def diffusion(self, t, x):
            return 0.2 * x

        def driver(self, t, x, y, z):
            return -0.05 * y

        def terminal(self, x):
            return (100 - x[:, 0]).relu()

        def obstacle(self, t, x):
            return self.terminal(x)


    model = BermudanPut(x0=100.0, horizon=1.0, exercise=[0.25, 0.5, 0.75])
    ```

    Args:
        x0: The start.
        horizon: T.
        exercise: The times at which the obstacle may be taken; None for all of [0, T). Time 0
            counts only if it is listed.
        breaks: As for `FBSDE`.
        **others: `events`, which come after the exercise.

    Raises:
        InputError: As `FBSDE` does, and for an exercise time outside [0, T].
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
