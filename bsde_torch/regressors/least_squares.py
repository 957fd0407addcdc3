"""min |Xβ − y|² + λ²|β|², and the choice of λ and of columns, without losing digits."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bsde_torch.core.devices import factorised


def ridge_path(features: Tensor, targets: Tensor, ridges: Sequence[float]) -> Tensor:
    """Coefficients for each ridge, (ridges, columns, outputs), by QR and SVD.

    A ridge is relative to the largest singular value. The normal equations would square a
    condition number that is near 1e12 here.
    """
    columns = features.shape[1]
    triangle = factorised(torch.linalg.qr, torch.cat([features, targets], 1), mode="r")[1]
    left, singular, right = factorised(
        torch.linalg.svd, triangle[:columns, :columns], full_matrices=False
    )
    floors = features.new_tensor(ridges).clamp(min=10 * torch.finfo(features.dtype).eps)
    gains = singular / (singular**2 + (floors[:, None] * singular[0]) ** 2)
    return right.T @ (gains[:, :, None] * (left.T @ triangle[:columns, columns:]))


def best_by_held_out(
    candidates: Tensor, features: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """For each output, the candidate with the least held-out residual, and that residual."""
    residuals, best = (features @ candidates - targets).square().mean(1).sqrt().min(0)
    return candidates.gather(0, best.expand(1, candidates.shape[1], -1))[0], residuals


def greedy_columns(base: Tensor, candidates: Tensor, targets: Tensor, most: int) -> list[int]:
    """The candidates that, added one by one to the columns `base`, lower the residual most."""
    triangle = factorised(torch.linalg.qr, torch.cat([base, candidates, targets], 1), mode="r")[1]
    block = triangle[base.shape[1] :, base.shape[1] :]
    count = candidates.shape[1]
    floor = (1e3 * torch.finfo(base.dtype).eps * candidates.norm(dim=0)) ** 2 + 1e-30
    chosen: list[int] = []
    for _ in range(min(most, len(block))):
        lengths = block[:, :count].square().sum(0)
        gains = (block[:, :count].T @ block[:, count:]).square().sum(1) / lengths
        gains = gains.where(lengths > floor, 0.0)
        best = int(gains.argmax())
        if gains[best] <= 0:
            break
        chosen.append(best)
        unit = block[:, best : best + 1] / lengths[best].sqrt()
        block = block - unit @ (unit.T @ block)
    return chosen
