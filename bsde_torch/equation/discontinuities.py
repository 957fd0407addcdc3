"""Whether a function of the state is discontinuous, found from its values alone."""

import math

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction
from bsde_torch.core.random import Stream

LEAST = 1e-3  # of the function's spread; a smaller discontinuity is ignored
CELLS = 16  # of a segment at each zoom; enough for a median of their changes
_ZOOMS = 9  # to 10⁻¹¹ of a segment, which float64 still resolves
# Over this many zooms a root's cusp shrinks 64-fold and a pole grows, while a step keeps its size.
_LAST_ZOOMS, _MOST_CHANGE = 3, 1.5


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
        if not odd.max() > LEAST:
            return False
        left, right, sizes = points[rows, cell], points[rows, cell + 1], [*sizes, odd]
    change = (sizes[-1] / sizes[-1 - _LAST_ZOOMS]).log().abs()
    return bool(((sizes[-1] > LEAST) & (change < math.log(_MOST_CHANGE))).any())
