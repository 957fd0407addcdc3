"""Ending work early: when its time is up, or when the thread that waits for it has given up.

Whatever is repeated (a call of a user's method, a draw, a step of descent) calls `check_time`.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from bsde_torch.core.errors import real_number

_end: ContextVar[float] = ContextVar("end", default=math.inf)
_cancellations: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancellations", default=())


class TimeUp(BaseException):
    """Not an `Exception`, so that no handler of a model's errors takes it for one."""


def check_time() -> None:
    if time.monotonic() > _end.get() or any(event.is_set() for event in _cancellations.get()):
        raise TimeUp


def checked_seconds(name: str, value: Any) -> float:
    """A positive time, which may be infinite."""
    unlimited = isinstance(value, float) and value == math.inf
    return math.inf if unlimited else real_number(name, value, above=0)


@contextmanager
def deadline(end: float) -> Iterator[None]:
    """Raise `TimeUp` once `time.monotonic()` passes `end`. It replaces any outer deadline."""
    token = _end.set(end)
    try:
        yield
    finally:
        _end.reset(token)


@contextmanager
def cancelled_on_exit() -> Iterator[None]:
    """Threads that run in a copy of this context get `TimeUp` once it has been left."""
    event = threading.Event()
    token = _cancellations.set((*_cancellations.get(), event))
    try:
        yield
    finally:
        event.set()
        _cancellations.reset(token)
