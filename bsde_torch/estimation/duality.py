"""How much more than the fitted stopping rule the best one can be worth, to either party.

For any martingale M, the holder's value is at most E max_k (payoff_k − M_k) (Rogers 2002; Haugh
and Kogan 2004). M is made of the fit's own increments. Along a path, the excess e of that maximum
over the fit then runs backward by e ← r_k + γ_k e over a step, and by

    e ← max(g, e) − max(g, 0),    g = payoff − fitted continuation value,

at a choice. Under the fitted rule, e ← 0 where it stops. Noise in r_k only widens the gap. With
two parties, each in turn is given foresight while the other keeps its fitted rule.
"""

import math
from typing import NamedTuple

from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.correction.coverage import importance_of
from bsde_torch.correction.linearised import Linearised, Position
from bsde_torch.correction.noise import Noise
from bsde_torch.solver.discrete import DiscreteFunctions

_PATH_STEPS, _FEWEST_PATHS, _MOST_PATHS = 2**14, 256, 2048  # less than the first correction
_MORE_SUCCESSORS = 2  # than the correction takes, since their noise counts as a gap


class Gaps(NamedTuple):
    """How far the value may lie below and above that of the fitted rules."""

    below: float = 0.0
    above: float = 0.0


def duality_gaps(functions: DiscreteFunctions, *keys: object) -> Gaps:
    """Each with twice its standard error added."""
    equation = functions.equation
    if not equation.events.optional:
        return Gaps()
    level = Linearised(functions)
    start = level.start(min(max(_PATH_STEPS // level.steps, _FEWEST_PATHS), _MOST_PATHS))
    gaps = gaps_by_path(level, 0, start, Stream(equation.x0, "duality", *keys))
    return Gaps(*(gaps.mean(1) + 2 * gaps.std(1) / math.sqrt(gaps.shape[1])).clamp(min=0).tolist())


def gaps_by_path(level: Linearised, first: int, start: Position, stream: Stream) -> Tensor:
    """Samples of both gaps, of shape (2, paths), from the states of date `first`."""
    here, history, paths = start, [], len(start.x)
    noise = Noise(level.chain, stream, paths, importance_of(level.method))
    for k in range(first, level.steps):
        here, terms, links = level.go_on(k, here, noise(k), _MORE_SUCCESSORS * level.points)
        outcomes = [(link.action.event.party, link.outcome) for link in links]
        history.append((terms.residual, terms.growth, outcomes))
        # What follows an exit does not count, and its states may lie outside the model's domain.
        for outcome in (outcome for _, outcome in outcomes if outcome.gain is None):
            here = here._replace(x=here.x.where(outcome.keep[:, None] != 0, start.x))
    # The rows give foresight to the other party, to nobody, and to the holder.
    excess = here.y.new_zeros(3, paths)
    for residual, growth, outcomes in reversed(history):
        for party, (keep, _, gain) in reversed(outcomes):
            before, excess = excess, (keep * excess).where(keep != 0, 0.0)
            if gain is not None:
                own, gain = party * before[1 + party], party * gain
                excess[1 + party] = party * (own.maximum(gain) - gain.clamp(min=0))
        excess = residual + growth * excess
    ratio = noise.likelihood_ratio()
    return excess.diff(dim=0) * (1.0 if ratio is None else ratio)
