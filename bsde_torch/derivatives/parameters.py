"""What is differentiated in: numbers from which a model is made."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import to_numpy
from bsde_torch.core.errors import InputError
from bsde_torch.problem.base import FBSDE

#: Of a parameter's size. Shorter bumps leave more noise at discontinuities.
FIRST_BUMP = 0.05
#: Divisors of that bump, which are tried in turn where there is no model for it.
SHORTER = (1, 4, 16, 256)


@dataclass(frozen=True)
class Family:
    """`make` takes all the parameters by name, each in the form in which it was given."""

    make: Callable[[dict[str, Any]], FBSDE]
    values: Mapping[str, Any]

    def __post_init__(self) -> None:
        for name, value in self.values.items():
            _check(name, value)

    def entries(self, name: str) -> np.ndarray:
        value = self.values[name]
        return to_numpy(value) if isinstance(value, Tensor) else np.array(value, dtype=float)

    def units(self, name: str) -> np.ndarray:
        """The size of each entry. A zero takes that of the largest, or 1."""
        sizes = np.abs(self.entries(name)).ravel()
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def model(self, offsets: Mapping[str, np.ndarray]) -> FBSDE:
        """With these added to the flattened parameters. It gets copies, which it may edit."""
        moved = {}
        for name, value in self.values.items():
            entries = self.entries(name)
            entries = (entries.ravel() + offsets.get(name, 0.0)).reshape(entries.shape)
            if isinstance(value, Tensor):
                moved[name] = torch.tensor(entries, dtype=value.dtype, device=value.device)
            elif isinstance(value, np.ndarray):
                moved[name] = entries.astype(value.dtype)
            else:
                moved[name] = entries.tolist()
        with torch.random.fork_rng([]):  # so that it draws the same numbers each time, if any
            return self.make(moved)


def _check(name: str, value: Any) -> None:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        raise InputError(
            f"{name}={value} is a whole number, which has no derivative. If it can vary "
            f"continuously, write {float(value)}; if not, fix it in the function that makes the "
            "model."
        )
    try:
        if isinstance(value, Tensor):
            entries = to_numpy(value) if value.is_floating_point() else np.zeros(0)
        else:
            entries = np.array(value)
    except (TypeError, ValueError, RuntimeError):
        entries = np.zeros(0)
    if entries.dtype.kind != "f" or not entries.size or not np.isfinite(entries).all():
        raise InputError(
            f"{name} must be a finite float, or a tensor, array or list of them, got {value!r}. "
            "Fix other arguments in the function that makes the model."
        )
