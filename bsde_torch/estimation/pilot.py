"""A few plain paths, which tell the size of Y_0 and what may stand in the way of estimating it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.contracts.barrier import Barrier
from bsde_torch.core.calculus import finite, rms
from bsde_torch.core.random import Stream
from bsde_torch.correction.coverage import driver_pull
from bsde_torch.equation.base import Equation
from bsde_torch.equation.events import Span
from bsde_torch.equation.structure import is_affine
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import default_step
from bsde_torch.problem.sigma import covariance_diagonal
from bsde_torch.solver.discrete import DiscreteFunctions

_PATHS, _EXIT_PATHS = 512, 256  # which give a share of the paths to about 0.03
_OCTAVES, _NEARLY_NONE, _STEPS_TO_A_LIFE = 10, 0.01, 4  # lifetimes from T/2 down to T/1024 are seen
_DEEP = 0.95  # of the successors stop too, if the edge is 1.6 standard deviations away
_MUCH_OF_THE_MASS = 0.25  # with less in each step, the rounding averages out to a term in 1/N
_FEWEST_SEEN = 16  # paths that carry a variance; the share of a rarer payoff is mere chance
_SILENT = 1e-5  # of the mean variance, which allows for a small floor under a square root
_LOOKS = 64  # dates at which the driver is looked at, at most


class TerminalLaw(NamedTuple):
    mean: float
    spread: float
    #: The share of the variance of Φ(X_N) that arises in the last step; 0 if few paths show it.
    last_step_share: float


def effective_size(sizes: Tensor) -> float:
    """The effective sample size of these weights."""
    shares = sizes.abs() / sizes.abs().max()
    return float(finite(shares.sum() ** 2 / shares.square().sum()))


def terminal_law(chain: Chain) -> TerminalLaw:
    equation = chain.equation
    paths, stream = min(_PATHS, 4 * equation.chunk), Stream(equation.x0, "terminal law")
    k, x, _, x_next = chain.last_leg(stream, paths)
    other = chain.passage(k, x, chain.move(k, x)(chain.noise(k, stream, paths))).x
    first, second = equation.terminal(x_next), equation.terminal(other)
    both = torch.cat([first, second])
    spread = float(both.std())
    varies = spread > 100 * torch.finfo(x.dtype).eps * rms(first)
    seen = varies and effective_size((both - both.mean()).square()) >= _FEWEST_SEEN
    share = rms(first - second) ** 2 / (2 * spread**2) if seen else 0.0
    return TerminalLaw(float(first.mean()), spread, share)


def payoffs(chain: Chain, paths: int, noise: Callable[[int], Tensor]) -> Tensor:
    """Φ(X_N) + Σ h f(t_k, X_k, 0, 0), with what events pay, to a holder with foresight."""
    equation, grid = chain.equation, chain.grid
    zeros, z = equation.x0.new_zeros(paths), equation.x0.new_zeros(paths, equation.noise_dim)
    total, alive, best = zeros, zeros + 1, zeros - torch.inf
    for leg in chain.legs(equation.starts(paths), noise):
        income = equation.driver(grid.clock(leg.k), leg.x, zeros, z)
        total = total + grid.widths[leg.k] * alive * finite(income)
        for action, _, (keep, paid, gain) in leg.passage.settle(zeros).links:
            if gain is None:
                total, alive = total + finite(alive * paid), finite(alive * keep.clamp(min=0))
            elif action.event.party > 0:
                best = best.maximum(total + finite(alive * gain))
    return best.maximum(total + (alive * equation.terminal(leg.x_next)).where(alive != 0, 0.0))


def loses_noise(chain: Chain) -> bool:
    """Whether some paths reach states at which a coordinate has no noise, though others have."""
    equation = chain.equation
    if equation.traits.additive or equation.traits.proportional:
        return False
    for k, _, _, x in chain.sample(Stream(equation.x0, "noise"), _EXIT_PATHS):
        sigma = chain.equation_at(k).diffusion(chain.grid.clock(k), x)
        variances = finite(covariance_diagonal(sigma))
        silent = (variances < _SILENT * variances.mean(0)).any(1)
        if float(silent.float().mean()) > _NEARLY_NONE:
            return True
    return False


def grid_for_events(equation: Equation, grid: TimeGrid) -> TimeGrid:
    """With shorter steps at the start, if events that act at all times take effect there."""
    life = _lifetime(equation)
    if life < grid.horizon / 2:
        cuts = [life * (j + 1) / _STEPS_TO_A_LIFE for j in range(_STEPS_TO_A_LIFE)]
        shares = (
            [(t - start) / h for t in cuts]
            for start, h in zip(grid.dates, grid.widths, strict=False)
        )
        grid = grid.cut([[s for s in own if 0.01 < s < 0.9] + [1.0] for own in shares])
    return grid.graded_from(_first_time_scale(equation))


def _first_time_scale(equation: Equation) -> float:
    return first_time_scale(equation, 0.0, equation.starts(1))


def _lifetime(equation: Equation) -> float:
    """The time by which barriers have ended nearly all paths, as in a stationary problem."""
    horizon, x = equation.horizon, equation.starts(_EXIT_PATHS)
    if not equation.events.absorbing:
        return horizon
    dates = [0.0, *(horizon * 2 ** (-j / 3) for j in range(_OCTAVES * 3, 2, -1))]
    chain, inside = (
        Chain(equation, default_step(equation), TimeGrid.through(dates)),
        torch.ones_like(x[:, 0]),
    )
    for leg in chain.sample(Stream(x, "lifetime"), _EXIT_PATHS):
        for _, bridge in equation.events.over(chain.span(leg.k), leg.x).bridges():
            inside = finite(inside * bridge.survival(leg.x_next).clamp(0, 1))
        if inside.mean() < _NEARLY_NONE:
            return dates[leg.k + 1]
    return horizon


def first_time_scale(equation: Equation, t: float, x: Tensor) -> float:
    """The least time to diffuse to a barrier, or for the drift to carry X away from a choice."""
    events = equation.events
    scales = events.depth(Span(t, t + 1.0, t), x) ** 2
    if any(event.party and event.times is None for event in events):
        sigma, drift = equation.diffusion(t, x).flatten(1), equation.drift(t, x)
        scales = scales.minimum((sigma.norm(dim=1) / drift.norm(dim=1)).nan_to_num(math.inf) ** 2)
    return float(scales.min())


def stops_at_once(functions: DiscreteFunctions) -> bool:
    """Whether x0 lies deep in the region where a choice that is always open is taken.

    The region of the continuous equation is smaller by about 0.6 standard deviations of a step
    (Broadie, Glasserman and Kou 1997), so x0 lies in that one too.
    """
    equation, chain = functions.equation, functions.chain
    start = equation.events.at(0.0, equation.x0[None]).settle(functions.continued(1)[0])
    if start.keep != 0 or equation.events.lists(chain.grid.dates[1]):
        return False
    leg = next(chain.sample(Stream(equation.x0, "first step"), _PATHS))
    links = leg.passage.settle(functions.function(1).value(leg.x_next)).links
    chosen = [link.outcome.keep == 0 for link in links if link.outcome.gain is not None]
    return bool(chosen) and float(torch.stack(chosen).any(0).float().mean()) > _DEEP


def rounding_of_exits(
    functions: DiscreteFunctions, first: int, starts: Tensor, paths: int = _EXIT_PATHS
) -> Tensor:
    """By start at date `first`, a bound on the bias from steps in which much mass leaves.

    An exit counts at the end of its step. With little noise, nested grids can all round that time
    in the same way, and then their differences do not show the error.
    """
    equation, chain, bound = functions.equation, functions.chain, torch.zeros_like(starts[:, 0])
    if not equation.events.absorbing:
        return bound
    x, stream = starts.repeat_interleave(paths, 0), Stream(starts, "exits")
    inside = torch.ones_like(x[:, 0])
    for leg in chain.legs(x, lambda k: chain.noise(k, stream, len(x)), first):
        span = chain.span(leg.k)
        for action, bridge in equation.events.over(span, leg.x).bridges():
            leaving = finite(inside * (1 - bridge.survival(leg.x_next).clamp(0, 1)))
            inside, much = inside - leaving, leaving.view(-1, paths).mean(1) > _MUCH_OF_THE_MASS
            if much.any():
                assert isinstance(action.event, Barrier)
                early, late = (action.event.value(t, bridge.crossing(leg.x_next)) for t in span[:2])
                z = leg.x.new_zeros(len(x), equation.noise_dim)
                income = chain.grid.widths[leg.k] * equation.driver(span.clock, leg.x, late, z)
                moved = finite(leaving * (income + late - early)).detach().abs()
                bound = bound + much * moved.view(-1, paths).mean(1)
    return bound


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
