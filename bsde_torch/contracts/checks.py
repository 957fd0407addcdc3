"""What the checks of a model read from its events."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from bsde_torch.checks.trial_paths import PROBE_STEPS
from bsde_torch.contracts.base import NEVER
from bsde_torch.core.limits import UNROUND
from bsde_torch.equation.base import Equation


def pays_nothing_negative(equation: Equation, trial: Sequence[Tensor]) -> bool:
    """On the states of each time, and on the same ones further from their mean."""
    if not equation.events.optional:
        return False
    horizon, listed = equation.horizon, equation.events.times
    times = sorted(
        [*(horizon * (k + UNROUND) / 16 for k in range(16)), *listed[:: 1 + len(listed) // 64]]
    )
    wide = [torch.cat([x.mean(0).lerp(x[:256], s) for s in (1.0, 2.0, 4.0)]) for x in trial]
    states = [wide[math.ceil(PROBE_STEPS * t / horizon)] for t in times]
    return is_nonnegative(equation, times, states)


def is_nonnegative(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether f(t, x, 0, 0), what events pay, and Φ at the last states are never negative."""
    amounts = [equation.terminal(states[-1])]
    for t, x in zip(times, states, strict=True):
        y = x.new_zeros(len(x))
        amounts.append(equation.driver(t, x, y, x.new_zeros(len(x), equation.noise_dim)))
        amounts += [link.outcome.paid for link in equation.events.at(t, x).settle(y).links]
    return not (torch.cat(amounts) < 0).any()


def first_fingerprint(equation: Equation, x: Tensor) -> list[Tensor]:
    """The events' part of the fingerprint that files of the first formats hold. It is fixed."""
    x = torch.cat([x.lerp(equation.x0, s) for s in (0, 0.7, -1, 2)])
    weights, found = 2 + torch.arange(len(x), device=x.device).to(x).sin(), []
    for event in equation.events:
        times = event.times
        found.append(x.new_tensor([event.party, times is None, *(times or ())]))
        read = times or [equation.horizon * (k + 0.37) / 64 for k in range(64)]
        for t in read[:: 1 + len(read) // 128]:
            feature, paid = event.feature(t, x), getattr(event, event.roles[-1])(t, x)
            paid = paid.clamp(min=NEVER).reshape(len(x), -1).sum(1)
            found.append(torch.stack([paid if feature is None else feature, paid]) @ weights)
    return found
