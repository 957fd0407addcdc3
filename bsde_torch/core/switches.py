"""Settings that hold for a stretch of work, in this thread and in the jobs that it starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Value = TypeVar("Value")


@contextmanager
def set_to(switch: ContextVar[Value], value: Value) -> Iterator[None]:
    """Also a decorator."""
    token = switch.set(value)
    try:
        yield
    finally:
        switch.reset(token)
