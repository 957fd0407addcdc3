"""Counting floating-point operations: a cost that is the same on every machine."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bsde_torch.core.switches import set_to

#: Whether fits are to count their work. It takes time, so only a comparison asks for it.
wanted: ContextVar[bool] = ContextVar("wanted", default=False)
_paused: ContextVar[bool] = ContextVar("paused", default=False)


class Counter(TorchDispatchMode):
    """By the formulas of `torch.utils.flop_counter`, whose own class fails in `autograd.grad`."""

    def __init__(self) -> None:
        from torch.utils.flop_counter import flop_registry  # slow to import

        super().__init__()
        self._formulas, self.flops, self._calls = flop_registry, 0, 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        value = func(*args, **(kwargs or {}))
        self._calls += 1
        if (formula := self._formulas.get(func._overloadpacket)) and not _paused.get():
            self.flops += formula(*args, **(kwargs or {}), out_val=value)
        return value

    @property
    def own_seconds(self) -> float:
        """About what the counting has added to the time of the work."""
        return self._calls * _seconds_a_call()


@cache
def _seconds_a_call() -> float:
    one, calls = torch.ones(1, device="cpu"), 100

    def fastest() -> float:
        return min(_timed(lambda: [one + one for _ in range(calls)]) for _ in range(5))

    with Counter():
        counted = fastest()
    return max(counted - fastest(), 0.0) / calls


def _timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def counted() -> AbstractContextManager[None]:
    """A context in which fits count their work."""
    return set_to(wanted, True)


def uncounted() -> AbstractContextManager[None]:
    """A context for work that is every method's alike, as drawing the paths is."""
    return set_to(_paused, True)
