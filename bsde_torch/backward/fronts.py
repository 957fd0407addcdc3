"""Extra states where the next date's function is steep, for steps too short to smooth it."""

import torch
from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.expectations.fields import Field
from bsde_torch.forward.chain import Chain

_HALVINGS = 12  # of the gap between two states, to well within the shortest step
_REACH = 12.0  # the points lie up to this many standard deviations of a step from the front


def front_points(
    chain: Chain, k: int, following: Field, states: Tensor, count: int, stream: Stream
) -> Tensor:
    """For one dimension: states drawn in proportion to the change of `following`, and spread."""
    ordered = states.sort(0).values
    values = following.value(ordered)
    gaps = stream.choice(values.diff().abs() + 1e-30, count)
    left, right = ordered[gaps], ordered[gaps + 1]
    wanted = values[gaps].lerp(values[gaps + 1], stream.uniform(count))
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        beyond = ((following.value(middle) - wanted) * (values[gaps + 1] - values[gaps]) > 0)[
            :, None
        ]
        left, right = left.where(beyond, middle), middle.where(beyond, right)
    noise = chain.noise(k, stream, count) * _REACH ** stream.uniform(count, 1)
    return torch.clamp(chain.move(k, left)(noise), ordered[0], ordered[-1])
