"""Finding the regions, far out in the noise, on which Y_0 rests.

Paths with stretched noise look for payoffs that plain ones miss. From each that finds one, the
noise climbs to the nearest peak of |payoff| × density. Those peaks become the shifts.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, value_and_gradient
from bsde_torch.core.random import Stream
from bsde_torch.estimation.pilot import payoffs
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.shifts import Shifts

#: Standard deviations of the noise beyond which nothing is looked for.
REACH = 8.0
_NUMBERS = 2**19  # of noise, that one look may take
_STRETCH = 4.5
_FEW = 0.02  # a mean rests on few paths if this share of them carries it
_TOWERING = 300.0  # a stretched payoff this many times the usual is followed up
_CLIMBERS, _MOST_SHIFTS = 768, 256
_MOST_CLIMBS, _PATIENCE, _GAIN = 600, 40, 0.1  # climbing ends when so many steps gain so little
_NEAR, _SAME_PEAK = 2.0, 1.5  # plain paths reach the first; a shift covers the second around it
_PLAIN_CHANCE = 0.3
_MINOR, _MOSTLY_PLAIN = 0.02, 0.9  # regions with less than this share of the payoff get few paths


def carriers(sizes: Tensor) -> float:
    """How many of these samples really carry their sum."""
    shares = sizes.abs() / sizes.abs().max()
    return float(finite(shares.sum() ** 2 / shares.square().sum()))


def find_shifts(
    chain: Chain, tolerance: float, tick: Callable[[], None]
) -> tuple[Shifts | None, bool]:
    """The shifts if any are needed, and whether the payoff's whole mean rests on rare paths."""
    grid, x0 = chain.grid, chain.equation.x0
    stream, roots = Stream(x0, "rare"), x0.new_tensor(grid.widths).sqrt()[:, None]
    shape = (grid.steps, chain.noise_dim)
    count = min(2048, max(512, _NUMBERS // (grid.steps * chain.noise_dim)))

    def payoff(noise: Tensor) -> Tensor:
        tick()
        return payoffs(chain, len(noise), lambda k: noise[:, k] * roots[k])

    noise = stream.normal(count, *shape)
    plain = finite(payoff(noise))
    centre = plain.median()
    rounding = 100 * torch.finfo(x0.dtype).eps * centre.abs()
    usual = ((plain - centre).abs() - rounding).clamp(min=0)
    rare = carriers(usual) < _FEW * count
    floor = rounding + (0 if rare else usual.max())

    def size(noise: Tensor) -> Tensor:
        return finite((payoff(noise) - centre).abs() - floor).clamp(min=0)

    starts = noise * (1 + (_STRETCH - 1) * stream.uniform(count, 1, 1) ** 0.5)
    if rare:
        # Euler steps thin the tails, unless the noise is spread evenly over them.
        level = stream.normal(count, 1, shape[1]) * roots / grid.horizon**0.5
        starts = torch.cat(
            [starts, level * _STRETCH * stream.uniform(count, 1, 1) ** 0.5, level * 2 * _STRETCH]
        )
    sizes = size(starts)
    suspect = rare or chain.equation.traits.terminal_jumps
    if not sizes.max() > (0 if suspect else _TOWERING * usual.mean()):
        return None, False
    found = sizes.nonzero()[:, 0]
    found = found[stream.permutation(len(found))].repeat(-(-64 // len(found)))[:_CLIMBERS]
    peaks, heights = _distinct(*_climbed(starts[found], size, roots, stream))
    radii = peaks.flatten(1).norm(dim=1)
    least = max(tolerance / 30, 1e-5 * float(heights.max().exp()))
    kept = (radii > _NEAR) & (radii < REACH + 1) & (heights.exp() > least)
    worth = float(heights[kept].exp().sum())
    if not worth > (0 if suspect else tolerance / 3):
        return None, False
    plain_chance = _PLAIN_CHANCE if rare or worth > _MINOR * usual.mean() else _MOSTLY_PLAIN
    # Flattened, so that a small region gets paths too.
    chances = (1 - plain_chance) * (heights[kept] / 2).softmax(0)
    rates = torch.cat([0 * peaks[:1], peaks[kept] / roots])
    return Shifts(grid, rates, torch.cat([chances.new_full((1,), plain_chance), chances])), rare


def _climbed(
    noise: Tensor, size: Callable[[Tensor], Tensor], roots: Tensor, stream: Stream
) -> tuple[Tensor, Tensor]:
    """Random ascent, which needs no gradient and so crosses the flat parts of a digital payoff."""

    def height(noise: Tensor) -> Tensor:
        return size(noise).log() - noise.square().sum((1, 2)) / 2

    (count, _, width), heights, level = noise.shape, height(noise), roots / roots.norm()
    settled, anchor = heights, noise.mean(0) / noise.mean(0).norm()
    for climb in range(_MOST_CLIMBS):
        if climb % _PATIENCE == _PATIENCE - 1:
            if (heights - settled).quantile(0.9) < _GAIN:
                break
            settled = heights
        stride = 0.02 ** stream.uniform(count, 1, 1)
        if climb % 7 == 5:  # towards where all began, on average
            radius = noise.norm(dim=(1, 2), keepdim=True) * (1 - stride / 2)
            trial = noise.lerp(radius * anchor, stream.uniform(count, 1, 1))
        elif climb % 7 == 6:  # at a peak, the noise lies along the payoff's gradient
            uphill = _uphill(size, noise)
            trial = noise.lerp(uphill * (uphill * noise).sum((1, 2), keepdim=True), stride**0.5)
        elif climb % 7 == 0:  # drop some Brownian motions
            trial = noise * (stream.uniform(count, 1, width) > stride / 2)
        elif climb % 7 == 1:  # even it out in time
            trial = noise.lerp((noise * level).sum(1, keepdim=True) * level, stride**0.5)
        elif climb % 7 == 2:  # towards a neighbour, whose stray parts are others
            closeness = noise.flatten(1) @ noise.flatten(1).T
            others = closeness.fill_diagonal_(-torch.inf) * (0.5 + stream.uniform(count, count))
            trial = noise.lerp(noise[others.argmax(1)], stride**0.5 / 2)
        elif climb % 7 == 3:
            trial = noise * (1 + stride / 2 * (stream.uniform(count, 1, 1) * 1.3 - 1))
        else:
            trial = noise + stride * stream.normal(*noise.shape) / noise[0].numel() ** 0.5
        found = height(trial)
        noise, heights = trial.where((found > heights)[:, None, None], noise), found.fmax(heights)
    return noise, heights


def _uphill(size: Callable[[Tensor], Tensor], noise: Tensor) -> Tensor:
    try:
        slope = value_and_gradient(size, noise)[1]
    except RuntimeError:  # the model refuses autograd
        return torch.zeros_like(noise)
    return finite(slope / slope.norm(dim=(1, 2), keepdim=True))


def _distinct(points: Tensor, heights: Tensor) -> tuple[Tensor, Tensor]:
    """The highest point of each peak."""
    rows, left = list[int](), heights.clone()
    while len(rows) < _MOST_SHIFTS and left.max() > -torch.inf:
        rows.append(int(left.argmax()))
        left[(points - points[rows[-1]]).flatten(1).norm(dim=1) < _SAME_PEAK] = -torch.inf
    return points[rows], heights[rows]
