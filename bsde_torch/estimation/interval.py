"""From corrected levels to an interval for Y_0."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from bsde_torch.correction.linearised import Unfitted
from bsde_torch.correction.sums import Sums
from bsde_torch.estimation.expansions import Contrast, Expansion, Weights

Z95 = 1.96  # the normal law's 97.5% point
_FORK_QUANTILE = 2.2  # the remainder's samples have heavy tails
_ROUNDINGS = 4  # of a value, at each of the dates; they add up like noise


class Part(NamedTuple):
    """A share of the half-width: `floor` is what more paths could not remove."""

    total: float
    floor: float = 0.0


class Interval(NamedTuple):
    y0: float
    sampling: Part
    extrapolation: Part
    fit: Part

    @property
    def half_width(self) -> float:
        return self.sampling.total + self.extrapolation.total + self.fit.total

    def widened(self, below: float, above: float, in_time: float, of_fit: float) -> "Interval":
        """By the duality gaps, and by biases that no comparison of levels shows."""
        of_fit += (below + above) / 2
        return self._replace(
            y0=self.y0 + (above - below) / 2,
            extrapolation=Part(*(size + in_time for size in self.extrapolation)),
            fit=Part(*(size + of_fit for size in self.fit)),
        )


def interval(
    correction: Sums,
    remainders: Sequence[tuple[float, float]],
    expansion: Expansion,
    scale: float,
    finest: Unfitted,
) -> Interval:
    """`remainders` are the values and standard errors of those of the levels that the limit uses,
    or none if the driver is affine.
    """
    measured = list(remainders)
    means, errors = np.array([(0.0, 0.0)] * (len(expansion.limit) - len(measured)) + measured).T

    def contrast(weights: Weights) -> Contrast:
        linear, error = correction.y0(weights)
        value = linear + float(means @ weights)
        noise = math.hypot(error, float(np.linalg.norm(errors * weights)))
        size = min(abs(linear) + error, abs(value) + noise)
        return Contrast(value, max(0.0, abs(value) - 2 * noise), size)

    expansion = expansion.as_shown(contrast)
    limit = np.array(expansion.limit)
    rest, rest_error = float(means @ limit), float(np.linalg.norm(errors * limit))
    y0, error = correction.y0(expansion.limit)
    y0, sampling = y0 + rest, quantile(correction.effective_sizes().variance) * error

    # Half of a remainder that stands clear of its noise stays in the bar, for higher orders.
    fit_floor = max(abs(rest) - 2 * rest_error, float(abs(means[-1]) - 2 * errors[-1]), 0.0) / 2
    fit_floor += _ROUNDINGS * finest.steps**0.5 * torch.finfo(finest.z0.dtype).eps * abs(y0)

    floor, unclear = expansion.bias(contrast, scale)
    # Biases add up. Noises add in squares, and each part is charged for what its own adds.
    with_fit = math.hypot(sampling, _FORK_QUANTILE * rest_error)
    extrapolation = Part(floor + math.hypot(with_fit, unclear) - with_fit, floor)
    fit = Part(fit_floor + with_fit - sampling, fit_floor)
    return Interval(y0, Part(sampling), extrapolation, fit)


def quantile(paths_in_variance: float) -> float:
    """Student's 97.5% point, nearly, for a variance that rests on this many paths."""
    freedom = max(2 * float(paths_in_variance), 2.0)
    return Z95 + 2.4 / freedom + 4.6 / freedom**2
