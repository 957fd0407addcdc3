"""A stratified sample of a Gaussian step along one line, split where the integrand jumps.

Each stratum has its exact probability, and within it a randomly shifted rule whose weights vanish
at both ends. So the sample is unbiased for any integrand, and very accurate for one that is smooth
between the cuts. The cuts move with the state, so autograd gives the slope of a digital's mean.
"""

import math

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot
from bsde_torch.core.normal import normal_cdf, normal_quantile
from bsde_torch.equation.discontinuities import Surface, excess, located
from bsde_torch.forward.steps import Gaussian
from bsde_torch.problem.sigma import push

_REACH = 4.0  # standard deviations, within which cuts are looked for
_CELLS = 16  # of the first look, each of which holds one cut at most
_MOST_CUTS = 2  # as for a corridor, or a digital coupon beside a barrier


def along_lines(
    law: Gaussian, h: float, direction: Tensor, draws: Tensor, size: int, surface: Surface | None
) -> tuple[Tensor, Tensor]:
    """Values of ΔW (points, paths, q) and their weights (points, paths).

    `direction` (paths, q) has length 1. Each of the standard normal `draws` (count, paths, q) gives
    two lines, mirrored across the direction, whose points alternate.
    """
    along = dot(draws, direction)
    across = math.sqrt(h) * (draws - along[..., None] * direction)
    across, unit, shift = torch.cat([across, -across]), math.sqrt(h) * direction, normal_cdf(along)
    shift = torch.cat([shift, (shift + 0.5).frac()])
    cuts = normal_cdf(_cuts(law, across, unit, surface)) if surface else shift[None][:0]
    ends = torch.cat([torch.zeros_like(shift[None]), cuts, torch.ones_like(shift[None])])
    turns = torch.arange(size, device=shift.device)[:, None, None, None]
    turns = 2 * math.pi / size * (turns + shift)
    chances = ends.diff(dim=0)
    places = ends[:-1] + chances * ((turns - turns.sin()) / (2 * math.pi))
    weights = chances * ((1 - turns.cos()) / (size * len(across)))
    noise = torch.addcmul(across, normal_quantile(places.clamp(0, 1))[..., None], unit)
    return noise.flatten(0, 2), weights.flatten(0, 2)


def _cuts(law: Gaussian, across: Tensor, unit: Tensor, surface: Surface) -> Tensor:
    """Where the lines meet the surface, in standard deviations, sorted: (cuts, lines, paths)."""
    middle, stride = law.mean + push(law.sigma, across), push(law.sigma, unit)
    centre, pace, width = middle.detach(), stride.detach(), 2 * _REACH / _CELLS
    sizes = excess(surface.function, centre - _REACH * pace, centre + _REACH * pace, _CELLS)
    starts = torch.arange(_CELLS, device=sizes.device) * width - _REACH
    worth = sizes.where(sizes > surface.least, 0.0) * (-((starts + width / 2) ** 2) / 2).exp()
    worth, cells = (v.movedim(-1, 0) for v in worth.topk(_MOST_CUTS))
    found = worth > 0
    cells, found = (v[: int(found.flatten(1).any(1).sum())] for v in (cells, found))
    # A line that meets nothing is cut in its middle, which does no harm.
    cuts = torch.zeros_like(found, dtype=centre.dtype)
    _, line, row = at = found.nonzero(as_tuple=True)
    if not len(row):
        return cuts
    start, pace = starts[cells[at]].to(centre), pace[row]
    left = centre[line, row] + start[:, None] * pace
    cut = start + width * located(surface.function, left, left + width * pace, 8, surface.zooms)[0]
    if middle.requires_grad:  # to first order, the cut stays on the tangent plane
        point = middle[line, row] + cut[:, None] * stride[row]
        normal = surface.normal_near(point.detach())
        slope = dot(normal, pace)
        cut = cut - dot(normal, point - point.detach()) / slope.where(slope != 0, torch.inf)
    return cuts.index_put(at, cut).sort(0).values
