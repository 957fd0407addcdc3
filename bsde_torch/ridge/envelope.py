"""Bounds on a ridge function and on its gradient, which follow from the targets that it was fit to.

Its units cancel on the states, and can take any size just beyond them. A driver that grows faster
than linearly then makes an outlier of one state, and least squares spreads that over all. The cure
is to truncate (Lemor, Gobet and Warin 2006). Between the range of the targets and their quadratic
trend nothing is cut, so a function that does grow is still extrapolated.
"""

import torch
from torch import Tensor

from bsde_torch.regressors.base import State
from bsde_torch.ridge.function import gaussian_mean
from bsde_torch.ridge.whitening import Frame

# Of the range, and of the steepest slope. The next state may well be the most extreme so far.
_MARGIN, _SLOPE_MARGIN = 0.1, 0.25
_EXPLAINED = 0.9  # a trend that leaves more of the targets' spread is none


def _trend(state: State, v: Tensor) -> tuple[Tensor, Tensor]:
    quadratic = {"c": state["c"] * 0, "g": state["trend_g"], "hessian": state["trend_hessian"]}
    return gaussian_mean(state | quadratic | {"w": state["w"][:, :0]}, v)


def with_envelope(state: State, frame: Frame, v: Tensor, y: Tensor, gradient: Tensor) -> State:
    """From the values and the gradients of the targets at the states v."""
    parts, scale = frame.affine_part(gradient @ frame.lift), v.std(0)
    hessian = frame.white @ (parts[1:] + parts[1:].T) @ frame.white.T / 2
    state = state | {"trend_g": frame.white @ parts[0], "trend_hessian": hessian, "scale": scale}
    trend, slope = _trend(state, v)
    if (y - trend).std() > _EXPLAINED * y.std():
        # The trend of a wave is chance. It would let the bounds creep outward from date to date.
        state |= {name: 0 * state[name] for name in ("trend_g", "trend_hessian")}
        trend, slope = 0 * trend, 0 * slope
    steepest = ((gradient - slope) * scale).norm(dim=1).max()
    return state | {"bounds": torch.stack([*y.aminmax(), *(y - trend).aminmax(), steepest])}


def truncated(state: State, v: Tensor, y: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The values y at v within the bounds, and the factor ≤ 1 that brings the gradients within."""
    if "bounds" not in state:
        return y, torch.ones_like(y)
    (trend, slope), (low, high, below, above, steepest) = _trend(state, v.detach()), state["bounds"]
    low, high = (trend + below).minimum(low), (trend + above).maximum(high)
    margin, scale = _MARGIN * (high - low), state["scale"]
    allowed = (1 + _SLOPE_MARGIN) * ((slope * scale).norm(dim=1) + steepest)
    factor = (allowed / (gradient.detach() * scale).norm(dim=1)).nan_to_num(1.0).clamp(max=1)
    return y.clamp(low - margin, high + margin), factor
