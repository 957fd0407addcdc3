"""Importance sampling: each path's noise gets one of a few drifts, and a weight undoes that."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bsde_torch.forward.dates import TimeGrid


@dataclass(frozen=True)
class Importance:
    """`drifts` (modes, steps of `grid`, noise_dim) are drifts of W, taken with the `chances`.

    The first is zero, so no weight exceeds one over its chance.
    """

    grid: TimeGrid
    drifts: Tensor
    chances: Tensor

    def choose(self, uniform: Tensor) -> Tensor:
        return torch.searchsorted(self.chances.cumsum(0), uniform).clamp(max=len(self.chances) - 1)

    def during(self, grid: TimeGrid, k: int) -> Tensor:
        """The drifts in step k of another grid."""
        return self.drifts[:, min(self.grid.locate(grid.time(k, 0.5)).k, self.grid.steps - 1)]
