"""E_k under jumps: any other way to take it, from the states after none, one and several."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.equation.poisson import Poisson
from bsde_torch.expectations.fields import Field
from bsde_torch.expectations.step import Step
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place

_POINTS_AFTER_A_JUMP = 10  # of a rule in ΔW, at most: those strata weigh little, and are many


class MarkSample(NamedTuple):
    """How many marks a state takes, and whether all take the same, as an interpolant needs."""

    stream: Stream
    points: int
    shared: bool = False


def expected(
    kind: type[Step],
    chain: Chain,
    place: Place,
    x: Tensor,
    following: Field,
    draws: Tensor,
    size: int,
    marks: MarkSample,
    hedge: Tensor | None = None,
) -> Step:
    """A step of this kind, under whatever noise the equation has."""
    if not chain.equation.jumps:
        return kind(chain, place, x, following, draws, size, hedge)
    return Jumping(chain, place, x, following, draws, size).around(kind, marks)


class Jumping(Step):
    """Its Z has the jump term U for a last column."""

    def around(self, kind: type[Step], marks: MarkSample) -> "Jumping":
        equation, x, jumps = self.equation, self.x, self.equation.jumps
        assert isinstance(jumps, Poisson)
        self._strata = jumps.strata(equation.time(self.t), x, self.h, *marks)
        # A jump may cross a barrier. The starts are left alone, since a fit extends beyond it.
        landing = equation.events.landing(self._span, self._strata.x[1:])
        settled = landing.settle(torch.zeros_like(landing.x[..., 0]))
        self._keep = torch.cat([torch.ones_like(x[None, :, 0]), settled.keep])
        self._paid = torch.cat([torch.zeros_like(x[None, :, 0]), settled.value])
        landed = landing.x.where(settled.keep[..., None] > 0, x)
        # The strata share their Gaussian noise, which leaves little of it in their differences.
        draws = self._draws if self._draws.shape[1] == 1 else self._draws.repeat(1, len(landed), 1)
        size = self._size if kind.exact else min(self._size, _POINTS_AFTER_A_JUMP)
        self._parts = (
            kind(self._chain, self._place, x, self._following, self._draws, self._size),
            kind(self._chain, self._place, landed.flatten(0, 1), self._following, draws, size),
        )
        return self

    def _by_stratum(self, values: Iterable[Tensor]) -> Tensor:
        """Means of the two parts, as (strata, paths, ...)."""
        return torch.cat(list(values)).unflatten(0, self._keep.shape)

    def _by_successor(self, values: Iterable[Tensor]) -> Tensor:
        """Values at the successors of the two parts, as (all successors, paths, ...)."""
        return torch.cat([v.reshape(-1, len(self.x), *v.shape[2:]) for v in values])

    def _smoothed(self, mean: Tensor) -> Tensor:
        return mean if self.smooth is None else self.smooth(mean)

    @cached_property
    def _means(self) -> Tensor:
        return self._paid + self._keep * self._by_stratum(part.y_mean for part in self._parts)

    @cached_property
    def y_mean(self) -> Tensor:
        return self._smoothed((self._strata.chances * self._means).sum(0))

    @cached_property
    def z(self) -> Tensor:
        _, chances, counts = self._strata
        z = (chances * self._keep)[..., None] * self._by_stratum(part.z for part in self._parts)
        rates = chances * (counts / self.h - self.equation.jumps.intensity)
        jump_term = (rates * (self._means - self._means[0])).sum(0)
        return self._smoothed(torch.column_stack([z.sum(0), jump_term]))

    @property
    def dw(self) -> Tensor:
        return self._by_successor(part.dw.expand(-1, len(part.x), -1) for part in self._parts)

    @cached_property
    def x_next(self) -> Tensor:
        return self._by_successor(part.x_next for part in self._parts)

    @cached_property
    def y_next(self) -> Tensor:
        stayed, landed = (part.y_next for part in self._parts)
        return self._by_successor(
            [stayed, self._paid[1:].flatten() + self._keep[1:].flatten() * landed]
        )

    @cached_property
    def z_next(self) -> Tensor:
        """With this step's U, which is within O(h) of the next and takes no further marks."""
        z = super().z_next
        return torch.cat([z, self.z[:, -1:].expand(len(z), -1, -1)], 2)

    def mean(self, values: Tensor) -> Tensor:
        chances, first = self._strata.chances, len(self._parts[0].y_next)
        means = self._by_stratum(
            part.mean(own.reshape(-1, len(part.x), *own.shape[2:]))
            for part, own in zip(self._parts, (values[:first], values[first:]), strict=True)
        )
        return (chances.view(*chances.shape, *[1] * (values.ndim - 2)) * means).sum(0)
