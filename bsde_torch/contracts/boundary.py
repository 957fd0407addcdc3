"""Boundaries that are given by a distance: a function that is positive inside."""

from functools import partial

from torch import Tensor

from bsde_torch.contracts.base import StateFunction
from bsde_torch.core.calculus import RowFunction, require_gradient
from bsde_torch.core.errors import InputError

_CROSSINGS = 32  # segments across the boundary that are looked at
_BISECTIONS = 45  # which reach the rounding of float64


def check_distance(label: str, distance: StateFunction, x: Tensor, horizon: float) -> None:
    """Refuse a distance whose slope does not tell where the boundary is."""
    for share in (0.13, 0.87):  # no round times, where a break is likely
        now = partial(distance, share * horizon)
        if not _crosses_with_a_slope(now, x):
            raise InputError(
                f"{label} must pass through zero with a slope that is neither zero nor "
                "infinite, since what happens between two dates follows from it. "
                "Write x - 90 for (x > 90), a root or a power of it, or its positive part."
            )
        require_gradient(label, "x", now, x)


def _crosses_with_a_slope(distance: RowFunction, x: Tensor) -> bool:
    """Whether it is close to linear across the boundary, between states on either side of it."""
    values = distance(x)
    inside, outside = x[values > 0][:_CROSSINGS], x[values <= 0][:_CROSSINGS]
    count = min(len(inside), len(outside))
    if count == 0:
        return True
    inside, outside = inside[:count], outside[:count]
    reach = 1e-6 * (inside - outside)
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        within = (distance(middle) > 0)[:, None]
        inside, outside = middle.where(within, inside), outside.where(within, middle)
    near, far, behind = (distance(inside + k * reach) for k in (1, 2, -1))
    linear = ((far - 2 * near).abs() < 0.1 * near) & ((behind + near).abs() < 0.1 * near)
    return bool(linear.double().mean() > 0.5)
