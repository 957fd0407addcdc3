"""The scale on which a model depends on a parameter, which need not be the parameter's size.

The model's own functions are differenced at many scales. That has no noise, so it shows a cap just
beside the value, a period that the bump steps over, or a change that float32 rounds away.
"""

from collections.abc import Callable

import torch
from torch import Tensor

#: From a bump to the model's functions' difference quotients, of shape (functions, states).
Quotient = Callable[[float], Tensor]
#: A model may compute in float32, whatever it is given.
ROUNDING = torch.finfo(torch.float32).eps

_RATIO, _SCALES = 8, 6  # down to where float32 no longer tells the parameter from its bump
_AGREEMENT = 0.02  # of a function's mean slope
_FEW_STATES = 4
_CLEAR = 2000  # roundings, in a change that is to be differenced


def unrounded(quotient: Quotient, values: Tensor, bump: float, longest: float) -> float:
    """The bump; or a longer one, if some function that reads the parameter rounds it away."""
    own, finer, far = (quotient(one) for one in (bump, bump / _RATIO, longest))
    slopes = own.abs().mean(1)
    sound = (slopes > 0) & ((own - finer).abs().median(1).values < 1e-3 * slopes)
    needed = _CLEAR * ROUNDING * values.abs().mean(1) / far.abs().mean(1)
    needed = needed[~sound & (needed < longest)]
    return max(bump, float(needed.max())) if len(needed) else bump


def within_scale(quotient: Quotient, values: Tensor, bump: float) -> float:
    """The bump; or a shorter one, if it would step over what the parameter does.

    A kink or a step in x spoils the quotient on the states near it, which become fewer as the bump
    shrinks. One in the parameter spoils it on the same states, until the bump falls short of it.
    """
    bumps = [bump / _RATIO**j for j in range(_SCALES)]
    slopes = torch.stack([quotient(one) for one in bumps])
    size = values.abs().amax(1, keepdim=True)
    slack = _AGREEMENT * slopes.abs().mean(2, keepdim=True).amax(0)
    slack = slack + 8 * ROUNDING * size / slopes.new_tensor(bumps)[:, None, None]
    spoiled = [
        ((slopes[j] - slopes[j + 1 :]).abs() > slack[j + 1 :]).any(0).sum(1) for j in range(_SCALES)
    ]
    most = (spoiled[0] // 2).clamp(min=_FEW_STATES)
    first = next(j for j in range(1, _SCALES) if (spoiled[j] <= most).all())
    return bump if first == 1 else bumps[first]
