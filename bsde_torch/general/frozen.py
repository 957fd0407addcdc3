"""X under a frozen u and a frozen mean field, and the means that its paths give."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal

from bsde_torch.core.devices import moved_like
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.starts import draw_starts
from bsde_torch.general.system import AT_THE_FRINGE, Local, System

GROUPS = 8  # of particles, each balanced by itself, whose means give a standard error


class Means:
    """The mean field: `values` (dates, k), linear in between. k is 0 where there is none."""

    def __init__(self, dates: tuple[float, ...], values: Tensor) -> None:
        self.dates, self.values = dates, values

    @classmethod
    def first(cls, system: System, dates: tuple[float, ...]) -> "Means":
        return cls(dates, system.model.first_mean.repeat(len(dates), 1))

    def at(self, t: float) -> Tensor:
        k = min(max(bisect.bisect_right(self.dates, t), 1), len(self.dates) - 1)
        share = (t - self.dates[k - 1]) / (self.dates[k] - self.dates[k - 1])
        return self.values[k - 1].lerp(self.values[k], min(share, 1.0))

    def on(self, dates: tuple[float, ...]) -> "Means":
        same = dates == self.dates
        return Means(dates, self.values.clone() if same else torch.stack([*map(self.at, dates)]))


class Frozen(Equation):
    """The plain b and σ of one step, with Y and Z from `guess`."""

    def __init__(self, system: System, guess: Guess, mean: Tensor) -> None:
        vars(self).update(vars(system.equation))
        self.system, self.guess, self.mean = system, guess, mean
        self._last: tuple[float, Tensor, Local, list[Tensor]] | None = None

    def _at(self, t: float, x: Tensor) -> tuple[Local, list[Tensor]]:
        if (last := self._last) is None or last[0] != t or last[1] is not x:
            last = self._last = t, x, self.system.for_x(t, x, self.guess, self.mean), []
        return last[2:]

    def drift(self, t: float, x: Tensor) -> Tensor:
        local, known = self._at(t, x)
        if not known:
            known.append(self.system.drift(t, x, local, self.mean))
        return known[0]

    def diffusion(self, t: float, x: Tensor) -> Tensor:
        return self._at(t, x)[0].sigma


@dataclass(frozen=True)
class Guided(Chain):
    """`guide` gives u for the step that ends at a time, or that begins there if it is `current`."""

    means: Any = None
    current: bool = False

    def guess(self, k: int) -> Guess:
        assert self.guide is not None
        return self.guide(self.grid.dates[min(k + (not self.current), self.grid.steps)])

    def equation_at(self, k: int) -> Frozen:
        return Frozen(System.of(self.equation), self.guess(k), self.means.at(self.grid.dates[k]))


def at_rest(system: System, means: Means) -> Callable[[float], Guess]:
    """Before there is a fit, Y is Φ and Z is 0."""

    def guess(x: Tensor) -> tuple[Tensor, Tensor]:
        y = system.terminal(x, means.values[-1])
        return y, y.new_zeros(*y.shape, x.shape[1])

    return lambda t: guess


def first_states(system: System, paths: int, *keys: object) -> Tensor:
    if system.initial is None:
        return system.equation.starts(paths)
    return draw_starts(system.initial, system.equation.x0, paths, *keys)


def _balanced_starts(system: System, pairs: int, stream: Stream) -> Tensor:
    """(2, GROUPS, pairs, d): stratified and mirrored, where the initial law allows that."""
    law, x0 = system.initial, system.equation.x0
    x = first_states(system, 2 * GROUPS * pairs, float(stream.uniform(1))).view(
        2, GROUPS, pairs, -1
    )
    if isinstance(law, MultivariateNormal):
        return torch.stack([x[0], 2 * moved_like(law.mean.detach(), x0).flatten() - x[0]])
    law = law.base_dist if isinstance(law, Independent) else law
    if law is None or law.event_shape:
        return x
    like, shape = law.sample(torch.Size([0])), x.shape[1:]
    ranks = (stream.uniform(*shape).argsort(1) + stream.uniform(*shape)) / pairs
    ranks = moved_like(torch.stack([ranks, 1 - ranks]), like).clamp(1e-6, 1 - 1e-6)
    try:
        return moved_like(law.icdf(ranks).detach(), x0)
    except NotImplementedError:
        return x


class Measured(NamedTuple):
    """By date and entry of the mean field: its standard error, and the spread of `observed`."""

    stderr: Tensor
    spread: Tensor

    def scale(self, values: Tensor) -> Tensor:
        """By entry, what a change of the means `values` is measured against."""
        size = self.spread.square().mean(0).sqrt() + 0.1 * values.abs().mean(0)
        return size.where(size > 0, 1.0)


def follow_particles(chain: Guided, paths: int, stream: Stream, weight: float = 1.0) -> Measured:
    """Move the chain's means by this `weight` to those of `observed`, date by date.

    It is given the Y and Z that move X, and each step takes the mean that has just been found.
    """
    system, grid, pairs = System.of(chain.equation), chain.grid, -(-paths // (2 * GROUPS))
    x, errors, spreads = _balanced_starts(system, pairs, stream).flatten(0, 2), [], []
    for k, t in enumerate(grid.dates):
        y = z = None
        if "z" in system.names["observed"]:
            mean = chain.means.at(t)
            y, z, _ = system.local(grid.clock(k), x, chain.guess(k), mean, AT_THE_FRINGE)
        elif system.names["observed"]:
            y = chain.guess(k)(x)[0]
        seen = system.observed(grid.clock(k), x, y, z).detach()
        groups = seen.view(2, GROUPS, pairs, -1).mean((0, 2))
        chain.means.values[k].lerp_(groups.mean(0), weight)
        errors.append(groups.std(0) / GROUPS**0.5)
        spreads.append(seen.std(0))
        if k < grid.steps:
            noise = chain.noise(k, stream, len(x) // 2)
            x = chain.move(k, x)(torch.cat([noise, -noise])).detach()
    return Measured(torch.stack(errors), torch.stack(spreads))
