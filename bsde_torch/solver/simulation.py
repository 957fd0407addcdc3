"""A solution along fresh paths."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.limits import require_memory
from bsde_torch.core.random import Stream

if TYPE_CHECKING:
    from bsde_torch.solver.solution import DiscreteFunctions


class Paths(NamedTuple):
    """`t` (N + 1,), `x` (N + 1, paths, d), `y` (N + 1, paths) and `z` (N, paths, q)."""

    t: Tensor
    x: Tensor
    y: Tensor
    z: Tensor


def simulate(level: "DiscreteFunctions", paths: int, seed: int) -> Paths:
    equation, grid = level.equation, level.grid
    numbers = 2 * (level.steps + 1) * paths * (equation.dim + equation.noise_dim + 1)
    require_memory(numbers * equation.x0.element_size(), "These paths", "paths")
    chain, contract, stream = level.chain, equation.contract, Stream(equation.x0, "simulate", seed)
    if level.network:
        legs = list(chain.sample(stream, paths))
        x = torch.stack([legs[0].x, *(leg.x_next for leg in legs)])
        y, z = level.network.along(x, torch.stack([leg.noise for leg in legs]))
        return Paths(equation.x0.new_tensor(grid.dates), x, y, z)
    x, (y, z) = equation.starts(paths), level.at_x0(paths)
    running = ~level.stops(0.0, x[:1]).expand(paths) if contract else torch.ones_like(y).bool()
    states, values, hedges = [x], [y], []
    for k in range(level.steps):
        hedges.append(z.where(running[:, None], 0.0))
        x_next = chain.move_given(k, x, y, z)(chain.noise(k, stream, paths))
        y_next, z = level.continuation(grid.dates[k + 1], x_next)
        stays = running
        if contract:
            keep, paid = contract.over(chain.span(k), x, x_next, y_next)
            stays = running & (stream.uniform(paths) < keep)
            x_next = x_next.where(stays[:, None], contract.last_state(chain.span(k), x, x_next))
            y_next = y_next.where(stays, paid / (1 - keep))
        x, y, running = x_next.where(running[:, None], x), y_next.where(running, y), stays
        states.append(x)
        values.append(y)
    return Paths(equation.x0.new_tensor(grid.dates), *map(torch.stack, (states, values, hedges)))
