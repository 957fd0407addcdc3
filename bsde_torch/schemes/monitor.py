"""The course of a fit, for whoever watches it."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Reading(NamedTuple):
    """`iteration` runs on over the dates. A fit with no iterations of its own counts as one."""

    iteration: int
    loss: float
    #: The root mean square miss on states that are not trained on.
    held_out: float
    #: The value at x0 of the function being trained, which in the end is Y_0.
    y0: float


class Monitor:
    def __init__(self, listener: Callable[[Reading], None] | None) -> None:
        self._listener, self._iteration = listener, 0

    def __call__(
        self, count: int, loss: Tensor | float, measure: Callable[[], tuple[Tensor | float, Tensor]]
    ) -> None:
        """`measure` gives the held-out miss and Y_0, and is called only if someone listens."""
        self._iteration += count
        if self._listener is not None:
            held_out, y0 = (v.detach() if isinstance(v, Tensor) else v for v in measure())
            self._listener(Reading(self._iteration, float(loss), float(held_out), float(y0)))
