"""Where Y is discontinuous in the state, found from values alone.

A sample that is split there has a smooth integrand on each side. Nothing found here can make a
result wrong: a discontinuity that is missed only leaves more noise.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, finite, rms
from bsde_torch.core.chart import Chart
from bsde_torch.core.devices import moved_like
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.discontinuities import LEAST
from bsde_torch.forward.chain import Chain

_MOST_POINTS = 32  # of the surface that are kept, each with its normal
_OFFSET = 1e-2  # standard deviations beside such a point, from which its normal is measured
_STEEPEST = 40.0  # offsets along the segment, within which the surface is looked for again
_AFAR = 0.3  # the weight of a point's own distance against that of its tangent plane
_MOST_CROWDING = 4  # beyond which the error of the fit is the larger
_CROWDED = (1.0, 0.75, 0.5)  # shares of that, by the steps that are left before the discontinuity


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
        LEAST * values.std(0).sum() + 100 * torch.finfo(x.dtype).eps * values.abs().mean()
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


class Surfaces:
    """Those of one equation, each looked for once."""

    zooms: int | None = None

    def __init__(self, equation: Equation) -> None:
        self.equation, self._surfaces = equation, dict[tuple[float, bool], Surface | None]()

    @classmethod
    def of(cls, equation: Equation) -> "Surfaces":
        return equation.memo.get(cls) or equation.memo.setdefault(cls, cls(equation))

    def at(self, t: float, logs: bool) -> Surface | None:
        """Of Y just before t, in x or in log |x|, as far as they are due to Φ or to t's events."""
        own = self.equation.events.lists(t) or (
            t >= self.equation.horizon and self.equation.traits.terminal_is_discontinuous
        )
        return self._surface(t, logs) if own or self._is_always_discontinuous else None

    @cached_property
    def _is_always_discontinuous(self) -> bool:
        """Whether a choice that is always open has a payoff with a discontinuity."""
        choices = any(event.party and event.times is None for event in self.equation.events)
        return choices and any(
            self._surface(s * self.equation.horizon, False) for s in (0.13, 0.87)
        )

    def _surface(self, t: float, logs: bool) -> Surface | None:
        at_end = t >= self.equation.horizon
        if (t, logs) not in self._surfaces:
            exact = self.equation.in_double()  # the normals come from small differences
            x = moved_like(self.equation.traits.typical, exact.x0)
            chart = Chart(self.equation.start.sign() if logs else None)
            far = None if at_end else 10 * (rms(finite(exact.terminal(x))) or 1.0)
            v = chart.of(x[:128])
            v = torch.cat([v.mean(0).lerp(v, stretch) for stretch in (1.5, 3.0)])
            found = find_surface(partial(_before_events, exact, t, chart, far), v)
            function = partial(_before_events, self.equation, t, chart, far)
            self._surfaces[t, logs] = found and found.of(function, self.equation.x0)
        return self._surfaces[t, logs]


def _before_events(
    equation: Equation, t: float, chart: Chart, far: float | None, v: Tensor
) -> Tensor:
    """Y in columns: for Φ, or for continuation values so `far` out that each choice shows."""
    passage = equation.events.abrupt(t, chart.back(v.flatten(0, -2)))
    least = 0.0 if equation.traits.nonnegative else -(far or 0.0)
    y = equation.terminal(passage.x)[None] if far is None else v.new_tensor([[least], [far]])
    values = [passage.settle(one.expand(len(passage.x))).value for one in y]
    return torch.stack(values, 1).view(*v.shape[:-1], -1)


def with_finer_cuts(equation: Equation, zooms: int) -> Equation:
    """A copy whose surfaces have these `zooms`."""
    twin, surfaces = copy.copy(equation), copy.copy(Surfaces.of(equation))
    twin.memo, surfaces.zooms = equation.memo | {Surfaces: surfaces}, zooms
    return twin


def surface_after(chain: Chain, k: int) -> Surface | None:
    """That of Y at the end of step k, in the coordinates in which the step is Gaussian."""
    surfaces = Surfaces.of(chain.equation)
    found = surfaces.at(chain.grid.dates[k + 1], chain.forward.logs)
    return replace(found, zooms=surfaces.zooms) if found and surfaces.zooms else found


def is_abrupt(chain: Chain, k: int) -> bool:
    """Whether Y may be discontinuous at the end of step k, if only at a watched barrier."""
    events = chain.equation.events
    own_date = k + 1 == chain.grid.steps or events.lists(chain.grid.dates[k + 1])
    return (own_date and events.absorbing) or bool(surface_after(chain, k))


def crowding_of(chain: Chain, k: int) -> int:
    """A factor on the points of a rule in step k.

    The last steps before a discontinuity make most of the noise, and get as many points as their
    share of the dates allows.
    """
    steps = chain.grid.steps
    most = min(max(steps // (2 * len(chain.equation.breaks) + 2), 2), _MOST_CROWDING)
    for ahead, share in enumerate(_CROWDED[: steps - k]):
        if is_abrupt(chain, k + ahead):
            return max(int(share * most), 1)
    return 1
