"""A stratified sample of a Gaussian step along one line, split where the integrand is not smooth.

Each stratum has its exact probability, and within it a randomly shifted rule whose weights vanish
at both ends. So the sample is unbiased for any integrand, and very accurate for one that is smooth
between the cuts. The cuts move with the state, so autograd gives the slope of a digital's mean.
"""

import math

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, dot, finite
from bsde_torch.core.normal import normal_cdf, normal_quantile
from bsde_torch.forward.steps import Gaussian
from bsde_torch.lattice.surfaces import Surface, excess, located
from bsde_torch.problem.sigma import push

_REACH = 4.0  # standard deviations, within which cuts are looked for
_CELLS = 16  # of the first look, each of which holds one cut at most
_MOST_CUTS = 2  # as for a corridor, or a digital coupon beside a barrier


class Lines:
    """The values ΔW = across + place × unit, where `unit` is √h times `direction` (paths, q).

    Each of the standard normal `draws` (count, paths, q) gives two lines, mirrored across the
    direction, whose points alternate. Points have shape (points, lines, paths).
    """

    def __init__(self, law: Gaussian, h: float, direction: Tensor, draws: Tensor) -> None:
        along, self._chart = dot(draws, direction), law.chart
        across, shift = math.sqrt(h) * (draws - along[..., None] * direction), normal_cdf(along)
        self._across, self._unit = torch.cat([across, -across]), math.sqrt(h) * direction
        self._shift = torch.cat([shift, (shift + 0.5).frac()])
        moves = push(law.sigma, torch.cat([across, self._unit[None]]))
        #: What `across` and `unit` add to the state, in the coordinates of the law.
        self.aside, self.stride = torch.cat([moves[:-1], -moves[:-1]]), moves[-1]
        self._middle = law.mean + self.aside

    def sample(self, size: int, cuts: Tensor | None = None) -> None:
        """Set `places` and `weights`, with `size` points between any two of the sorted `cuts`."""
        shift = self._shift
        inner = shift[None][:0] if cuts is None else normal_cdf(cuts)
        ends = torch.cat([torch.zeros_like(shift[None]), inner, torch.ones_like(shift[None])])
        turns = torch.arange(size, device=shift.device)[:, None, None, None]
        turns, chances = 2 * math.pi / size * (turns + shift), ends.diff(dim=0)
        levels = ends[:-1] + chances * ((turns - turns.sin()) / (2 * math.pi))
        self.places = normal_quantile(levels.clamp(0, 1)).flatten(0, 1)
        self.weights = (chances * ((1 - turns.cos()) / (size * len(shift)))).flatten(0, 1)

    def noise(self) -> Tensor:
        """ΔW at all points, of shape (points × lines, paths, q)."""
        return torch.addcmul(self._across, self.places[..., None], self._unit).flatten(0, 1)

    def states(self, places: Tensor) -> Tensor:
        return self._chart.back(torch.addcmul(self._middle, places[..., None], self.stride))

    def linear(self, z: Tensor) -> Tensor:
        """z·ΔW at the points."""
        return torch.addcmul(dot(self._across, z), self.places, dot(self._unit, z))

    def moment(self, weighted: Tensor) -> Tensor:
        """The sum over the points of these values times ΔW."""
        along = (weighted * self.places).sum((0, 1))[:, None] * self._unit
        return along + (weighted.sum(0)[..., None] * self._across).sum(0)

    def cut_at_edge(self, depth: RowFunction) -> Tensor:
        """Where a `depth` that grows by about 1 for each `unit` is zero, if that is in reach."""
        cut = (-depth(self.states(torch.zeros_like(self._shift)))).clamp(-_REACH, _REACH)
        cut = finite(cut - depth(self.states(cut)))
        return cut.where(cut.abs() < _REACH, 0.0)[None]

    def cuts_at(self, surface: Surface) -> Tensor:
        """Where the lines meet the surface, sorted: (cuts, lines, paths)."""
        centre, pace, width = self._middle.detach(), self.stride.detach(), 2 * _REACH / _CELLS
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
        share = located(surface.function, left, left + width * pace, 8, surface.zooms)[0]
        cut = start + width * share
        if self._middle.requires_grad:  # to first order, the cut stays on the tangent plane
            point = self._middle[line, row] + cut[:, None] * self.stride[row]
            normal = surface.normal_near(point.detach())
            slope = dot(normal, pace)
            cut = cut - dot(normal, point - point.detach()) / slope.where(slope != 0, torch.inf)
        return cuts.index_put(at, cut).sort(0).values
