"""A solution along fresh paths."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from bsde_torch.core.limits import require_memory
from bsde_torch.core.random import Stream
from bsde_torch.forward.chain import stacked
from bsde_torch.solver.discrete import DiscreteFunctions


class _Series(NamedTuple):
    t: Float[Tensor, " N_plus_1"]
    x: Float[Tensor, "N_plus_1 paths d"]
    y: Float[Tensor, "N_plus_1 paths"]
    z: Float[Tensor, "N paths q"]


class Paths(_Series):
    """It unpacks into `t` (N + 1,), `x` (N + 1, paths, d), `y` (N + 1, paths), `z` (N, paths, q).

    At a date, x and y are those before the events that list it.

    Attributes:
        end_time: The date at which each path ended, or T, of shape (paths,).
        ended_by: The index of the event that ended it, or −1, of shape (paths,).
        payments: What `Payment` events paid at each date, of shape (N + 1, paths). What an
            ending pays is the y at which the path stays.
        jump_term: U at the first N dates, of shape (N, paths); None without jumps.
    """

    end_time: Float[Tensor, " paths"]
    ended_by: Int[Tensor, " paths"]
    payments: Float[Tensor, "N_plus_1 paths"]
    jump_term: Tensor | None


class Record:
    """The paths so far. `stream` is for what they may meet on their way."""

    def __init__(self, x: Tensor, horizon: float, noise_dim: int, stream: Stream) -> None:
        self._noise_dim, self._stream = noise_dim, stream
        self.end_time = torch.full_like(x[:, 0], horizon)
        self.ended_by = torch.full_like(x[:, 0], -1, dtype=torch.long)
        self.states, self.values, self.payments = list[Tensor](), list[Tensor](), list[Tensor]()

    def add(self, t: float, passage: Any, continuation: Tensor) -> None:
        self.states.append(passage.seen)
        self.values.append(continuation)
        self.payments.append(torch.zeros_like(continuation))

    def while_running(self, rows: Tensor, otherwise: Tensor | float) -> Tensor:
        return rows

    def paths(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, payments: Tensor) -> Paths:
        found = Paths(t, x, y, z[..., : self._noise_dim])
        found.jump_term = z[..., -1] if z.shape[-1] > self._noise_dim else None
        found.end_time, found.ended_by, found.payments = self.end_time, self.ended_by, payments
        return found


@singledispatch
def simulate(level: DiscreteFunctions, paths: int, seed: int) -> Paths:
    equation, stream = level.equation, Stream(level.equation.x0, "simulate", seed)
    numbers = 2 * (level.steps + 1) * paths * (equation.dim + equation.noise_dim + 2)
    require_memory(numbers * equation.x0.element_size(), "These paths", "paths")
    return under_noise(level, lambda k: level.chain.noise(k, stream, paths), paths, seed)


def under_noise(
    level: DiscreteFunctions, noise: Callable[[int], Tensor], paths: int, seed: int = 0
) -> Paths:
    """The paths from x0 that have this noise in each step."""
    equation, grid, chain = level.equation, level.grid, level.chain
    starts = equation.x0.repeat(paths, 1)
    record: Record = (equation.events.record_type or Record)(
        starts, grid.horizon, equation.noise_dim, Stream(starts, "simulate", seed, "exits")
    )
    if level.network:
        legs = list(chain.legs(equation.starts(paths), noise))
        x = torch.stack([legs[0].x, *(leg.x_next for leg in legs)])
        y, z = level.network.along(x, stacked([leg.noise for leg in legs]))
        return record.paths(x.new_tensor(grid.dates), x, y, z, torch.zeros_like(y))
    passage, (y, z), hedges = equation.events.at(0.0, starts), level.continued(paths), []
    record.add(0.0, passage, y)
    for k in range(level.steps):
        hedges.append(record.while_running(z, 0.0))
        x = record.while_running(passage.x, equation.start)  # a state that is safe
        passage = chain.leg(k, x, noise(k), chain.move_given(k, x, y, z)).passage
        y, z = level.continuation(grid.dates[k + 1], passage.x)
        record.add(grid.dates[k + 1], passage, y)
    series = (record.states, record.values, hedges, record.payments)
    return record.paths(equation.x0.new_tensor(grid.dates), *map(torch.stack, series))
