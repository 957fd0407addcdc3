"""Mean squares of quantities that are known only through noisy samples.

The mean product of two independent samples is the square without the noise of either. An estimate
here is an array: its value, and then the same with one group of states or one round left out.
"""

import numpy as np
import torch
from torch import Tensor

from bsde_torch.analysis.norms import GROUPS, Measured
from bsde_torch.core.devices import to_numpy

#: Independent samples at each state.
ROUNDS = 4


def mean_square(samples: Tensor, guess: Tensor | None = None) -> np.ndarray:
    """Over the states, from samples of shape (ROUNDS, states, width).

    A `guess` (paths, width) is close to them on its first rows, and serves as a control variate.
    """
    return _estimates(torch.einsum("isw,jsw->sij", samples, samples), guess)


def square_of_mean(samples: Tensor) -> np.ndarray:
    """The same where all the states are one."""
    means = samples.mean(1)
    linear = torch.einsum("isw,jw->sij", samples - means[:, None], means)
    return _estimates(means @ means.T + linear + linear.mT, None)


def _estimates(gram: Tensor, guess: Tensor | None) -> np.ndarray:
    products = to_numpy(gram) * (1 - np.eye(ROUNDS))
    total = products.sum((1, 2))
    found = _means(total / (ROUNDS * (ROUNDS - 1)))
    left_out = (total[:, None] - 2 * products.sum(2)).mean(0) / ((ROUNDS - 1) * (ROUNDS - 2))
    found[-ROUNDS:] = left_out
    if guess is not None:
        control = to_numpy(guess.square().sum(1))
        covariance = np.cov(total / (ROUNDS * (ROUNDS - 1)), control[: len(total)])
        slope = np.clip(covariance[0, 1] / covariance[1, 1], 0, 2) if covariance[1, 1] else 0.0
        found += slope * (_means(control) - _means(control[: len(total)]))
    return found


def plain_square(values: Tensor) -> np.ndarray:
    """For values of shape (paths, width) that have no noise."""
    return _means(to_numpy(values.square().sum(1)))


def _means(values: np.ndarray) -> np.ndarray:
    groups, mean = values.reshape(-1, GROUPS).mean(0), values.mean()
    return np.concatenate([[mean], (GROUPS * mean - groups) / (GROUPS - 1), [mean] * ROUNDS])


def root(square: np.ndarray) -> Measured:
    """With the larger of the jackknife's standard errors over states and over rounds."""
    by_states = square[1:-ROUNDS].std() * (GROUPS - 1) ** 0.5
    return _root(square[0], max(by_states, _by_rounds(square)))


def noise(square: np.ndarray) -> float:
    """The standard error of the root that more samples at the same states would remove."""
    return _root(square[0], _by_rounds(square)).stderr


def _by_rounds(square: np.ndarray) -> float:
    return float(square[-ROUNDS:].std()) * (ROUNDS - 1) ** 0.5


def _root(square: float, stderr: float) -> Measured:
    square = float(np.maximum(square, 0.0))  # which keeps a NaN
    return Measured(square**0.5, float((square + stderr) ** 0.5 - square**0.5))
