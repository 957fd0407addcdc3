"""Paths of several levels, driven by the same Brownian increments."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.estimation.linearised import Position, Unfitted
from bsde_torch.expectations.hermite import EVEN, ODD
from bsde_torch.forward.noise import Noise


class Samples(NamedTuple):
    """By path, at the horizon."""

    columns: Tensor  # each level's error of Y_0, and then the controls
    z: Tensor  # each level's error of Z_0, (levels, paths, q)
    weight: Tensor  # the finest level's |Γ|
    terminal: Tensor  # Φ
    later: Tensor  # each level's Σ Γ_k r_k from date 1 on, (levels, paths)


class _Walker:
    """One level's paths, with Σ Γ_k r_k kept from date 1 so that it also gives Z_0."""

    def __init__(self, level: Unfitted, paths: int) -> None:
        self.level, self.position, self.k = level, level.start(paths), 0
        self.weight, self.tail = torch.ones_like(self.position.y), torch.zeros_like(self.position.y)

    def advance(self, noise: Tensor) -> None:
        self.position, terms = self.level.step(self.k, self.position, noise)
        if self.k == 0:
            self.first, self.first_dw = terms, self.level.chain.innovations(0, noise)
            self.controls = torch.zeros_like(terms.controls)
        else:
            self.tail = self.tail + self.weight * terms.residual
            self.controls = self.controls + self.weight[:, None] * terms.controls
            self.weight = self.weight * terms.growth
        self.k += 1

    def y_error(self) -> Tensor:
        return self.first.residual + self.first.growth * self.tail

    def z_error(self) -> Tensor:
        first, h = self.first, self.level.grid.widths[0]
        later = (first.unhedged + self.tail)[:, None] * self.first_dw / h
        return first.z - self.level.z0 + first.z_gap + later

    def all_controls(self) -> Tensor:
        # Date 0 has no fit, so its Hermite terms get coefficients of their own.
        later = self.first.controls + self.first.growth[:, None] * self.controls
        return torch.cat([later, self.first.controls[:, -EVEN - ODD :]], 1)


class Bundle:
    """No tensor here is changed in place, so a shallow copy is a fork."""

    def __init__(self, levels: Sequence[Unfitted], paths: int, stream: Stream) -> None:
        self._walkers = [_Walker(level, paths) for level in levels]
        self._noise = Noise(levels[-1].chain, stream, paths, levels[-1].method.importance)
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
        finest = self._walkers[-1]
        k, noise = finest.k + 1, self._noise(finest.k)
        for i, walker in reversed(list(enumerate(self._walkers))):
            held = self._pending[i]
            self._pending[i] = noise = walker.level.chain.joined(held, noise)
            if k % (finest.level.steps // walker.level.steps):
                break
            walker.advance(noise)
            self._pending[i] = None

    def finest_y_error(self) -> Tensor:
        return self._walkers[-1].y_error()

    def samples(self) -> Samples:
        walkers, finest = self._walkers, self._walkers[-1]
        errors = torch.stack([walker.y_error() for walker in walkers], 1)
        columns = torch.cat([errors, *(walker.all_controls() for walker in walkers)], 1)
        z = torch.stack([walker.z_error() for walker in walkers])
        weight = (finest.weight * finest.first.growth).abs()
        later = torch.stack([walker.tail for walker in walkers])
        if (ratio := self._noise.likelihood_ratio()) is None:
            return Samples(columns, z, weight, finest.position.y, later)
        odds = ratio[:, None]
        terminal = finest.level.equation.terminal(finest.position.x)
        # The weights have mean 1, so they are a control too. A constant needs that.
        columns = torch.cat([odds * columns, odds - 1], 1)
        return Samples(columns, odds * z, weight, odds[:, 0] * terminal, later)
