"""A second pass over a ridge function, which adds the values to what it is fitted to.

A thin layer, as at a barrier, rules a fit of gradients while it says little of the values around
it. So the coefficients are moved, and units are added where the values are missed, to minimise

    |miss of the values|² + λ |miss of the gradients|²,

with λ such that the second term is a fixed share of the first before the pass.
"""

import torch
from torch import Tensor

from bsde_torch.core.devices import moved_like, widest
from bsde_torch.core.random import Stream
from bsde_torch.regressors.base import State
from bsde_torch.regressors.least_squares import forward_selection
from bsde_torch.ridge.function import gaussian_mean, normal_law, value
from bsde_torch.ridge.whitening import Frame

#: Of one row's slope. A unit that noisy rows see less of could take any size beyond them.
LEAST_SUPPORT = 1e-3
_CANDIDATES, _MOST_ADDED = 96, 16  # adding twice as many hardly lowers the miss further
_OF_GRADIENTS = 0.25  # that share; the residuals of the correction are misses of values
_BLUNTEST = 1 / 16  # of the sharpest unit
_RIDGE = 1e-6  # what float32 leaves of the columns


def _rescaled(state: State, frame: Frame, x: Tensor, y: Tensor) -> State:
    """With the factors on its quadratic and on its units that best give the values.

    A layer that the units cannot follow would otherwise tilt the whole fit, more so at each date.
    """
    whole, quadratic = value(state, x), value(state | {"w": state["w"][:, :0]}, x)
    columns = torch.stack([torch.ones_like(y), quadratic - state["c"], whole - quadratic], 1)
    columns, misses = widest(frame.root * columns), widest(frame.root[:, 0] * (y - whole))
    gram = columns.T @ columns
    gram = gram + (_RIDGE * gram.diagonal() + 1e-30).diag()
    shift, of_quadratic, of_units = moved_like(torch.linalg.solve(gram, columns.T @ misses), x)
    scaled = {name: state[name] * (1 + of_quadratic) for name in ("g", "hessian")}
    return state | scaled | {"c": state["c"] + shift, "a": state["a"] * (1 + of_units)}


def fitted_to_values(
    state: State,
    frame: Frame,
    axes: Tensor,
    x: Tensor,
    y: Tensor,
    gradient: Tensor,
    sharpest: float,
    stream: Stream,
) -> State:
    """The `gradient` and the `axes`, in which the units live, are in the frame's coordinates."""
    state = _rescaled(state, frame, x, y)
    if not axes.shape[1]:
        return state
    fitted, slopes = gaussian_mean(state, x)
    misses = frame.root[:, 0] * (y - fitted)
    slope_misses = frame.root * (gradient - slopes @ frame.lift) @ axes
    loss = float(misses.square().sum())
    weight = _OF_GRADIENTS * loss / (float(slope_misses.square().sum()) + 1e-30)

    s, count = frame.v @ axes, len(state["a"])
    w = (frame.lift @ axes).T @ state["w"]
    new_w, new_b = _candidates(s, w, misses, slope_misses, sharpest, stream)
    w, b = torch.cat([w, new_w], 1), torch.cat([state["b"], new_b])
    p = torch.addmm(b, s, w)
    slope, bump = normal_law(p)
    units = torch.addcmul(bump, p, slope)
    means = frame.root[:, 0].square() @ units
    values, slope = widest(frame.root * (units - means)), widest(frame.root * slope)
    overlap = widest(w.T @ w)
    gram = values.T @ values + weight * (slope.T @ slope) * overlap
    support = weight * LEAST_SUPPORT / len(x) * overlap.diagonal()
    gram.diagonal().add_(_RIDGE * gram.diagonal() + support + 1e-30)
    right = values.T @ widest(misses) + weight * (slope * widest(slope_misses @ w)).sum(0)

    loss, most = (1 + _OF_GRADIENTS) * loss, count + _MOST_ADDED
    picked = forward_selection(gram, right, loss, 2 * len(x), most, _RIDGE, kept=count)
    a = moved_like(torch.linalg.solve(gram[picked][:, picked], right[picked]), x)
    return state | {
        "c": state["c"] + frame.root[:, 0] @ misses - means[picked] @ a,
        "w": torch.cat([state["w"], frame.white @ axes @ w[:, picked[count:]]], 1),
        "b": b[picked],
        "a": torch.cat([state["a"] + a[:count], a[count:]]),
    }


def _candidates(
    s: Tensor, w: Tensor, misses: Tensor, slope_misses: Tensor, sharpest: float, stream: Stream
) -> tuple[Tensor, Tensor]:
    """Units where the values are missed. They face along the gradient's miss or a unit of w."""
    here = stream.choice(misses.square() + 1e-30, _CANDIDATES)
    faces = slope_misses[here]
    if w.shape[1]:
        faces[::2] = w.T[stream.choice(torch.ones_like(w[0]), len(faces[::2]))]
    steepness = sharpest * _BLUNTEST ** stream.uniform(_CANDIDATES, 1)
    faces = faces / faces.norm(dim=1, keepdim=True).clamp(min=1e-30) * steepness
    return faces.T, stream.normal(_CANDIDATES) - (faces * s[here]).sum(1)
