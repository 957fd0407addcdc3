"""Finding the regions, far out in the noise, on which Y_0 rests.

Paths with stretched noise look for payoffs that plain ones miss. From each that finds one, the
noise climbs to the nearest mode of |payoff| × density. Those modes become the drifts of
importance sampling.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite
from bsde_torch.core.random import Stream
from bsde_torch.correction.importance import Importance
from bsde_torch.estimation.modes import climbed, distinct
from bsde_torch.estimation.pilot import effective_size, payoffs
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid

#: Standard deviations of the noise beyond which nothing is looked for.
REACH = 8.0
_NUMBERS = 2**19  # of noise, that one look may take
_STRETCH = 4.5  # of the noise, so that one start in twenty-five gets out to the reach
_FINE_STEPS = 64  # Euler steps, whose tails are nearly the true ones
_FEW = 0.02  # a mean rests on few paths if this share of them carries it
_TOWERING = 300.0  # a stretched payoff this many times the usual is followed up
# Climbers and their steps. Rough modes will do where plain paths find most of a continuous payoff.
_THOROUGH, _ROUGH = (768, 600), (128, 7)
_SEEN = 3  # paths
_NEAR = 2.0  # standard deviations, which plain paths reach
_PLAIN_CHANCE = 0.3  # of no drift, which bounds the weights
_MINOR, _MOSTLY_PLAIN = 0.02, 0.9  # regions with less than this share of the payoff get few paths


def find_importance(
    chain_of: Callable[[int], Chain], steps: int, tolerance: float
) -> tuple[Importance | None, bool]:
    """The drifts, if any are needed, and whether the payoff's whole mean rests on rare paths."""
    chain = chain_of(steps)
    grid, x0 = chain.grid, chain.equation.x0
    stream, roots = Stream(x0, "rare"), x0.new_tensor(grid.widths).sqrt()[:, None]
    shape = (grid.steps, chain.noise_dim)
    count = min(2048, max(512, _NUMBERS // (grid.steps * chain.noise_dim)))

    def payoff(noise: Tensor) -> Tensor:
        return payoffs(chain, len(noise), lambda k: noise[:, k] * roots[k])

    noise = stream.normal(count, *shape)
    plain = finite(payoff(noise))
    centre = plain.median()
    rounding = 100 * torch.finfo(x0.dtype).eps * centre.abs()
    usual = ((plain - centre).abs() - rounding).clamp(min=0)
    rare = effective_size(usual) < _FEW * count
    floor = rounding + (0 if rare else usual.max())

    def size(noise: Tensor) -> Tensor:
        return finite((payoff(noise) - centre).abs() - floor).clamp(min=0)

    starts = _stretched(noise, roots / grid.horizon**0.5 if rare else None, stream)
    sizes = size(starts)
    suspect = rare or chain.equation.traits.terminal_is_discontinuous
    if not sizes.max() > (0 if suspect else _TOWERING * usual.mean()):
        return None, False
    # Where steps are dear, rough modes must do once plain paths find the payoff at all, or if
    # what so many could have missed is of the size of the tolerance.
    seen = effective_size(usual) > _SEEN or sizes.max() < count * tolerance
    rough = not suspect or (chain.equation.events and seen)
    climbers, climbs = _ROUGH if rough else _THOROUGH
    found = sizes.nonzero()[:, 0]
    found = found[stream.permutation(len(found))].repeat(-(-64 // len(found)))[:climbers]
    points = climbed(starts[found], size, roots, stream, climbs)
    peaks, heights = distinct(points, size, chain.equation.traits.terminal_is_discontinuous)
    radii = peaks.flatten(1).norm(dim=1)
    if rare and steps < _FINE_STEPS and REACH < radii.min() < 3 * REACH:
        # Few Euler steps may put out of reach what the true process does reach.
        return find_importance(chain_of, 4 * steps, tolerance)
    least = max(tolerance / 30, 1e-5 * float(heights.max().exp()))
    kept = (radii > _NEAR) & (radii < REACH + 1) & (heights.exp() > least)
    worth = float(heights[kept].exp().sum())
    if not worth > (0 if suspect else tolerance / 3):
        return None, False
    plain_chance = _PLAIN_CHANCE if rare or worth > _MINOR * usual.mean() else _MOSTLY_PLAIN
    return _mixture(grid, peaks[kept] / roots, heights[kept], plain_chance), rare


def _stretched(noise: Tensor, shares: Tensor | None, stream: Stream) -> Tensor:
    """The noise, further out. With the steps' `shares` of it, also some that is even in time."""
    count, _, width = noise.shape
    starts = noise * (1 + (_STRETCH - 1) * stream.uniform(count, 1, 1) ** 0.5)
    if shares is None:
        return starts
    # Euler steps thin the tails, unless the noise is spread evenly over them.
    even = stream.normal(count, 1, width) * shares * _STRETCH
    return torch.cat([starts, even * stream.uniform(count, 1, 1) ** 0.5, 2 * even])


def _mixture(grid: TimeGrid, drifts: Tensor, heights: Tensor, plain_chance: float) -> Importance:
    # Flattened, so that a small region gets paths too.
    chances = (1 - plain_chance) * (heights / 2).softmax(0)
    chances = torch.cat([chances.new_full((1,), plain_chance), chances])
    return Importance(grid, torch.cat([0 * drifts[:1], drifts]), chances)
