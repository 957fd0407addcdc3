"""Coordinates for X: x itself, or log |x| for a process that keeps its signs."""

from typing import NamedTuple

import torch
from torch import Tensor


class Chart(NamedTuple):
    """With the `signs` of the coordinates, logarithms. Without, the identity."""

    signs: Tensor | None = None

    def of(self, x: Tensor) -> Tensor:
        return x if self.signs is None else x.abs().clamp(min=torch.finfo(x.dtype).tiny).log()

    def back(self, v: Tensor) -> Tensor:
        return v if self.signs is None else self.signs * v.exp()

    def gradient(self, gradient: Tensor, x: Tensor) -> Tensor:
        """A gradient in x, as one in these coordinates."""
        return gradient if self.signs is None else gradient * x
