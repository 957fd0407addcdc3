"""Features of an event that acts at all times, and that are so thin that a step passes over them.

A path would meet one for certain, while the dates and the bridge between them seldom do. Finer
levels show no sign of that until their steps are as short as the feature is thin.
"""

import numpy as np
import torch
from scipy.ndimage import label, maximum_filter1d, minimum_filter1d
from torch import Tensor

from bsde_torch.contracts.base import Event
from bsde_torch.core.devices import to_numpy
from bsde_torch.core.limits import UNROUND

_LINES, _POINTS, _REACH = 8, 2**13, 4.0  # the last in standard deviations of X at T
_THIN = round(_POINTS / (2 * _REACH) / 8)  # points in an eighth of a standard deviation
_MOST_NUMBERS = 2**21
_LEAST_HEIGHT = 1e-3  # of the payoff's size


def is_thin(event: Event, ends: Tensor, horizon: float) -> bool:
    """As seen on lines through the states at T, each towards another of them."""
    count = max(2, min(_LINES, _MOST_NUMBERS // (_POINTS * ends.shape[1]), len(ends) // 2))
    centre, spread = ends.mean(0), ends.std(0).clamp(min=1e-300)
    directions = ends[count : 2 * count] - ends[:count]
    directions = directions / (directions / spread).abs().amax(1, keepdim=True)
    along = torch.linspace(-_REACH, _REACH, _POINTS).to(ends)[:, None]
    function, thin, thick = getattr(event, event.roles[0]), 0, 0
    for start, direction in zip(centre.lerp(ends[:count], 0.5), directions, strict=True):
        try:
            values = to_numpy(function(UNROUND * horizon, start + along * direction))
        except Exception:  # the line leaves the model's domain
            continue
        own = _peaks(event.party * values) if event.party else _obstacles(values)
        thin, thick = thin + own[0], thick + own[1]
    # A line may graze a thick obstacle, but most of those that meet it go through.
    return thin > thick


def _obstacles(distance: np.ndarray) -> tuple[int, int]:
    """The numbers of thin and of thick stretches outside, with the inside on both sides."""
    change = np.abs(np.diff(distance, append=distance[-1]))
    stretches, count = label(distance <= np.minimum(change, 4 * np.nanmedian(change)))
    inner = set(range(1, count + 1)) - {stretches[0], stretches[-1]}
    thin = sum(int((stretches == one).sum()) < _THIN for one in inner)
    return thin, len(inner) - thin


def _peaks(payoff: np.ndarray) -> tuple[int, int]:
    """The same for the highest peak. One that is thin stands no higher above a wider window."""
    if not (known := np.abs(payoff) < 1e20).any():
        return 0, 0
    payoff = np.where(known, payoff, payoff[known].min())
    narrow, wide = (
        (payoff - maximum_filter1d(minimum_filter1d(payoff, n), n))[4 * _THIN : -4 * _THIN].max()
        for n in (_THIN + 1, 4 * _THIN + 1)
    )
    if wide <= _LEAST_HEIGHT * np.abs(payoff).mean():
        return 0, 0
    return (1, 0) if narrow > 0.7 * wide else (0, 1)
