"""The one walk that sums Σ Γ_k r_k along paths, and several levels of it on common noise."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from bsde_torch.core.calculus import attached, finite, grad_of_sum, leaf
from bsde_torch.correction.linearised import Position, Terms, Unfitted
from bsde_torch.correction.noise import Noise
from bsde_torch.correction.pathwise import Pathwise
from bsde_torch.expectations.hermite import EVEN, ODD


class Stepper(Protocol):
    """A level that gives r_k and γ_k. If they keep their graph, the sum has a gradient."""

    steps: int

    def step(self, k: int, here: Position, noise: Tensor) -> tuple[Position, Terms]: ...


class Walker:
    """Paths from any states at any date k. The first step is kept apart, since it gives Z too."""

    def __init__(self, level: Stepper, position: Position, k: int = 0) -> None:
        self.level, self.position, self.k, self._start = level, position, k, k
        self.weight, self.tail = torch.ones_like(position.y), torch.zeros_like(position.y)

    def advance(self, noise: Tensor) -> None:
        self.position, terms = self.level.step(self.k, self.position, noise)
        if self.k == self._start:
            self.first, self.first_noise = terms, noise
            self.controls = torch.zeros_like(terms.controls)
        else:
            self.tail = self.tail + self.weight * terms.residual
            self.controls = self.controls + self.weight[:, None] * terms.controls
            self.weight = self.weight * terms.growth
        self.k += 1

    def until(self, k: int, noise: Callable[[int], Tensor]) -> "Walker":
        while self.k < k:
            self.advance(noise(self.k))
        return self

    def total(self) -> Tensor:
        """Σ Γ_k r_k over the steps so far."""
        if self.k == self._start:
            return self.tail
        return self.first.residual + self.first.growth * self.tail

    def total_weight(self) -> Tensor:
        """Γ at the date that has been reached."""
        return self.weight if self.k == self._start else self.first.growth * self.weight


class Walks(NamedTuple):
    """The states x of date k, and the noise of their paths by date."""

    k: int
    x: Tensor
    noise: Callable[[int], Tensor]


def totals_with_gradients(level: Pathwise, walks: Sequence[Walks]) -> list[tuple[Tensor, Tensor]]:
    """For each, the `Walker`'s total at the horizon and its gradient in x. Their k must not fall.

    The sum is taken backward, as S_k = r_k + γ_k S_{k+1}, so the graph holds one step at a time.
    """
    history, x = [], walks[0].x[:0]
    for k in range(walks[0].k, level.steps):
        x = torch.cat([x, *(one.x for one in walks if one.k == k)])
        history.append((k, x, noise := torch.cat([one.noise(k) for one in walks if one.k <= k])))
        x = level.chain.move(k, x)(noise).detach() if k + 1 < level.steps else x
    gradient = torch.zeros_like(torch.cat([one.x for one in walks]))
    total = gradient[:, 0].clone()
    for k, x, noise in reversed(history):
        rows, x = slice(len(x)), leaf(x)
        there, terms = level.step(k, level.position(x), noise)
        value = terms.residual + terms.growth * attached(total[rows], gradient[rows], there.x)
        slope = finite(grad_of_sum(value, x))
        total[rows], gradient[rows] = value.detach(), slope
    sizes = [len(one.x) for one in walks]
    return list(zip(total.split(sizes), gradient.split(sizes), strict=True))


class Samples(NamedTuple):
    """By path, at the horizon."""

    columns: Tensor  # each level's error of Y at the start, and then the controls
    z: Tensor  # each level's error of Z there, (levels, paths, q)
    weight: Tensor  # the finest level's |Γ|
    terminal: Tensor  # Φ
    later: Tensor  # each level's Σ Γ_k r_k after the first step, (levels, paths)


class Bundle:
    """Levels on the same Brownian increments, whose numbers of steps divide the last one's.

    They start from `starts` at `date`, which counts the finest level's steps and is a date of every
    level. No tensor here is changed in place, so a shallow copy is a fork.
    """

    def __init__(
        self, levels: Sequence[Unfitted], starts: Sequence[Position], noise: Noise, date: int = 0
    ) -> None:
        self._levels, self._starts, self._noise = levels, starts, noise
        self._dates = [date * level.steps // levels[-1].steps for level in levels]
        self._walkers = list(map(Walker, levels, starts, self._dates))
        self._pending: list[Tensor | None] = [None] * len(levels)

    @property
    def date(self) -> int:
        """How far the finest level has come."""
        return self._walkers[-1].k

    @property
    def position(self) -> Position:
        return self._walkers[-1].position

    def fork(self) -> "Bundle":
        twin = copy.copy(self)
        twin._walkers, twin._pending = list(map(copy.copy, self._walkers)), list(self._pending)
        twin._noise = copy.copy(self._noise)
        return twin

    def advance(self) -> None:
        """One step of the finest level. Each complete increment goes on to the next coarser."""
        k, noise = self.date + 1, self._noise(self.date)
        for i, level in reversed(list(enumerate(self._levels))):
            self._pending[i] = noise = level.chain.joined(self._pending[i], noise)
            if k % (self._levels[-1].steps // level.steps):
                break
            self._walkers[i].advance(noise)
            self._pending[i] = None

    def finest_y_error(self) -> Tensor:
        return self._walkers[-1].total()

    def samples(self) -> Samples:
        errors, controls, z = [], [], []
        for level, walker, start, k in zip(
            self._levels, self._walkers, self._starts, self._dates, strict=True
        ):
            first, dw = walker.first, level.chain.innovations(k, walker.first_noise)
            errors.append(walker.total())
            # The start has no fit of its own, so its Hermite terms get coefficients of their own.
            controls += [first.controls + first.growth[:, None] * walker.controls]
            controls += [first.controls[:, -EVEN - ODD :]]
            later = (first.unhedged + walker.tail)[:, None] * dw / level.grid.widths[k]
            z.append(first.z - start.z + first.z_gap + later)
        columns, finest = torch.cat([torch.stack(errors, 1), *controls], 1), self._walkers[-1]
        weight, tails = finest.total_weight().abs(), [walker.tail for walker in self._walkers]
        if (ratio := self._noise.likelihood_ratio()) is None:
            return Samples(columns, torch.stack(z), weight, finest.position.y, torch.stack(tails))
        odds, terminal = ratio[:, None], self._levels[-1].equation.terminal(finest.position.x)
        # The weights have mean 1, so they are a control too. A constant needs that.
        columns = torch.cat([odds * columns, odds - 1], 1)
        return Samples(columns, odds * torch.stack(z), weight, ratio * terminal, torch.stack(tails))
