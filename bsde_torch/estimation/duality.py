"""How much more than the fitted exercise rule the best one can be worth.

For any martingale M, the value is at most E max_k (obstacle_k − M_k) (Rogers 2002; Haugh and Kogan
2004). M is made of the fit's own increments, so that along a path obstacle_k − M_k is

    V_0 + Σ_{j<k} Γ_j (E_j V_{j+1} − V_j) + Γ_k (obstacle_k − V_k),    V = max(obstacle, fit).

The fitted rule gets the term of the date at which it stops. Noise in E_j only widens the gap.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.core.threads import side_by_side
from bsde_torch.estimation.clouded import Clouded
from bsde_torch.problem.reflected import Exercise

_PATH_STEPS, _FEWEST_PATHS, _MOST_PATHS, _JOBS = 2**14, 512, 2048, 2
_MORE_SUCCESSORS = 2


def duality_gap(level: Clouded, tick: Callable[[], None], *keys: object) -> float:
    """The gap between the two bounds, with twice its standard error added."""
    streams = [Stream(level.equation.x0, "duality", *keys, job) for job in range(_JOBS)]
    gaps = torch.cat(side_by_side(lambda one: _gaps(level, one, tick), streams, level.equation.x0))
    return float(gaps.mean() + 2 * gaps.std() / math.sqrt(len(gaps)))


def _gaps(level: Clouded, stream: Stream, tick: Callable[[], None]) -> Tensor:
    contract, grid, shifts = level.contract, level.grid, level.method.shifts
    paths = min(max(_PATH_STEPS // level.steps, _FEWEST_PATHS), _MOST_PATHS) // _JOBS
    assert isinstance(contract, Exercise)
    here = level.start(paths)
    y = here.y
    drift, weight, taken = torch.zeros_like(y), torch.ones_like(y), torch.full_like(y, math.nan)
    best, log_ratios = torch.full_like(y, -math.inf), y.new_zeros(())
    chosen = shifts.choose(stream.uniform(paths)) if shifts else y
    for k, t in enumerate(grid.dates[:-1]):
        tick()
        value = here.y
        if k and (when := contract.acts_at(t)) is not None:
            stops, obstacle = contract.stops(when, here.x, here.y)
            value = obstacle.where(stops, here.y)
            best = best.maximum(drift + weight * (obstacle - value)).where(
                obstacle > contract.floor, best
            )
            taken = drift.where(stops & taken.isnan(), taken)
        noise = level.chain.noise(k, stream, paths)
        if shifts:
            noise = shifts.shifted(noise, chosen, grid, k)
            log_ratios = log_ratios + shifts.log_ratios(noise, grid, k)
        there, terms = level.go_on(k, here, noise, _MORE_SUCCESSORS * level.points)
        drift = drift + weight * (terms.residual + here.y - value)
        here, weight = there, weight * terms.growth
    gaps = best.maximum(drift) - drift.where(taken.isnan(), taken)
    return gaps * shifts.weights(log_ratios) if shifts else gaps
