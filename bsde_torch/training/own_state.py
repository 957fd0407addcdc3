"""What a user's scheme or network keeps in its attributes, so that work on it can be undone."""

import copy
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Snapshot:
    """The contents of some containers, modules, arrays and generators, and of all within them."""

    def __init__(self, *values: object) -> None:
        self._kept: dict[int, tuple[Any, Any]] = {}
        left = list(values)
        while left:
            value = left.pop()
            if isinstance(value, nn.Module | tuple):
                left += value if isinstance(value, tuple) else [vars(value)]
            elif id(value) not in self._kept and (contents := _contents(value)) is not None:
                self._kept[id(value)] = value, contents
                if isinstance(value, dict | list | deque):
                    left += value.values() if isinstance(value, dict) else value

    def holds(self) -> bool:
        return all(_same(_contents(value), kept) for value, kept in self._kept.values())

    @torch.no_grad()
    def restore(self) -> None:
        for value, kept in self._kept.values():
            if _same(_contents(value), kept):
                continue
            if isinstance(value, torch.Generator):
                value.set_state(kept)
            elif isinstance(value, Tensor | np.ndarray):
                value[...] = kept
            else:
                value.clear()
                (value.update if isinstance(value, dict | set) else value.extend)(kept)


def _contents(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone() if value.layout == torch.strided else None
    if isinstance(value, torch.Generator):
        return value.get_state()
    return copy.copy(value) if isinstance(value, dict | list | set | deque | np.ndarray) else None


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Tensor):
        return one.dtype != other.dtype or one.device != other.device or torch.equal(one, other)
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other)
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(one[key] is other[key] for key in one)
    return list(map(id, one)) == list(map(id, other))


@contextmanager
def undone(*values: object) -> Iterator[None]:
    before = Snapshot(*values)
    try:
        yield
    finally:
        before.restore()


class LastFit:
    """What the last fit did to a scheme's attributes: there to be read, until the next fit."""

    __slots__ = ("_attributes", "_changes")

    def __init__(self) -> None:
        self._attributes: dict[str, Any] = {}
        #: By attribute: its entry and contents before the fit, and after it.
        self._changes: dict[str, tuple[dict[str, Any], Snapshot, Any, Snapshot]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LastFit, ()

    def rewind(self) -> None:
        """Attributes that the user has set since are left as they are."""
        own, changes, self._changes = self._attributes, self._changes, {}
        for name, (entry, before, value, after) in changes.items():
            if name in own and own[name] is value and after.holds():
                del own[name]
                own.update(entry)
                before.restore()

    @contextmanager
    def replaced(self, scheme: object) -> Iterator[None]:
        self.rewind()
        own = self._attributes = vars(scheme)
        before = {name: ({name: value}, Snapshot(value)) for name, value in own.items()}
        try:
            yield
        finally:
            for name, value in own.items():
                entry, contents = before.get(name, ({}, Snapshot()))
                if not entry or entry[name] is not value or not contents.holds():
                    self._changes[name] = entry, contents, value, Snapshot(value)
