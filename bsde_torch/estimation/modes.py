"""The peaks of a payoff's size times the density, over noise of shape (steps, noise_dim)."""

from collections.abc import Callable

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, value_and_gradient
from bsde_torch.core.random import Stream

Size = Callable[[Tensor], Tensor]

_PATIENCE, _GAIN = 40, 0.1  # climbing ends when so many steps gain so little
_MOST_PEAKS, _SAME_PEAK = 256, 1.5  # a shift covers this many standard deviations around it
_MOST_SLID, _MOST_SLIDES, _MOST_AXES = 16, 4, 2048  # a slide costs two paths for each axis
# A smooth mode lies on its own gradient, at one of about these distances.
_LINE_SEARCHES, _RADII = 2, (3.0, 3.5, 4.0, 4.5, 5.0, 6.0, 7.0, 8.0)
_NUDGE, _BISECTIONS = 0.05, 16  # standard deviations aside, and a thousandth of that along a ray


def _height(size: Size, noise: Tensor) -> Tensor:
    return size(noise).log() - noise.square().sum((1, 2)) / 2


def climbed(noise: Tensor, size: Size, roots: Tensor, stream: Stream, climbs: int) -> Tensor:
    """Random ascent, which needs no gradient and so crosses the flat parts of a digital payoff."""
    for _ in range(_LINE_SEARCHES):
        noise = _along_the_gradient(size, noise)
    (count, _, width), heights, level = noise.shape, _height(size, noise), roots / roots.norm()
    settled, anchor = heights, noise.mean(0) / noise.mean(0).norm()
    for climb in range(climbs):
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
        found = _height(size, trial)
        noise, heights = trial.where((found > heights)[:, None, None], noise), found.fmax(heights)
    return noise


def _along_the_gradient(size: Size, noise: Tensor) -> Tensor:
    """The highest of each point and some on its gradient's ray, where a smooth mode lies."""
    uphill = _uphill(size, noise)
    if not uphill.any():
        return noise
    trials = torch.stack([noise, *(radius * uphill for radius in _RADII)])
    heights = _height(size, trials.flatten(0, 1)).view(len(trials), -1).nan_to_num(-torch.inf)
    return trials[heights.argmax(0), torch.arange(len(noise), device=noise.device)]


def _uphill(size: Size, noise: Tensor) -> Tensor:
    try:
        slope = value_and_gradient(size, noise)[1]
    except RuntimeError:  # the model refuses autograd
        return torch.zeros_like(noise)
    return finite(slope / slope.norm(dim=(1, 2), keepdim=True))


def distinct(points: Tensor, size: Size, has_edges: bool) -> tuple[Tensor, Tensor]:
    """The highest point of each peak, and its height. `has_edges` if it is discontinuous."""
    heights, peaks, tops = _height(size, points), list[Tensor](), list[Tensor]()
    left, slides = heights.clone(), has_edges and points[0].numel() <= _MOST_AXES
    for turn in range(_MOST_PEAKS):
        if not left.max() > -torch.inf:
            break
        best = left.argmax()
        start = points[best]
        peak, top = _slid(start, size) if slides and turn < _MOST_SLID else (start, heights[best])
        gaps = (points - peak).square().sum((1, 2))
        # Under a shift to the peak, this is the logarithm of a point's weighted size over its own.
        excess = heights - top + gaps / 2
        covered = (gaps < _SAME_PEAK**2) | (excess < _SAME_PEAK**2 / 2)
        left[covered | (points == start).all((1, 2))] = -torch.inf
        if all((peak - other).norm() >= _SAME_PEAK for other in peaks):
            peaks.append(peak)
            tops.append(top)
    return torch.stack(peaks), torch.stack(tops)


def _slid(point: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    """Along the edge of a region to where it is nearest, which random steps miss in many axes."""
    nudges = _NUDGE * torch.eye(point.numel()).to(point).reshape(-1, *point.shape)
    shares = 0.5 ** torch.arange(6).to(point)[:, None, None]
    for _ in range(_MOST_SLIDES):
        ahead, behind = _edge(size, torch.cat([nudges, -nudges]), point, 0.8).chunk(2)
        normal = (behind - ahead).reshape(point.shape)
        rays = point.lerp(finite(normal / normal.norm()) * point.norm(), shares)
        trials = torch.cat([point[None], rays * _edge(size, 0 * rays, rays, 0.0)])
        heights = _height(size, trials)
        point = trials[heights.argmax()]
        if heights.max() < heights[0] + _GAIN:
            break
    return point, heights.max()


def _edge(size: Size, starts: Tensor, rays: Tensor, least: float) -> Tensor:
    """How many times its ray takes each start into the region, from `least` to 1.1."""
    inside, width = starts.new_full((len(starts), 1, 1), 1.1), 1.1 - least
    for _ in range(_BISECTIONS):
        width /= 2
        inside = inside - width * size(starts + (inside - width) * rays).sign()[:, None, None]
    return inside
