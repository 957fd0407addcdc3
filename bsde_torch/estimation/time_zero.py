"""From the levels' continuation values at time 0 to Y_0 and Z_0, through the events of that time.

The levels all go on at time 0, since a coarse one that stopped there would hide its error.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import to_numpy
from bsde_torch.correction.at_x0 import Correction
from bsde_torch.correction.linearised import Unfitted
from bsde_torch.equation.base import Equation
from bsde_torch.equation.events import Settlement
from bsde_torch.estimation.interval import Interval, Part
from bsde_torch.estimation.plan import Plan
from bsde_torch.solver.discrete import DiscreteFunctions

# Within this many gaps between levels of what stopping pays, the expansion is twice as far off.
_NEAR_EXERCISE = 40


def _settled(equation: Equation, t: float, x: Tensor, continuation: float) -> Settlement:
    return equation.events.at(t, x[None]).settle(x.new_tensor([continuation]))


def before_events(
    found: Interval, equation: Equation, t: float, x: Tensor, fitted: np.ndarray
) -> Interval:
    """The interval for u(t, x), from that for the continuation value. `fitted` is that by level."""
    if not equation.events.actions(t):
        return found
    settled, near = partial(_settled, equation, t, x), _NEAR_EXERCISE * np.ptp(fitted[-2:])
    links = settled(found.y0).links
    gains = ((link.action.event.party, link.outcome.gain) for link in links)
    if any(gain is not None and party * gain > -near for party, gain in gains):
        found = found._replace(extrapolation=Part(*(2 * size for size in found.extrapolation)))
    width = found.half_width
    ends = [settled(found.y0 + side * width) for side in (-1, 0, 1)]
    if all(end.keep == 1 for end in ends):
        return found._replace(y0=found.y0 + float(ends[0].of(torch.zeros_like(ends[0].value))))
    low, y0, high = (float(end.value) for end in ends)
    # Where the finest fit stops, a value within its interval of what that pays is that.
    own = settled(float(fitted[-1]))
    y0 = float(own.value) if own.keep == 0 and low <= own.value <= high else y0
    left = max(high - y0, y0 - low) / (width or 1.0)
    return Interval(y0, *(Part(left * part.total, left * part.floor) for part in found[1:]))


def z0_of(
    plan: Plan, correction: Correction, finest: DiscreteFunctions | None
) -> tuple[np.ndarray, np.ndarray]:
    """Z_0, with a standard error that covers sampling and the extrapolation."""
    levels, expansion = correction.levels, plan.expansion
    value, error = correction.z0(expansion.limit)
    if finest and _settled(finest.equation, 0.0, finest.equation.x0, levels[-1].y0).keep == 0:
        return to_numpy(finest.z0), 0 * error
    second, second_error = correction.z0(expansion.second)
    bias = (second**2 - second_error**2).clip(min=0)
    if plan.fitted and finest:
        # The correction is noisy in each of q components, so the fits' own value is moved only by
        # as much of it as stands clear of that noise.
        own = _z0_of_fits(levels, expansion.limit)
        noise = error @ error + 3 * math.sqrt(2 * np.sum(error**4))
        shift = (value - own) @ (value - own)
        kept = max(0.0, 1 - noise / shift) if shift else 0.0
        bias = bias + ((1 - kept) * (value - own)) ** 2 * (kept > 0 or len(value) < 4)
        value = own + kept * (value - own)
    if plan.single:  # its Z_0 is a mean over the first step
        grid, stiffness = levels[0].grid, plan.method.equation.traits.stiffness
        bias = bias + (value * stiffness * grid.widths[0] / grid.horizon) ** 2
    if finest:  # what the events of time 0 add
        value = value + to_numpy(finest.z0 - finest.result.z0)
    return value, np.sqrt(error**2 + bias)


def _z0_of_fits(levels: Sequence[Unfitted], limit: Sequence[float]) -> np.ndarray:
    """Extrapolating triples the noise of the fits, so it is done only where they show order 1."""
    values = np.array([to_numpy(level.z0) for level in levels])
    gaps = np.diff(values, axis=0)[-2:]
    if len(gaps) == 2 and np.linalg.norm(gaps[0] - 2 * gaps[1]) > 1.5 * np.linalg.norm(gaps[1]):
        return values[-1]
    return np.array(limit) @ values
