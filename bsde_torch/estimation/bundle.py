"""Paths of several levels, driven by the same Brownian increments."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from bsde_torch.estimation.linearised import Linearised
from bsde_torch.schemes.chaos import EVEN, ODD


class _Walker:
    """One level's paths, with Σ Γ_k r_k kept from date 1 so that it also gives Z_0."""

    def __init__(self, level: Linearised, paths: int) -> None:
        self.level, self.point, self.k = level, level.start(paths), 0
        self.weight, self.tail = torch.ones_like(self.point.y), torch.zeros_like(self.point.y)

    def advance(self, noise: Tensor) -> None:
        self.point, terms = self.level.step(self.k, self.point, noise)
        if self.k == 0:
            self.first, self.first_dw = terms, noise[:, : terms.z.shape[1]]
            self.controls = torch.zeros_like(terms.controls)
        else:
            self.tail = self.tail + self.weight * terms.residual
            self.controls = self.controls + self.weight[:, None] * terms.controls
            self.weight = self.weight * terms.growth
        self.k += 1

    def y_error(self) -> Tensor:
        return self.first.residual + self.first.growth * self.tail

    def z_error(self) -> Tensor:
        return (
            (self.first.unhedged + self.tail)[:, None] * self.first_dw / self.level.grid.widths[0]
        )

    def all_controls(self) -> Tensor:
        # Date 0 has no fit, so its chaos terms get coefficients of their own.
        later = self.first.controls + self.first.growth[:, None] * self.controls
        return torch.cat([later, self.first.controls[:, -EVEN - ODD :]], 1)


class Bundle:
    """No tensor here is changed in place, so a shallow copy is a fork."""

    def __init__(self, levels: Sequence[Linearised], paths: int) -> None:
        self._walkers = [_Walker(level, paths) for level in levels]
        self._pending: list[Tensor | None] = [None] * len(levels)

    @property
    def date(self) -> int:
        """How far the finest level has come."""
        return self._walkers[-1].k

    def fork(self) -> "Bundle":
        twin = copy.copy(self)
        twin._walkers, twin._pending = list(map(copy.copy, self._walkers)), list(self._pending)
        return twin

    def advance(self, noise: Tensor) -> None:
        """One step of the finest level. Each complete increment goes on to the next coarser."""
        finest = self._walkers[-1]
        k = finest.k + 1
        for i, walker in reversed(list(enumerate(self._walkers))):
            held = self._pending[i]
            self._pending[i] = noise = noise if held is None else held + noise
            if k % (finest.level.steps // walker.level.steps):
                break
            walker.advance(noise)
            self._pending[i] = None

    def finest_y_error(self) -> Tensor:
        return self._walkers[-1].y_error()

    def samples(self) -> tuple[Tensor, Tensor, Tensor]:
        """At the horizon: the errors of Y_0 with the controls, those of Z_0, and the finest |Γ|."""
        walkers, finest = self._walkers, self._walkers[-1]
        errors = torch.stack([walker.y_error() for walker in walkers], 1)
        return (
            torch.cat([errors, *(walker.all_controls() for walker in walkers)], 1),
            torch.stack([walker.z_error() for walker in walkers]),
            (finest.weight * finest.first.growth).abs(),
        )
