"""Ways to sample a derivative of the corrected values: by differences, or by autograd."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, grad_of_sum, leaf
from bsde_torch.core.devices import to_numpy
from bsde_torch.core.errors import InputError, Mismatch
from bsde_torch.core.threads import side_by_side
from bsde_torch.derivatives.ladder import CorrectedLevel, Ladder
from bsde_torch.derivatives.parameters import SHORTER
from bsde_torch.derivatives.scales import ROUNDING, unrounded, within_scale
from bsde_torch.derivatives.sobol import SobolNoise
from bsde_torch.derivatives.variants import Variant

#: Means of some quantities under a variant, of shape (replicates, levels, quantities).
Quantity = Callable[[Variant, Ladder, SobolNoise], np.ndarray]

#: Multiples of the bump and their weights: central, or one-sided at the edge of a range.
_STENCILS = ({1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5, 0: -1.5}, {-1: -2.0, -2: 0.5, 0: 1.5})
_MOST_TRIES, _MOST_EXCESS = 8, 32.0  # by then a bump is near the rounding of its parameter
_TRUNCATION_SHARE = 0.1  # of the tolerance
_MOST_CHANGE = 0.06  # of Y; a longer bump might step over all that happens
_TINY, _LONGEST = 2.0**-12, 2.0**-5  # a bump that 1 + bump may round away, and one to try instead
_AUTOGRAD_WALKS = 3  # the cost of a walk with its backward pass


@dataclass(frozen=True)
class Tolerance:
    """atol + rtol·max(|D|, `least`), where `least` is by entry."""

    atol: float
    rtol: float
    least: np.ndarray

    def with_least_times(self, factor: np.ndarray | float) -> Self:
        return replace(self, least=factor * self.least)

    def shares(self, widths: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Of the tolerance that the widths take, by entry."""
        allowed = self.atol + self.rtol * np.maximum(np.abs(value), self.least)
        return widths / np.maximum(allowed, np.finfo(float).tiny)


class Source:
    """A derivative with some entries."""

    #: Its cost in walks, and whether it keeps a graph.
    walks, attached = _AUTOGRAD_WALKS, True
    #: How many replicates it has, and whether each must be walked by itself.
    replicates, apart = 16, False

    def __init__(self, tolerance: Tolerance) -> None:
        self.tolerance = tolerance
        #: A bound on the error that neither paths nor levels show.
        self.bias = np.zeros_like(tolerance.least)

    def prepare(self, ladder: Ladder, draws: SobolNoise, spread: float) -> None:
        """Take a look at a cheap level. `spread` is the size of what happens to Y."""

    def adapt(self, ladder: Ladder) -> None:
        """Get ready to sample these levels."""

    def sample(self, ladder: Ladder, draws: SobolNoise) -> np.ndarray:
        """Of shape (replicates, levels, entries)."""
        raise NotImplementedError


def _by_replicate(draws: SobolNoise, levels: Sequence[Tensor]) -> np.ndarray:
    return to_numpy(torch.stack([draws.means(one.reshape(len(one), -1)) for one in levels], 1))


def values(variant: Variant, ladder: Ladder, draws: SobolNoise) -> np.ndarray:
    return _by_replicate(draws, list(ladder.values(variant, draws)))


def gradients(variant: Variant, ladder: Ladder, draws: SobolNoise) -> np.ndarray:
    x0 = leaf(variant.x0.repeat(draws.paths, 1))
    found = [finite(grad_of_sum(y, x0)) for y in ladder.values(variant, draws, x0)]
    return _by_replicate(draws, found)


class Gradient(Source):
    """In the start, by autograd."""

    def __init__(self, tolerance: Tolerance, variant: Variant) -> None:
        super().__init__(tolerance)
        self._variant = variant

    def sample(self, ladder: Ladder, draws: SobolNoise) -> np.ndarray:
        return gradients(self._variant, ladder, draws)


class Differences(Source):
    """Of a `quantity` under common noise. That is right however the parameter enters.

    `move` makes the variant for offsets to all entries, and `bumps` are the first that are tried.
    `readings` gives a variant's functions on some states, by which the bumps are set to its scale.
    """

    def __init__(
        self,
        tolerance: Tolerance,
        name: str,
        move: Callable[[np.ndarray], Variant],
        bumps: np.ndarray,
        quantity: Quantity = values,
        walks: int = 1,
        readings: Callable[[Variant], Tensor] | None = None,
    ) -> None:
        super().__init__(tolerance)
        self.walks, self.attached = 2 * len(bumps) * walks, quantity is gradients
        self._name, self._quantity, self._move = name, quantity, move
        self._variant = cache(self._moved)
        self._moved_fits = set[tuple[CorrectedLevel, int, float]]()
        # Powers of two are added without rounding, even to a float32.
        self.bumps = np.exp2(np.floor(np.log2(bumps)))
        self._stencils = [self._stencil(entry) for entry in range(len(bumps))]
        #: By entry, whether the model was seen to round it to float32.
        self._rounded = [False] * len(bumps)
        for entry in range(len(bumps)) if readings else ():
            self._set_scale(entry, readings)

    def _set_scale(self, entry: int, readings: Any) -> None:
        read = cache(lambda offset: finite(readings(self._move(self._offsets(entry, offset)))))

        def quotient(bump: float) -> Tensor:
            terms = (w / bump * read(m * bump) for m, w in self._stencils[entry].items())
            return torch.stack(list(terms)).sum(0)

        bump = float(self.bumps[entry])
        if bump < _TINY:
            for longest in _LONGEST / np.array(SHORTER[:-1]):
                with suppress(Exception):  # there is no model so far off
                    longer = 2.0 ** math.ceil(
                        math.log2(unrounded(quotient, read(0), bump, longest))
                    )
                    quotient(2 * longer)
                    bump, self._rounded[entry] = longer, longer > bump
                    break
        self.bumps[entry] = within_scale(quotient, read(0), bump)

    def _offsets(self, entry: int, offset: float) -> np.ndarray:
        return np.where(np.arange(len(self.bumps)) == entry, offset, 0.0)

    def _moved(self, entry: int, offset: float) -> Variant:
        return self._move(self._offsets(entry, offset))

    def _stencil(self, entry: int) -> dict[int, float]:
        """The first for which there are models, also at twice the bump. Central ones come first."""
        cause: Exception | None = None
        for stencil in _STENCILS:
            for bump in self.bumps[entry] / np.array(SHORTER):
                try:
                    for multiple in {*stencil, *(2 * m for m in stencil)}:
                        self._variant(entry, multiple * bump)
                except Exception as error:
                    cause = error
                    continue
                self.bumps[entry] = bump
                return stencil
            if isinstance(cause, Mismatch):  # no edge of a range, but a step in the model
                break
        raise InputError(
            f"There is no derivative in {self._name}, since no model can be used for nearby "
            f"values: {str(cause).rstrip('.')}."
        ) from cause

    def offsets(self) -> np.ndarray:
        """One for each entry, at which there is a model."""
        return self.bumps * [next(iter(stencil)) for stencil in self._stencils]

    def adapt(self, ladder: Ladder) -> None:
        jobs = [(level, entry) for level in ladder.levels[::-1] for entry in range(len(self.bumps))]
        side_by_side(lambda job: self._move_fits(*job), jobs, ladder.finest.z0)

    def _move_fits(
        self, level: CorrectedLevel, entry: int, multiples: Sequence[int] = (1,)
    ) -> None:
        """Give the entry's variants, at these multiples of its bump, fits that suit them."""
        at, stencil = partial(self._variant, entry), self._stencils[entry]
        bump, first = self.bumps[entry], next(iter(stencil))
        same_model = at(first * bump).equation.original is level.base.original
        if same_model or (level, entry, bump) in self._moved_fits:
            return
        tangents = level.tangents(
            {m: (weight, at(m * bump).equation) for m, weight in stencil.items()}
        )
        for m in {m * times for m in stencil for times in multiples} - {0}:
            at(m * bump).fits[level] = {k: tangent(m) for k, tangent in tangents.items()}
        self._moved_fits.add((level, entry, bump))

    def _difference(
        self, read: Callable[[Variant], np.ndarray], entry: int, bump: float
    ) -> np.ndarray:
        terms = self._stencils[entry].items()
        return np.sum([w / bump * read(self._variant(entry, m * bump)) for m, w in terms], 0)

    def sample(self, ladder: Ladder, draws: SobolNoise, shift: Tensor | float = 0.0) -> np.ndarray:
        def read(variant: Variant) -> np.ndarray:
            return self._quantity(replace(variant, x0=variant.x0 + shift), ladder, draws)

        pairs = list(enumerate(self.bumps))
        variants = [self._variant(i, m * bump) for i, bump in pairs for m in self._stencils[i]]
        found = dict(zip(variants, side_by_side(read, variants, draws.z), strict=True))
        return np.concatenate([self._difference(found.__getitem__, *pair) for pair in pairs], -1)

    def prepare(self, ladder: Ladder, draws: SobolNoise, spread: float) -> None:
        """Shrink each bump until it changes Y little, and doubling it changes the result little."""
        level = cache(lambda variant: values(variant, ladder, draws))
        read = cache(lambda variant: self._quantity(variant, ladder, draws))
        read = level if self._quantity is values else read
        centre, bias = level(self._variant(0, 0.0)).mean(), self.bias.reshape(len(self.bumps), -1)
        rounding = ladder.finest.steps * torch.finfo(draws.z.dtype).eps * abs(centre)
        for entry, least in enumerate(self.tolerance.least.reshape(bias.shape)):
            tolerance, excess, bias[entry] = replace(self.tolerance, least=least), 1.0, math.inf
            for _ in range(_MOST_TRIES):
                bump = self.bumps[entry] = self.bumps[entry] / 2 ** math.ceil(math.log2(excess))
                self._move_fits(ladder.finest, entry, (1, 2))
                ends = [level(self._variant(entry, m * bump)).mean() for m in self._stencils[entry]]
                excess = _bounded(np.abs(np.array(ends) - centre).max(), _MOST_CHANGE * spread)
                if excess > 1:
                    continue
                short, long = (self._difference(read, entry, b)[:, 0] for b in (bump, 2 * bump))
                gaps = (long - short) / 3  # the error is quadratic in the bump
                size, noise = np.abs(gaps.mean(0)), 2 * gaps.std(0, ddof=1) / len(gaps) ** 0.5
                most = _TRUNCATION_SHARE / tolerance.shares(np.ones_like(size), short.mean(0))
                bias[entry] = np.maximum(size - noise, np.minimum(size + noise, most))
                excess = _bounded((bias[entry] / most).max(), 1.0) ** 0.5
                lost = max(rounding, ROUNDING * abs(centre) * self._rounded[entry])
                bias[entry] += lost / bump * (self._quantity is values)
                if excess <= 1:
                    break


def _bounded(size: float, most: float) -> float:
    """By how much a size exceeds the most that it may be; much, if it is NaN."""
    return 1.0 if size <= most else size / most if size < _MOST_EXCESS * most else _MOST_EXCESS
