"""Units that each lie along one coordinate, for a u that is nearly a sum of functions of one.

Free units would have to learn all those directions, by steps that cost the square of their number.
Here the knots are given, and each ∂u/∂x_i is a small linear regression of its own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.devices import moved_like, widest
from bsde_torch.ridge.function import normal_law
from bsde_torch.ridge.whitening import Frame

_KNOTS, _MOST_UNITS = 20, 1280  # on an axis at the first effort, and on all
_FEWEST_AXES = 3  # free units follow fewer well, and need no even knots
_FEWEST_ROWS = 400  # with fewer, so many knots would explain anything
_ALIKE = 1.5  # the norm of the bends' products, over that of its diagonal
_EXPLAINED = 0.9  # of the square of what a quadratic leaves of the gradient
_OUTERMOST = 0.002  # the share of the rows beyond each last knot
_WIDTH = 0.8  # of a unit, in gaps between knots
_RIDGE = 1e-3  # of one row, for a knot with no row near it


class MainEffects(NamedTuple):
    """The units, as in a ridge function's state, and their gradient at the rows."""

    w: Tensor
    b: Tensor
    a: Tensor
    gradient: Tensor


def main_effects(
    frame: Frame, x: Tensor, gradient: Tensor, goal: float, effort: float
) -> MainEffects | None:
    """None unless they explain most of the bends. `goal` is a squared miss that is negligible."""
    if not _FEWEST_AXES <= x.shape[1] <= _MOST_UNITS // _KNOTS or len(x) < _FEWEST_ROWS:
        return None
    spread = x.std(0)
    curved = frame.curved_part(gradient) * spread
    products = widest(curved.T @ curved)
    sizes = products.diagonal()
    axes = (sizes > goal / len(sizes)).nonzero()[:, 0].to(x.device)
    # A cheap first test: such bends have little in common from one axis to another.
    if len(axes) < _FEWEST_AXES or products.norm() > _ALIKE * sizes.norm():
        return None

    knots = min(int(_KNOTS * effort), _MOST_UNITS // len(axes))
    own, beyond = (x - frame.centre)[:, axes], int(_OUTERMOST * len(x))
    low, high = own.sort(0).values[[beyond, -1 - beyond]]
    steepness = (knots - 1) / (_WIDTH * (high - low))
    b = -(low * steepness)[:, None] - torch.arange(knots, device=x.device) / _WIDTH
    slopes = normal_law((own * steepness)[:, :, None] + b)[0]  # (rows, axes, knots)

    columns = widest(frame.curved_part(slopes.flatten(1)).view_as(slopes).permute(1, 2, 0))
    gram, right = columns @ columns.mT, columns @ widest(curved.T[axes, :, None])
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE / len(x))
    rises = torch.linalg.solve_ex(gram, right).result
    if not (rises * right).sum() > _EXPLAINED * sizes.sum():
        return None

    rises = moved_like(rises[:, :, 0], x) / spread[axes, None]
    w = torch.ones_like(spread).diag()[:, axes] * steepness
    return MainEffects(
        w=w.repeat_interleave(knots, 1),
        b=b.flatten(),
        a=(rises / steepness[:, None]).flatten(),
        gradient=torch.zeros_like(x).index_copy(1, axes, (slopes * rises).sum(2)),
    )
