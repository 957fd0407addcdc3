"""Where, and how much, the driver bends away from its tangent at a fit."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from bsde_torch.core.calculus import finite, slopes
from bsde_torch.core.devices import factorised
from bsde_torch.core.random import Stream
from bsde_torch.correction.linearised import Linearised, Position
from bsde_torch.problem.base import FrozenDriver

_FEW_DIRECTIONS = 4  # with more, measuring δz along them alone saves little noise
_MOST_LOOKS = 64  # dates, for a driver that changes in time


def bending(level: Linearised, k: int, x: Tensor) -> FrozenDriver:
    return level.own_chain.equation_at(k).hamiltonian(level.grid.clock(k), x)


def _looks(level: Linearised, stream: Stream, paths: int) -> Iterator[tuple[int, Position]]:
    """Dates at which to look at the driver, and the fit on some states of each."""
    varies = "driver" in level.equation.traits.timeline.varying
    count = min(level.steps, _MOST_LOOKS if varies else 3)
    dates = {i * (level.steps - 1) // max(count - 1, 1) for i in range(count)}
    for k, x, _, _ in level.chain.sample(stream, paths):
        if k in dates:
            yield k, level.position(k, x) if k else level.start(paths)


def curved_directions(level: Linearised) -> Tensor | None:
    """An orthonormal basis (q, rank) of the directions in z along which f is not affine.

    Many drivers bend along one only, such as Σz. None if there are more than a few.
    """
    stream, changes = Stream(level.equation.x0, "curved directions"), []
    for k, point in _looks(level, stream, 128):
        # The first copy of each row stays as it is, and the others move further and further.
        x, y, z = (torch.cat([value] * 4) for value in point[:3])
        sizes = x.new_tensor([0.0, 0.1, 1.0, 10.0]).repeat_interleave(len(point.x))
        y = y + sizes * y.square().mean().sqrt() * stream.normal(len(y))
        z = z + sizes[:, None] * z.square().sum(1).mean().sqrt() * stream.normal(*z.shape)
        slope = slopes(bending(level, k, x), y, z)[2].unflatten(0, (4, -1))
        slope = slope[..., : level.equation.noise_dim]
        change = slope[1:] - slope[0]
        length = change.norm(dim=2, keepdim=True)
        clear = length > 1e-3 * slope[0].norm(dim=1, keepdim=True)
        changes.append((finite(change / length) * clear).flatten(0, 1))
    # A random sketch finds a low rank without factorising a q × q matrix.
    rows = torch.cat(changes)
    sketch = stream.normal(_FEW_DIRECTIONS + 1, len(rows)) @ rows
    _, singular, basis = factorised(torch.linalg.svd, sketch, full_matrices=False)
    rank = int((singular > 1e-2 * singular[0]).sum())
    return basis[:rank].T if rank <= _FEW_DIRECTIONS else None


def largest_bend(level: Linearised, dy: float, dz: float) -> float:
    """How far f can leave its tangent, at the worst state, if Y is off by dy and Z by dz.

    That is the change of its slopes times the move: twice the truth for a quadratic. A random
    move of Z finds the direction of most change, and a second one follows it.
    """
    stream, bends = Stream(level.equation.x0, "largest bend"), []
    for k, (x, y, z, *_) in _looks(level, stream, 512):
        driver = bending(level, k, x)
        _, f_y, f_z = slopes(driver, y, z)
        moved = torch.add(y, stream.normal(len(y)).sign(), alpha=dy)
        change = stream.normal(*z.shape)
        for _ in range(2):
            move = normalize(change, eps=torch.finfo(z.dtype).tiny)
            _, moved_f_y, moved_f_z = slopes(driver, moved, torch.add(z, move, alpha=dz))
            change = moved_f_z - f_z
        bends.append(dy * (moved_f_y - f_y).abs() + dz * change.norm(dim=1))
    return float(torch.cat(bends).max())
