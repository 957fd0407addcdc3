"""E_k under jumps: any other way to take it, from the states after none, one and several.

A Gaussian step from each of many landings is dear. But it changes Y by little, so that

    E[G Y(x + J)] = E[Y(x + J)] + E[(G Y − Y)(x + J)],     G the mean over the Gaussian step,

needs many marks in its first term only, at one value of Y each. A few will do in the second.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.equation.events import Arrival
from bsde_torch.expectations.fields import Field
from bsde_torch.expectations.step import Step
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.jumps.poisson import Poisson, Strata
from bsde_torch.lattice.surfaces import crowding_of, is_abrupt

_POINTS_AFTER_A_JUMP = 10  # of a rule in ΔW, at most: those strata weigh little, and are many
_LONG_STEPS = 8  # to a horizon, which change Y by enough to need a second pair of marks
_MORE_MARKS = (0.03, 0.12)  # jumps to a step, at each of which a split mean takes more marks


class MarkSample(NamedTuple):
    """How many marks a state takes, and whether all take the same, as an interpolant needs."""

    stream: Stream
    points: int
    shared: bool = False
    #: Whether to split the mean as above. That leaves some noise even where all share their marks.
    split: bool = False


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


def with_marks(kind: type[Step], marks: MarkSample) -> Callable[..., Step]:
    """The same, to be called like `kind` itself."""
    return lambda chain, place, x, following, draws, size, hedge=None: expected(
        kind, chain, place, x, following, draws, size, marks, hedge
    )


class Jumping(Step):
    """Its Z has the jump term U for a last column."""

    def around(self, kind: type[Step], marks: MarkSample) -> "Jumping":
        chain, x, jumps, t = self._chain, self.x, self.equation.jumps, self.equation.time(self.t)
        assert isinstance(jumps, Poisson)
        stream, points, shared, split = marks
        size = self._size if kind.exact else min(self._size // 2, _POINTS_AFTER_A_JUMP)
        self._many: Strata | None = None
        k, steps = self._place.k, chain.grid.steps
        crowding = crowding_of(chain, k) if split else 1
        if split and not is_abrupt(chain, k):  # there the Gaussian step changes Y by much
            points *= crowding + sum(jumps.intensity * self.h > mean for mean in _MORE_MARKS)
            self._many = jumps.strata(t, x, self.h, stream, points, shared)
            rough = crowding > 2 or k + 1 == steps or steps <= _LONG_STEPS
            self._strata = jumps.few(t, x, self.h, stream, 1 + rough, shared)
        else:
            self._strata = jumps.strata(t, x, self.h, stream, points, shared)
        # A jump may cross a barrier. The starts are left alone, since a fit extends beyond it.
        landed, settled = self.equation.events.landing(self._span, self._strata.x[1:], x)
        self._keep = torch.cat([torch.ones_like(x[None, :, 0]), settled.keep])
        self._paid = torch.cat([torch.zeros_like(x[None, :, 0]), settled.value])
        # The strata share their Gaussian noise, which leaves little of it in their differences.
        draws = self._draws if self._draws.shape[1] == 1 else self._draws.repeat(1, len(landed), 1)
        self._parts = (
            kind(chain, self._place, x, self._following, self._draws, self._size),
            kind(chain, self._place, landed.flatten(0, 1), self._following, draws, size),
        )
        return self

    @cached_property
    def _control(self) -> tuple[Tensor | float, Tensor | float]:
        """By how much the many marks change the few ones' mean of Y(x + J), and its jump term."""
        if self._many is None:
            return 0.0, 0.0
        many, few = self._many, self._strata
        passage = self.equation.events.at(self._span.end, torch.cat([many.x[1:], few.x[1:]]))
        values = passage.settle(self._following.values_with_slope(passage.x)).value
        chances = torch.cat([many.chances[1:], -few.chances[1:]])
        rates = torch.cat([many.counts[1:], few.counts[1:]]) / self.h - self._intensity
        changes = chances * (values - self._means[0])
        return changes.sum(0), (rates * changes).sum(0)

    @property
    def _intensity(self) -> float:
        return self.equation.jumps.intensity

    def passage(self, noise: Tensor) -> Arrival:
        return self._chain.leg(self._place.k, self.x, noise).passage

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
        return self._smoothed((self._strata.chances * self._means).sum(0) + self._control[0])

    @cached_property
    def z(self) -> Tensor:
        _, chances, counts = self._strata
        z = (chances * self._keep)[..., None] * self._by_stratum(part.z for part in self._parts)
        rates = chances * (counts / self.h - self._intensity)
        jump_term = (rates * (self._means - self._means[0])).sum(0) + self._control[1]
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
        total = (chances.view(*chances.shape, *[1] * (values.ndim - 2)) * means).sum(0)
        return total + self._control[0] if values.ndim == 2 else total
