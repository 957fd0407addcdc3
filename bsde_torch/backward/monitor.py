"""The course of a fit, for whoever watches it."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from bsde_torch.backward.functions import Result


class Reading(NamedTuple):
    """`iteration` runs on over the dates. A fit with no iterations of its own counts as one."""

    iteration: int
    loss: float
    #: The root mean square miss on states that are not trained on.
    held_out: float
    #: The value at x0 of the function being trained, which in the end is Y_0.
    y0: float
    #: What the fit has taken so far, without the time spent in listening to it.
    seconds: float = 0.0
    #: Gives the result as it now stands, where a scheme has a whole one before it ends.
    snapshot: Callable[[], Result] | None = None
    #: What the listener returned for this reading, when a resumed fit repeats it.
    measured: Any = None

    @property
    def course(self) -> list[float]:
        """The entries that are the same in every run of one fit."""
        return [self.iteration, self.loss, self.held_out, self.y0]


#: It may return plain data, which a checkpoint keeps with the reading.
Listener = Callable[[Reading], Any]
Measure = Callable[[], tuple[Tensor | float, Tensor | float]]


class Stopwatch:
    def __init__(self) -> None:
        self.set(0.0)

    def set(self, seconds: float) -> None:
        self._origin = time.perf_counter() - seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._origin

    @contextmanager
    def stopped(self) -> Iterator[None]:
        before = self.seconds
        yield
        self.set(before)


class Monitor:
    """Passes readings to a listener, and times the fit from its own making."""

    def __init__(self, listener: Listener | None) -> None:
        self._listener, self._iteration = listener, 0
        self.clock, self.history = Stopwatch(), list[Reading]()

    def __call__(
        self,
        count: int,
        loss: Tensor | float,
        measure: Measure,
        snapshot: Callable[[], Result] | None = None,
    ) -> None:
        """`measure` gives the held-out miss and Y_0, and is called only if someone listens."""
        self._iteration += count
        if self._listener is None:
            return
        loss, seconds = float(loss), self.clock.seconds  # reading the loss waits for a GPU
        with self.clock.stopped():
            held_out, y0 = (v.detach() if isinstance(v, Tensor) else v for v in measure())
            reading = Reading(self._iteration, loss, float(held_out), float(y0), seconds)
            measured = self._listener(reading._replace(snapshot=snapshot))
            self.history.append(reading._replace(measured=measured))

    def repeat(self, history: Sequence[Reading], iteration: int) -> None:
        """Go on from the readings of an earlier session, which the listener hears first."""
        self.history, self._iteration = list(history), iteration
        if self._listener is not None:
            for reading in history:
                self._listener(reading)

    @property
    def iteration(self) -> int:
        return self._iteration
