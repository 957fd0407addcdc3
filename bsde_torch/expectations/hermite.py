"""Hermite polynomials of a step's noise, which explain what Z·ΔW leaves of the change in Y."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot

EVEN, ODD = 4, 2  # columns of `hermite_terms`


@lru_cache(256)
def _mix(h: float, noise_dim: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """From 1, a, a², a³ and a⁴, for the noise a along z, and two sums of squares, to the terms."""
    rows = [
        ([-1, 0, 1, 0, 0, 0, 0], 2),
        ([0, 0, 0, 0, 0, 0, 1], 2 * h),
        ([0, 0, 0, 0, 0, 1, 0], 2 * noise_dim * h * h),
        ([3, 0, -6, 0, 1, 0, 0], 24),
        ([0, 1, 0, 0, 0, 0, 0], 1),
        ([0, -3, 0, 1, 0, 0, 0], 6),
    ]
    scaled = [[entry / math.sqrt(variance) for entry in row] for row, variance in rows]
    return torch.tensor(scaled, device=device, dtype=dtype)


def hermite_terms(z: Tensor, dw: Tensor, h: float) -> tuple[Tensor, Tensor]:
    """|z|√h, and EVEN + ODD columns with mean zero and variance about 1.

    The even ones stand for the Hessian along z, on its diagonal in proportion to z, and in
    trace, and for the fourth derivative along z. The odd ones are the first and third along z.
    """
    length = z.norm(dim=1) * math.sqrt(h)
    inverse = length.reciprocal().nan_to_num(0.0, 0.0)
    excess = dw.square().sub_(h)
    along = dot(z, dw) * inverse
    square = along * along
    powers = [length * inverse, along, square, square * along, square * square]
    columns = torch.stack([*powers, excess.sum(1), excess.mul_(z).sum(1) * inverse])
    return length, (_mix(h, dw.shape[1], z.device, z.dtype) @ columns).T


def rescaled(z: Tensor, coefficients: Tensor, h: float) -> Tensor:
    """z with the fitted first polynomial taken in: this turns σ*∇Y_k into the scheme's Z_k."""
    stretch = coefficients[:, EVEN] / (z.norm(dim=1) * math.sqrt(h))
    return z * (1 + stretch.nan_to_num(0.0, 0.0, 0.0))[:, None]
