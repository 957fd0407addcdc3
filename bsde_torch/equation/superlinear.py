"""A drift that grows faster than linearly: how to tell one, and how to step under it."""

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction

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


def tamed(drift: RowFunction, x: Tensor, b: Tensor, h: float) -> Tensor:
    """Each coordinate of b = drift(x), over hλ if that is above 1.

    λ is the rate at which it falls as the move h b begins. One rate for all would tie independent
    coordinates together, and the many would hide the one that is unstable.
    """
    fall = (b - drift(torch.add(x, b, alpha=_BEGINNING * h))) / _BEGINNING
    overshoots = fall * b > b * b
    return b * (b / fall.where(overshoots, 1.0)).where(overshoots, 1.0)
