"""min |Xβ − y|² + λ²|β|², and the choice of λ and of columns, without losing digits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import factorised, to_numpy

_BY_CHANCE = 12  # rows' worth of a squared residual: what the best of many columns makes of noise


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


def forward_selection(
    gram: Tensor,
    right: Tensor,
    loss: float,
    rows: int,
    most: int,
    ridge: float,
    goal: float = 0.0,
    kept: int = 0,
) -> list[int]:
    """The same from normal equations with this relative `ridge`, after the first `kept` columns.

    It stops when the squared residual `loss` is down to the `goal`, or falls as it would by chance.
    """
    products, pulls = to_numpy(gram), to_numpy(right)
    lengths, floor = products.diagonal().copy(), 3 * ridge * products.diagonal()
    factor, picked = np.zeros((most, len(pulls))), list[int]()
    for step in range(most):
        gains = np.where(lengths > floor, pulls**2 / np.maximum(lengths, floor), 0.0)
        best = step if step < kept else int(gains.argmax())
        if step >= kept and (loss <= goal or gains[best] <= _BY_CHANCE * loss / rows):
            break
        root = np.sqrt(max(lengths[best], floor[best] / 3))
        factor[step] = (products[best] - factor[:step, best] @ factor[:step]) / root
        pulls, lengths = pulls - factor[step] * pulls[best] / root, lengths - factor[step] ** 2
        lengths[best], loss = 0.0, loss - gains[best]
        picked.append(best)
    return picked
