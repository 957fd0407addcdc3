"""Equations in a domain: a `Barrier` event whose functions are methods of the model."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from bsde_torch.contracts.barrier import Barrier
from bsde_torch.problem.base import FBSDE, Declared, as_times


class StoppedFBSDE(FBSDE):
    """An FBSDE that ends with Y = `boundary` once `distance` is no longer positive.

    It stands for the event `Barrier(distance, boundary)`. Write `distance`, and `boundary` unless
    it is 0. This is the chance that a Brownian motion stays positive:

    ```python
    class Survival(StoppedFBSDE):
        def drift(self, t, x):
            return 0.0

        def diffusion(self, t, x):
            return 1.0

        def driver(self, t, x, y, z):
            return 0.0

        def terminal(self, x):
            return 1.0

        def distance(self, t, x):
            return x[:, 0]


    model = Survival(x0=1.0, horizon=1.0)
    ```

    Args:
        x0: The start.
        horizon: T.
        monitoring: The times at which the domain is checked; None for all of [0, T]. Times 0
            and T count only if they are listed.
        breaks: As for `FBSDE`.
        **others: `events`, which come after the barrier.

    Raises:
        InputError: As `FBSDE` does, and for a monitoring time outside [0, T].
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
        own = getattr(self.boundary, "method", self.boundary)  # the solvers wrap it
        pays = getattr(own, "__func__", None) is not StoppedFBSDE.boundary
        barrier = Barrier(self.distance, self.boundary if pays else None)
        methods = {"distance": "distance", "value": "boundary"}
        return [Declared(barrier, times, methods), *super()._declared_events()]
