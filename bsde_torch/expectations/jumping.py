"""E_k under jumps: any other way to take it, from the states after none, one and several."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.expectations.fields import Field
from bsde_torch.expectations.step import Step
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.problem.poisson import Poisson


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
        starts = torch.cat([x[None], landing.x.where(settled.keep[..., None] > 0, x)])
        # The strata share their Gaussian noise, which leaves little of it in their differences.
        draws = self._draws if self._draws.shape[1] == 1 else self._draws.repeat(1, len(starts), 1)
        self._inner = kind(
            self._chain, self._place, starts.flatten(0, 1), self._following, draws, self._size
        )
        return self

    def _by_stratum(self, values: Tensor, axis: int = 0) -> Tensor:
        return values.unflatten(axis, self._keep.shape)

    def _smoothed(self, mean: Tensor) -> Tensor:
        return mean if self.smooth is None else self.smooth(mean)

    @cached_property
    def _means(self) -> Tensor:
        return self._paid + self._keep * self._by_stratum(self._inner.y_mean)

    @cached_property
    def y_mean(self) -> Tensor:
        return self._smoothed((self._strata.chances * self._means).sum(0))

    @cached_property
    def z(self) -> Tensor:
        _, chances, counts = self._strata
        z = ((chances * self._keep)[..., None] * self._by_stratum(self._inner.z)).sum(0)
        rates = chances * (counts / self.h - self.equation.jumps.intensity)
        return self._smoothed(
            torch.column_stack([z, (rates * (self._means - self._means[0])).sum(0)])
        )

    @property
    def dw(self) -> Tensor:
        return self._by_stratum(self._inner.dw.expand(-1, self._keep.numel(), -1), 1).flatten(0, 1)

    @cached_property
    def x_next(self) -> Tensor:
        return self._by_stratum(self._inner.x_next, 1).flatten(0, 1)

    @cached_property
    def y_next(self) -> Tensor:
        return (self._paid + self._keep * self._by_stratum(self._inner.y_next, 1)).flatten(0, 1)

    def mean(self, values: Tensor) -> Tensor:
        chances = self._strata.chances
        means = self._inner.mean(values.reshape(-1, chances.numel(), *values.shape[2:]))
        return (
            chances.view(*chances.shape, *[1] * (values.ndim - 2)) * self._by_stratum(means)
        ).sum(0)
