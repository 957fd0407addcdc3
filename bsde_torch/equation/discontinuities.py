"""Where a function of the state is discontinuous, found from its values alone.

A sample that is split there has a smooth integrand on each side. Nothing found here can make a
result wrong: a discontinuity that is missed only leaves more noise.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, finite
from bsde_torch.core.random import Stream

_LEAST = 1e-3  # of the function's spread; a smaller discontinuity is ignored
CELLS = 16  # of a segment at each zoom; enough for a median of their changes
_ZOOMS = 9  # to 10⁻¹¹ of a segment, which float64 still resolves
# Over this many zooms a root's cusp shrinks 64-fold and a pole grows, while a step keeps its size.
_LAST_ZOOMS, _MOST_CHANGE = 3, 1.5
_MOST_POINTS = 32  # of the surface that are kept, each with its normal
_OFFSET = 1e-2  # standard deviations beside such a point, from which its normal is measured
_STEEPEST = 40.0  # offsets along the segment, within which the surface is looked for again
_AFAR = 0.3  # the weight of a point's own distance against that of its tangent plane


def is_discontinuous(function: RowFunction, x: Tensor) -> bool:
    """Zoom in on segments between the rows of x, towards the cell that is unlike its neighbours.

    `function` gets CELLS + 1 consecutive rows for each row of x.
    """
    left, right, rows = x, x.roll(1, 0), torch.arange(len(x), device=x.device)
    shares = torch.linspace(0, 1, CELLS + 1, dtype=x.dtype, device=x.device)[:, None]
    mixture, sizes = None, list[Tensor]()
    for _ in range(_ZOOMS):
        points = left[:, None] + shares * (right - left)[:, None]
        values = function(points.flatten(0, 1)).detach().reshape(len(x), CELLS + 1, -1)
        values = values.where(values.isfinite().all(1, keepdim=True), 0.0)  # out of the domain
        if mixture is None:
            # Entries are weighed alike, and summed with random signs.
            spread = (values - values[:, :1]).square().mean((0, 1)).sqrt()
            signs = Stream(x, "probe", "jumps").normal(len(spread)).sign()
            mixture = (signs / spread).where(spread > 1e-6 * values.abs().mean((0, 1)), 0.0)
        changes = (values @ mixture).diff(dim=1)
        odd, cell = (changes - changes.median(1, keepdim=True).values).abs().max(1)
        if not odd.max() > _LEAST:
            return False
        left, right, sizes = points[rows, cell], points[rows, cell + 1], [*sizes, odd]
    change = (sizes[-1] / sizes[-1 - _LAST_ZOOMS]).log().abs()
    return bool(((sizes[-1] > _LEAST) & (change < math.log(_MOST_CHANGE))).any())


def excess(function: RowFunction, left: Tensor, right: Tensor, cells: int) -> Tensor:
    """By how much each cell of each segment changes beyond both of its neighbours.

    That is the size of a discontinuity in the cell, and zero at a kink. `function` takes states
    (..., d) and gives columns (..., count). The result has shape (..., cells).
    """
    shares = torch.linspace(0, 1, cells + 1, dtype=left.dtype, device=left.device)[:, None]
    changes = finite(function(left[..., None, :].lerp(right[..., None, :], shares)).diff(dim=-2))
    around = torch.cat([changes[..., 2:3, :], changes, changes[..., -3:-2, :]], -2)
    before, after = around[..., :-2, :], around[..., 2:, :]
    return (changes - changes.clamp(before.minimum(after), before.maximum(after))).abs().sum(-1)


def located(
    function: RowFunction, left: Tensor, right: Tensor, cells: int, zooms: int
) -> tuple[Tensor, Tensor]:
    """The share of each segment at which its largest discontinuity lies, and the size of that."""
    low, width = torch.zeros_like(left[..., :1]), 1.0
    for _ in range(zooms):
        ends = left.lerp(right, low), left.lerp(right, low + width)
        size, cell = excess(function, *ends, cells).max(-1, keepdim=True)
        width /= cells
        low = low + width * cell
    return (low + width / 2)[..., 0], size[..., 0]


@dataclass(frozen=True)
class Surface:
    """Points at which `function` is discontinuous, with the normals there."""

    function: RowFunction
    points: Tensor
    normals: Tensor
    #: Of the coordinates, and of the function.
    spread: Tensor
    least: float
    #: How often a cut's cell is divided in eight.
    zooms: int = 2

    def of(self, function: RowFunction, like: Tensor) -> "Surface":
        """For the same function in another dtype."""
        points, normals, spread = (v.to(like) for v in (self.points, self.normals, self.spread))
        return Surface(function, points, normals, spread, self.least)

    def normal_near(self, x: Tensor) -> Tensor:
        """The normal of the part of the surface that is nearest to each state."""
        across = (x @ self.normals.T - (self.points * self.normals).sum(1)).abs()
        apart = torch.cdist(
            (x - self.points[0]) / self.spread, (self.points - self.points[0]) / self.spread
        )
        return self.normals[(across + _AFAR * apart).argmin(1)]


def find_surface(function: RowFunction, x: Tensor) -> Surface | None:
    """From segments between the states x; None if the function is continuous on them."""
    spread, other = x.std(0), x[Stream(x, "surface").permutation(len(x))]
    spread = spread.where(spread > 0, 1.0)
    values = finite(function(x))
    least = float(
        _LEAST * values.std(0).sum() + 100 * torch.finfo(x.dtype).eps * values.abs().mean()
    )
    share, size = located(function, x, other, 16, 4)
    # A short segment would lie nearly along the surface.
    found = (size > least) & (((other - x) / spread).square().mean(1) > 0.1)
    rows = found.nonzero()[:_MOST_POINTS, 0]
    if not len(rows):
        return None
    along, points = other[rows] - x[rows], x[rows].lerp(other[rows], share[rows, None])
    along = _OFFSET * _STEEPEST * along / (along / spread).norm(dim=1, keepdim=True)
    # Moved aside along a coordinate, the segment meets the surface sooner or later.
    aside = points[:, None, None] + _OFFSET * torch.stack([spread.diag(), -spread.diag()])
    share, size = located(
        function, aside - along[:, None, None], aside + along[:, None, None], 16, 4
    )
    slopes, sound = share[:, 1] - share[:, 0], (size > least).flatten(1).all(1)
    normals = finite(slopes / slopes.norm(dim=1, keepdim=True)) / spread
    return Surface(function, points[sound], normals[sound], spread, least) if sound.any() else None
