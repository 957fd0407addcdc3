"""Events that move X and leave Y as it is."""

from functools import partial
from typing import Any

from torch import Tensor

from bsde_torch.contracts.base import Event, MoveFunction, StateFunction, ValueFunction
from bsde_torch.contracts.boundary import check_distance
from bsde_torch.core.calculus import finite, value_and_gradient

_MOST_BOUNCES = 32  # in one step; a corner takes one for each side
_NEWTON_STEPS = 2  # towards the boundary, where the distance is not linear


class Reset(Event):
    """X becomes `move(t, x)` at each of the times, as for a cash dividend.

    Args:
        move: From t (0-d) and x (paths, d) to the new states, of shape (paths, d).
        times: The dates of the moves, in [0, T].

    Raises:
        InputError: If no times are listed.
    """

    noun, roles, needs_times = "a reset", ("move",), True

    def __init__(self, move: MoveFunction, times: Any = None) -> None:
        self.move: StateFunction = move
        super().__init__(times)

    def moved(self, t: float, x: Tensor) -> Tensor:
        return self.move(t, x)


class Wall(Event):
    """X is reflected where `distance(t, x)` is 0, which gives the boundary condition ∂u/∂n = 0.

    A step that ends outside is mirrored in the boundary. That has weak order 1 in a smooth domain
    (Bossy, Gobet and Talay 2004).

    Args:
        distance: From t (0-d) and x (paths, d) to shape (paths,): positive where X lives, and
            crossing zero with a slope. X is pushed back along its gradient.
    """

    noun, roles = "a wall", ("distance",)

    def __init__(self, distance: ValueFunction) -> None:
        self.distance: StateFunction = distance
        super().__init__(None)

    def moved(self, t: float, x: Tensor) -> Tensor:
        states, distance = x.flatten(0, -2), partial(self.distance, t)
        rows = (distance(states) < 0).nonzero()[:, 0]
        for _ in range(_MOST_BOUNCES):
            if not len(rows):
                break
            mirrored = self._mirrored(t, states[rows])
            states, rows = states.index_copy(0, rows, mirrored), rows[distance(mirrored) < 0]
        return states.view_as(x)

    def _mirrored(self, t: float, x: Tensor) -> Tensor:
        """In the nearest point of the boundary, which is sought along the first normal."""
        value, normal = value_and_gradient(partial(self.distance, t), x)
        inward = finite(normal / normal.square().sum(1, keepdim=True))
        depth = -(self.distance(t, x) if x.requires_grad else value)
        for _ in range(_NEWTON_STEPS):
            left, slope = value_and_gradient(partial(self.distance, t), x + depth[:, None] * inward)
            slope = (slope * inward).sum(1)
            # At a corner another side takes over, which the next bounce deals with.
            depth = depth - (left / slope).where(slope > 0.3, 0.0)
        return x + 2 * depth[:, None] * inward

    def feature(self, t: float, x: Tensor) -> Tensor:
        return self.distance(t, x)

    def check(self, labels: dict[str, str], x: Tensor, horizon: float) -> None:
        check_distance(labels["distance"], self.distance, x, horizon)
