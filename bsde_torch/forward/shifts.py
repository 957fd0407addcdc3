"""Importance sampling: each path's noise gets one of a few drifts, and a weight undoes that."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bsde_torch.forward.dates import TimeGrid


@dataclass(frozen=True)
class Shifts:
    """`rates` (shifts, steps of `grid`, noise_dim) are drifts of W, taken with the `chances`.

    The first is zero, so no weight exceeds one over its chance.
    """

    grid: TimeGrid
    rates: Tensor
    chances: Tensor

    def choose(self, uniform: Tensor) -> Tensor:
        return torch.searchsorted(self.chances.cumsum(0), uniform).clamp(max=len(self.chances) - 1)

    def _during(self, grid: TimeGrid, k: int) -> Tensor:
        return self.rates[:, min(self.grid.locate(grid.time(k, 0.5)).k, self.grid.steps - 1)]

    def shifted(self, noise: Tensor, chosen: Tensor, grid: TimeGrid, k: int) -> Tensor:
        return noise + grid.widths[k] * self._during(grid, k)[chosen]

    def log_ratios(self, noise: Tensor, grid: TimeGrid, k: int) -> Tensor:
        """Step k's term in the log density of each shifted law over the true one."""
        rates = self._during(grid, k)
        return noise @ rates.T - grid.widths[k] / 2 * rates.square().sum(1)

    def weights(self, log_ratios: Tensor) -> Tensor:
        return (-(log_ratios + self.chances.log()).logsumexp(1)).exp()
