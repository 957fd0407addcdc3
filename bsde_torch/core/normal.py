"""The standard normal law, from functions that every device has."""

import math

from torch import Tensor

_EDGE = 1 - 2e-7  # keeps the inverse of erf finite in float32


def normal_cdf(x: Tensor) -> Tensor:
    return (x * math.sqrt(0.5)).erf().mul(0.5).add_(0.5)


def normal_quantile(p: Tensor) -> Tensor:
    """For p in [0, 1]. It stays within 5.2 of zero."""
    return (p * (2 * _EDGE)).sub_(_EDGE).erfinv() * math.sqrt(2)
