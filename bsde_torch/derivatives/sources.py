"""Ways to sample a derivative of the corrected values: by differences, or by autograd."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, grad_of_sum, leaf
from bsde_torch.core.devices import to_numpy
from bsde_torch.core.errors import InputError
from bsde_torch.derivatives.draws import Draws
from bsde_torch.derivatives.ladder import Ladder
from bsde_torch.derivatives.variants import Variant

#: Means of some quantities under a variant, of shape (replicates, levels, quantities).
Reading = Callable[[Variant, Ladder, Draws], np.ndarray]

#: Multiples of the bump and their weights: central, or one-sided at the edge of a range.
_STENCILS = ({1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5, 0: -1.5}, {-1: -2.0, -2: 0.5, 0: 1.5})
_SHRINKAGE, _MOST_SHRINKS = 4, 8
_TRUNCATION_SHARE = 0.1  # of the tolerance
_MOST_CHANGE = 0.1  # of Y; a longer bump might step over all that happens
_AUTOGRAD_WALKS = 3  # the cost of a walk with its backward pass


class Tolerance(NamedTuple):
    """atol + rtol·max(|D|, `least`), where `least` is by entry."""

    atol: float
    rtol: float
    least: np.ndarray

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

    def prepare(self, ladder: Ladder, draws: Draws, spread: float) -> None:
        """Take a look at a cheap level. `spread` is the size of what happens to Y."""

    def sample(self, ladder: Ladder, draws: Draws) -> np.ndarray:
        """Of shape (replicates, levels, entries)."""
        raise NotImplementedError


def _by_replicate(draws: Draws, levels: Sequence[Tensor]) -> np.ndarray:
    return to_numpy(torch.stack([draws.means(one.reshape(len(one), -1)) for one in levels], 1))


def values(variant: Variant, ladder: Ladder, draws: Draws) -> np.ndarray:
    return _by_replicate(draws, list(ladder.values(variant, draws)))


def gradients(variant: Variant, ladder: Ladder, draws: Draws) -> np.ndarray:
    x0 = leaf(variant.x0.repeat(draws.paths, 1))
    found = [finite(grad_of_sum(y, x0)) for y in ladder.values(variant, draws, x0)]
    return _by_replicate(draws, found)


class Gradient(Source):
    """In the start, by autograd."""

    def __init__(self, tolerance: Tolerance, variant: Variant) -> None:
        super().__init__(tolerance)
        self._variant = variant

    def sample(self, ladder: Ladder, draws: Draws) -> np.ndarray:
        return gradients(self._variant, ladder, draws)


class Differences(Source):
    """Of a `reading` under common noise. That is right however the parameter enters.

    `move` makes the variant for offsets to all entries, and `bumps` are the first that are tried.
    """

    def __init__(
        self,
        tolerance: Tolerance,
        name: str,
        move: Callable[[np.ndarray], Variant],
        bumps: np.ndarray,
        reading: Reading = values,
        walks: int = 1,
    ) -> None:
        super().__init__(tolerance)
        self.walks, self.attached = 2 * len(bumps) * walks, reading is gradients
        self._name, self._reading, self._move = name, reading, move
        self._variant = cache(self._moved)
        # Powers of two are added without rounding, even to a float32.
        self.bumps = np.exp2(np.floor(np.log2(bumps)))
        self._stencils = [self._stencil(entry) for entry in range(len(bumps))]

    def _moved(self, entry: int, offset: float) -> Variant:
        return self._move(np.where(np.arange(len(self.bumps)) == entry, offset, 0.0))

    def _stencil(self, entry: int) -> dict[int, float]:
        """The first for which there are models, also at twice the bump. Central ones come first."""
        cause: Exception | None = None
        for stencil in _STENCILS:
            for bump in self.bumps[entry] / float(_SHRINKAGE) ** np.arange(_MOST_SHRINKS // 2):
                try:
                    for multiple in {*stencil, *(2 * m for m in stencil)}:
                        self._variant(entry, multiple * bump)
                except Exception as error:
                    cause = cause or error
                    continue
                self.bumps[entry] = bump
                return stencil
        raise InputError(
            f"There is no derivative in {self._name}, since no model can be used for nearby "
            f"values: {str(cause).rstrip('.')}."
        ) from cause

    def offsets(self) -> np.ndarray:
        """One for each entry, at which there is a model."""
        return self.bumps * [next(iter(stencil)) for stencil in self._stencils]

    def _difference(self, read: Callable[[Variant], np.ndarray], entry: int, bump: float) -> np.ndarray:
        terms = self._stencils[entry].items()
        return sum(weight / bump * read(self._variant(entry, m * bump)) for m, weight in terms)  # type: ignore[return-value]

    def sample(self, ladder: Ladder, draws: Draws, shift: Tensor | float = 0.0) -> np.ndarray:
        def read(variant: Variant) -> np.ndarray:
            return self._reading(Variant(variant.equation, variant.x0 + shift), ladder, draws)

        return np.concatenate([self._difference(read, *pair) for pair in enumerate(self.bumps)], -1)

    def prepare(self, ladder: Ladder, draws: Draws, spread: float) -> None:
        """Shrink each bump until doubling it changes little, which bounds the truncation error."""
        read = cache(partial(self._reading, ladder=ladder, draws=draws))
        level = read if self._reading is values else cache(partial(values, ladder=ladder, draws=draws))
        centre, bias = level(self._variant(0, 0.0)).mean(), self.bias.reshape(len(self.bumps), -1)
        rounding = ladder.finest.steps * torch.finfo(draws.z.dtype).eps * abs(centre)
        for entry, least in enumerate(self.tolerance.least.reshape(bias.shape)):
            for shrinks in range(_MOST_SHRINKS):
                bump = self.bumps[entry] = self.bumps[entry] / (_SHRINKAGE if shrinks else 1)
                short, long = (self._difference(read, entry, b)[:, 0] for b in (bump, 2 * bump))
                gaps = (long - short) / 3
                clear = np.abs(gaps.mean(0)) - 2 * gaps.std(0, ddof=1) / len(gaps) ** 0.5
                bias[entry] = clear.clip(min=0) + rounding / bump * (self._reading is values)
                shares = self.tolerance._replace(least=least).shares(clear, short.mean(0))
                change = abs(level(self._variant(entry, self.offsets()[entry])).mean() - centre)
                if shares.max() <= _TRUNCATION_SHARE and change <= _MOST_CHANGE * spread:
                    break
