"""Running sums of the corrected values of several levels, all from one state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import has_double
from bsde_torch.correction.walk import Samples


class EffectiveSizes(NamedTuple):
    """How many paths really carry the weights Γ, the variance, and the mean of |Φ|."""

    weight: float
    variance: float
    terminal: float


def moments(samples: Samples, blocks: int) -> dict[str, Tensor]:
    """What `Sums` adds up, for each of so many equal blocks of consecutive paths."""
    levels, wide = len(samples.z), has_double(samples.columns.device)
    columns, weight, terminal = (
        (value.double() if wide else value).unflatten(0, (blocks, -1))
        for value in (samples.columns, samples.weight, samples.terminal)
    )
    z, error = samples.z.unflatten(1, (blocks, -1)), columns[..., levels - 1]
    spread = (error - error.mean(1, keepdim=True)) ** 2
    tails = torch.stack([weight, spread, terminal.abs()], 1)
    return {
        "first": columns.sum(1),
        "second": columns.mT @ columns,
        "z_first": z.sum(2).transpose(0, 1),
        "z_second": (z[:, None] * z).sum(3).permute(2, 0, 1, 3),
        "later": samples.later.unflatten(1, (blocks, -1)).square().sum(2).T,
        "tails": torch.stack([tails.sum(2), tails.square().sum(2)], 2),
    }


class Sums:
    """`y` (levels,) and `z` (levels, q) are the fits' own values, which the sums correct."""

    def __init__(self, y: np.ndarray, z: np.ndarray) -> None:
        self.fitted_y, self.fitted_z, self.paths = y, z, 0
        self._sums: dict[str, np.ndarray] = {}
        self._controlled: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, sums: dict[str, np.ndarray], paths: int) -> None:
        self._sums = {name: self._sums.get(name, 0.0) + value for name, value in sums.items()}
        self.paths, self._controlled = self.paths + paths, None

    def is_finite(self) -> bool:
        return all(np.isfinite(value).all() for value in self._sums.values())

    def _mean_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """Of one path's columns: the levels' errors, and then controls whose true mean is zero."""
        mean = self._sums["first"] / self.paths
        return mean, self._sums["second"] / self.paths - np.outer(mean, mean)

    def y0(self, weights: Sequence[float]) -> tuple[float, float]:
        """Σ weight × corrected Y, and its standard error.

        The zero-mean controls of all levels are regressed out together. Extrapolation then
        costs little variance, because the finest hedge serves every level.
        """
        if self._controlled is None:
            count, (mean, covariance) = len(self.fitted_y), self._mean_and_covariance()
            scale = np.sqrt(np.diag(covariance)[count:].clip(min=0))
            scale[scale == 0] = 1.0
            cross = covariance[count:, :count] / scale[:, None]
            among = covariance[count:, count:] / np.outer(scale, scale) + 1e-6 * np.eye(len(scale))
            slopes, freedom = np.linalg.solve(among, cross), self.paths - 2 * len(scale) - 1
            self._controlled = (
                self.fitted_y + mean[:count] - (mean[count:] / scale) @ slopes,
                (covariance[:count, :count] - cross.T @ slopes) / max(freedom, 1),
            )
        (values, covariance), w = self._controlled, np.asarray(weights)
        return float(w @ values), math.sqrt(max(w @ covariance @ w, 0.0))

    def z0(self, weights: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The same for Z, by component."""
        w = np.asarray(weights)
        mean = w @ self._sums["z_first"] / self.paths
        variance = np.einsum("l,m,lmq->q", w, w, self._sums["z_second"]) / self.paths - mean**2
        return w @ self.fitted_z + mean, np.sqrt(variance.clip(min=0) / self.paths)

    def hedging_errors(self) -> np.ndarray:
        """By level, a bound on Σ_k h E Γ_k |δz_k|², as long as each path has one ending.

        The errors of Z are orthogonal parts of the noise in the sum of the residuals.
        """
        return self._sums["later"] / min(self._sums["tails"][0, 0], self.paths)

    def effective_sizes(self) -> EffectiveSizes:
        sums = self._sums["tails"]
        return EffectiveSizes(
            *(total**2 / square if square > 0 else self.paths for total, square in sums)
        )

    @property
    def has_met_payoff(self) -> bool:
        return bool(self._sums["tails"][2, 0] > 0)
