"""The law of the marks of jumps: samples of it, and unbiased rules for means over it."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    Laplace,
    MultivariateNormal,
    Normal,
    Uniform,
)

from bsde_torch.core.devices import moved_like, widest
from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import InputError
from bsde_torch.core.normal import normal_cdf, normal_quantile
from bsde_torch.core.random import Stream
from bsde_torch.jumps.quantisation import calibrated, representatives

_MOST_ATOMS = 16  # of a discrete law, whose means are then sums over all of them
_SYMMETRIC = (Normal, MultivariateNormal, Uniform, Laplace)  # about their means
_TAIL = 1e-7  # the least probability at which a quantile is taken, as float32 allows
_POOL = 2**14  # marks whose moments a calibrated sample is given: a mean to 1% of the spread


class Marks:
    """Marks travel as rows of `size` numbers, in the dtype of the states."""

    def __init__(self, law: Any, like: Tensor) -> None:
        if not isinstance(law, Distribution):
            raise InputError(
                "marks must be an object of torch.distributions, such as Normal(0.0, 0.2), got "
                f"{law!r}."
            )
        self._law, self._like = law, like
        with OwnDraws("marks"):
            self._example = law.sample()
        if self._example.ndim > 1 or not self._example.numel():
            raise InputError(
                "marks must be numbers or vectors, got a law of shape "
                f"{self.shape}; draw them flat, and reshape them in `jump`."
            )
        self.size, scalar = self._example.numel(), self._example.numel() == 1
        self._atoms = self._find_atoms() if scalar else None
        self.has_quantiles = scalar and self._tries_quantiles()
        own = law.base_dist if type(law) is Independent else law
        self._centre = self._rows(law.mean)[0] if type(own) in _SYMMETRIC else None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one mark, as `jump` gets it."""
        return tuple(self._example.shape)

    def _find_atoms(self) -> tuple[Tensor, Tensor] | None:
        if not self._law.has_enumerate_support:
            return None
        atoms = self._law.enumerate_support()
        if len(atoms) > _MOST_ATOMS:
            return None
        chances = widest(self._law.log_prob(atoms)).flatten().softmax(0)
        return self._rows(atoms), moved_like(chances, self._like)

    def _tries_quantiles(self) -> bool:
        try:
            return bool(self._quantiles(self._like.new_tensor([0.3, 0.7])).isfinite().all())
        except (NotImplementedError, ValueError, RuntimeError):
            return False

    def _rows(self, marks: Tensor) -> Tensor:
        return moved_like(marks.detach().reshape(-1, self.size), self._like)

    def _quantiles(self, uniform: Tensor) -> Tensor:
        levels = uniform.clamp(_TAIL, 1 - _TAIL).to(self._example.device)
        marks = self._law.icdf(levels.reshape(-1, *self._example.shape))
        return self._rows(marks).view(*uniform.shape, 1)

    def as_given(self, rows: Tensor) -> Tensor:
        """In the law's own shape, and as whole numbers if it gives those."""
        marks = rows.reshape(len(rows), *self._example.shape)
        return marks if self._example.is_floating_point() else marks.round().long()

    def sample(self, stream: Stream, *shape: int) -> Tensor:
        """Of shape (*shape, size)."""
        with OwnDraws("marks", *stream.uniform(2).tolist()):
            marks = self._law.sample(torch.Size([max(math.prod(shape), 1)]))
        return self._rows(marks)[: math.prod(shape)].view(*shape, self.size)

    def mirrored(self, stream: Stream, pairs: int, *shape: int) -> Tensor:
        """A sample (2 × pairs, *shape, size), whose halves are antithetic where that can be."""
        if self._centre is not None and not self.has_quantiles:
            half = self.sample(stream, pairs, *shape)
            return torch.cat([half, 2 * self._centre - half])
        if not self.has_quantiles:
            return self.sample(stream, 2 * pairs, *shape)
        uniform = stream.uniform(pairs, *shape)
        return self._quantiles(torch.cat([uniform, 1 - uniform]))

    def rule(self, stream: Stream, points: int, rows: int) -> tuple[Tensor, Tensor]:
        """Marks (points, rows, size) and weights (points, rows) for an unbiased mean in each row.

        With quantiles it is a randomly shifted rule whose weights vanish in both tails, which is
        far more accurate than a sample.
        """
        if self._atoms:
            atoms, chances = self._atoms
            return atoms[:, None].expand(-1, rows, -1), chances[:, None].expand(-1, rows)
        if not self.has_quantiles:
            marks = self.mirrored(stream, -(-points // 2), rows)
            return marks, self._like.new_full((len(marks), rows), 1 / len(marks))
        levels, weights = _levels(stream, points, rows)
        return self._quantiles(levels), weights

    def rule_for_sums(self, stream: Stream, counts: Tensor) -> tuple[Tensor, Tensor]:
        """A `rule` for chains of `counts` (points, rows) marks: (points, rows, most, 1), weights.

        It is that of one mark, for the sum of the chain's normal scores. The law needs quantiles.
        """
        levels, weights = _levels(stream, *counts.shape)
        scores, count = stream.normal(*counts.shape, int(counts.max())), counts.to(levels)
        taken = torch.arange(scores.shape[2], device=counts.device) < counts[..., None]
        wanted = normal_quantile(levels.clamp(_TAIL, 1 - _TAIL)) * count.sqrt()
        scores = scores + ((wanted - (scores * taken).sum(2)) / count)[..., None]
        return self._quantiles(normal_cdf(scores)), weights

    def shared_rule(self, stream: Stream, points: int) -> tuple[Tensor, Tensor]:
        """A `rule` of one row, to serve every state, where no other row averages its error.

        So its weights are calibrated to the law's first moments, and in the place of a plain
        sample it has marks that stand for the clusters of a large one.
        """
        if self._atoms:
            return self.rule(stream, points, 1)
        if self.has_quantiles:
            levels, weights = _levels(stream, points, 1)
            # By normal scores, since the law itself may have no moments.
            scores = normal_quantile(widest(levels.cpu()).clamp(_TAIL, 1 - _TAIL))
            moments = torch.cat([scores, scores**2 - 1], 1)
            better = calibrated(moments, widest(weights.cpu())[:, 0], moments.new_zeros(2))
            return self._quantiles(levels), moved_like(better, weights)[:, None]
        pool = self.sample(stream, _POOL)
        chosen, weights = representatives(widest(pool.cpu()), points)
        return pool[chosen.to(pool.device), None], moved_like(weights, pool)[:, None]

    def readings(self, marks: Tensor) -> list[list[float]]:
        """Numbers that tell one law from another: its moments, and its density at these marks."""
        given = marks.reshape(len(marks), *self.shape).to(self._example)
        law, found = self._law, []
        for read in (lambda: law.mean, lambda: law.variance, lambda: law.log_prob(given)):
            try:
                found.append(read())
            except (NotImplementedError, ValueError, RuntimeError, IndexError):
                found.append(marks[:0])
        if not any(value.numel() for value in found):  # a law that can only be sampled
            found[0] = self.sample(Stream(self._like, "readings"), len(marks))
        return [
            widest(v.detach().cpu()).nan_to_num(0.0, 0.0, 0.0).flatten().tolist() for v in found
        ]


def _levels(stream: Stream, points: int, rows: int) -> tuple[Tensor, Tensor]:
    """Points of (0, 1) that crowd towards both ends, and their weights."""
    turns = torch.arange(points, device=stream.device)[:, None] + stream.uniform(rows)
    turns = 2 * math.pi / points * turns
    return (turns - turns.sin()) / (2 * math.pi), (1 - turns.cos()) / points
