"""A drift that grows faster than linearly: how to tell one, and how to step under it."""

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, dot

_BEGINNING = 1 / 8  # of a move; its end may lie in another well, where b is small again


def is_superlinear(drift: RowFunction, x: Tensor, horizon: float) -> bool:
    """Whether b's pull back to the states x grows much faster than the distance from them."""
    centre = x.mean(0, keepdim=True)

    def pull(stretch: float) -> Tensor:
        b = drift(torch.cat([centre, centre.lerp(x, stretch)]))
        return -((b[1:] - b[:1]) * (x - centre)).sum(1) / stretch

    try:
        near, far = pull(16.0), pull(64.0)
    except Exception:  # the model need not be defined so far out
        return False
    strong = far * horizon > (x - centre).square().sum(1)
    return bool((strong & (far > 2 * near.abs())).double().mean() > 0.25)


def overshoot(drift: RowFunction, x: Tensor, b: Tensor, h: float) -> Tensor:
    """hλ, and at least 1, as a column. λ is the rate at which b falls as the move h b begins."""
    fall, square = (b - drift(torch.add(x, b, alpha=_BEGINNING * h))) / _BEGINNING, dot(b, b)
    return (dot(fall, b) / square.where(square > 0, 1.0)).nan_to_num(1.0).clamp(min=1)[:, None]
