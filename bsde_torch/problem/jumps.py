"""Finding out whether a function of the state jumps."""

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction
from bsde_torch.core.random import Stream

CELLS = 16
_ZOOMS = 6  # by then even a square root's cusp has shrunk below the share
_SHARE = 1e-3  # of the function's spread; a smaller jump is ignored


def has_jump(function: RowFunction, x: Tensor) -> bool:
    """Zoom in on segments between the rows of x, towards the cell that is unlike its neighbours.

    `function` gets CELLS + 1 consecutive rows for each row of x.
    """
    left, right, rows = x, x.roll(1, 0), torch.arange(len(x), device=x.device)
    shares = torch.linspace(0, 1, CELLS + 1, dtype=x.dtype, device=x.device)[:, None]
    mixture, odd = None, x[:, 0]
    for _ in range(_ZOOMS):
        points = left[:, None] + shares * (right - left)[:, None]
        values = function(points.flatten(0, 1)).detach().reshape(len(x), CELLS + 1, -1)
        values = values.where(values.isfinite().all(1, keepdim=True), 0.0)  # out of the domain
        if mixture is None:
            # Entries are weighed alike, and summed with random signs.
            spread = (values - values[:, :1]).square().mean((0, 1)).sqrt()
            signs = Stream(x, "probe", "jumps").normal(len(spread)).sign()
            mixture = (signs / spread).where(spread > 1e-6 * values.abs().mean((0, 1)), 0.0)
        before, changes = odd, (values @ mixture).diff(dim=1)
        odd, cell = (changes - changes.median(1, keepdim=True).values).abs().max(1)
        if not odd.max() > _SHARE:
            return False
        left, right = points[rows, cell], points[rows, cell + 1]
    return bool(((odd > _SHARE) & (odd < 2 * before)).any())  # a pole would go on growing
