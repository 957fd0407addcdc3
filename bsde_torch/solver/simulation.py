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
    legs = list(level.own_chain.sample(Stream(equation.x0, "simulate", seed), paths))
    states = [legs[0].x, *(leg.x_next for leg in legs)]
    values = [level.at_x0(paths), *map(level, grid.dates[1:], states[1:])]
    y, z = (torch.stack(column) for column in zip(*values, strict=True))
    return Paths(equation.x0.new_tensor(grid.dates), torch.stack(states), y, z[:-1])
