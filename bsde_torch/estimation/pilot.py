"""A few plain paths, which tell the size of Y_0 and what may stand in the way of estimating it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, rms
from bsde_torch.core.random import Stream
from bsde_torch.forward.chain import Chain
from bsde_torch.problem.steered import driver_pull
from bsde_torch.problem.structure import is_affine

_PATHS = 512
_LOOKS = 64  # dates at which the driver is looked at, at most


class TerminalLaw(NamedTuple):
    mean: float
    spread: float
    #: The share of the variance of Φ(X_N) that arises in the last step.
    last_step_share: float


def terminal_law(chain: Chain) -> TerminalLaw:
    equation = chain.equation
    paths, stream = min(_PATHS, 4 * equation.chunk), Stream(equation.x0, "terminal law")
    k, x, _, x_next = chain.last_leg(stream, paths)
    first = equation.terminal(x_next)
    second = equation.terminal(chain.move(k, x)(chain.noise(k, stream, paths)))
    spread = float(torch.cat([first, second]).std())
    varies = spread > 100 * torch.finfo(x.dtype).eps * rms(first)
    share = rms(first - second) ** 2 / (2 * spread**2) if varies else 0.0
    return TerminalLaw(float(first.mean()), spread, share)


def payoffs(chain: Chain, paths: int, noise: Callable[[int], Tensor]) -> Tensor:
    """Φ(X_N) + Σ h f(t_k, X_k, 0, 0), which is Y_0 by path if f has neither y nor z."""
    equation, grid = chain.equation, chain.grid
    total, z = equation.x0.new_zeros(paths), equation.x0.new_zeros(paths, equation.noise_dim)
    alive = torch.ones_like(total)
    for leg in chain.legs(equation.starts(paths), noise):
        income = equation.driver(grid.clock(leg.k), leg.x, torch.zeros_like(total), z)
        total = total + grid.widths[leg.k] * alive * finite(income)
        if equation.contract:  # with Φ standing in for the value of going on
            y = equation.terminal(leg.x_next)
            keep, paid = equation.contract.over(chain.span(leg.k), leg.x, leg.x_next, y)
            total, alive = total + alive * paid, alive * keep.clamp(min=0)
    return total + alive * equation.terminal(leg.x_next)


class DriverLook(NamedTuple):
    #: E ∫|∂f/∂z|² dt at the chain's guess of u: about the logarithm of the weights' mean square.
    pull: float
    #: The largest typical |∂f/∂z| of any date.
    peak: float
    affine: bool


def look_at_driver(chain: Chain) -> DriverLook:
    equation, grid, pull, peak = chain.equation, chain.grid, 0.0, 0.0
    every = -(-grid.steps // _LOOKS)
    legs = [leg for leg in chain.sample(Stream(equation.x0, "driver"), 128) if leg.k % every == 0]
    times, states = [grid.clock(leg.k, 0.5) for leg in legs], [leg.x_next for leg in legs]
    for leg, t in zip(legs, times, strict=True):
        try:
            slope = driver_pull(equation, t, leg.x_next, chain.guess(leg.k))
        except RuntimeError:  # Φ refuses autograd, which one dimension allows
            break
        # A median, since a driver may have a pole where ∇Φ is zero.
        length = float(slope.norm(dim=1).median())
        pull, peak = pull + every * grid.widths[leg.k] * length**2, max(peak, length)
    return DriverLook(pull, peak, not equation.feeds_back and is_affine(equation, times, states))
