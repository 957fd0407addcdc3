"""Barriers and domains: the equation ends when X leaves."""

from typing import Any

from torch import Tensor

from bsde_torch.contracts.base import Event, Outcome, StateFunction, ValueFunction
from bsde_torch.contracts.boundary import check_distance


def nothing(t: Any, x: Tensor) -> float:
    """The value of a barrier that pays no rebate."""
    return 0.0


class Barrier(Event):
    """The equation ends with Y = `value(t, x)` once `distance(t, x)` is no longer positive.

    Args:
        distance: From t (0-d) and x (paths, d) to shape (paths,). If the barrier is watched at
            all times, it must cross zero with a slope. Any scale will do.
        value: What is paid then, of shape (paths,); by default 0.
        times: When the barrier is looked at; None for all of [0, T].
    """

    noun, roles = "a barrier", ("distance", "value")

    def __init__(
        self, distance: ValueFunction, value: ValueFunction | None = None, times: Any = None
    ) -> None:
        self.distance: StateFunction = distance
        self.value: StateFunction = nothing if value is None else value
        self.pays = value is not None
        super().__init__(times)

    def outcome(self, t: float, x: Tensor, y: Tensor) -> Outcome:
        inside = self.distance(t, x) > 0
        return Outcome(inside.to(y), self.value(t, x).where(~inside, 0.0))

    def feature(self, t: float, x: Tensor) -> Tensor:
        return self.distance(t, x)

    def check(self, labels: dict[str, str], x: Tensor, horizon: float) -> None:
        if self.times is None:
            check_distance(labels["distance"], self.distance, x, horizon)
