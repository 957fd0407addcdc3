"""Coordinates in which a sample has unit covariance, and what a quadratic leaves of a gradient."""

import torch
from torch import Tensor

from bsde_torch.core.devices import moved_like, widest


class Frame:
    """Whitened rows v, with weights under which far rows cannot rule a fit.

    Directions in which the rows do not vary are dropped.
    """

    def __init__(self, x: Tensor) -> None:
        eps, spread = torch.finfo(x.dtype).eps, x.std(0)
        inverse = spread.reciprocal().where(spread > 100 * eps * x.abs().mean(0), 0.0)
        weight = 1 / (1 + ((x - x.mean(0)) * inverse).square().mean(1, keepdim=True) / 2) ** 2
        weight = weight / weight.sum()
        self.centre, self.root = (weight * x).sum(0), weight.sqrt()
        standard = (x - self.centre) * inverse
        rows = widest(standard * self.root)
        sizes, axes = torch.linalg.eigh(rows.T @ rows)
        kept = sizes > max(1e-9, 100 * eps) * sizes[-1].clamp(min=1e-3)
        sizes, axes = moved_like(sizes[kept].sqrt(), x), moved_like(axes[:, kept], x)
        #: v = (x − centre) @ white, and a gradient in x times `lift` is one in v.
        self.white, self.lift = inverse[:, None] * axes / sizes, spread[:, None] * axes * sizes
        self.v = standard @ (axes / sizes)
        #: Orthonormal: the constant and the coordinates, under the weights.
        self.basis = torch.cat([self.root, self.root * self.v], 1)

    def affine_part(self, columns: Tensor) -> Tensor:
        """The coefficients of each column on the constant and on v."""
        return self.basis.T @ (self.root * columns)

    def curved_part(self, columns: Tensor) -> Tensor:
        """The weighted columns less their best affine functions."""
        weighted = self.root * columns
        return torch.addmm(weighted, self.basis, self.basis.T @ weighted, alpha=-1)


def principal_directions(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The principal directions in order, and the sum of squares that the first 0, 1, … leave."""
    sizes, axes = torch.linalg.eigh(widest(columns.T @ columns))
    left = torch.cat([sizes.new_zeros(1), sizes.clamp(min=0).cumsum(0)]).flip(0)
    return moved_like(axes.flip(1), columns), left
