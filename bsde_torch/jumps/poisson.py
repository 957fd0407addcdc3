"""Jumps as a kind of noise: a compound Poisson process beside the Brownian motion.

The jumps of a step happen at its start, one after the other, and X then diffuses. In a step's
noise they follow the Gaussian columns, each as a 1 and its mark, padded with zeros. The jump term
U = E_k[Y_{k+1} (ΔN − λh)]/h is a last column of Z (Bouchard and Elie 2008).
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.core.devices import moved_like, widest
from bsde_torch.core.random import Stream
from bsde_torch.equation.jumps import NoJumps
from bsde_torch.jumps.quantisation import local_means, representatives
from bsde_torch.problem.base import conform

_POINTS_OF_A_FIT = 8  # marks, with which U is read from a fit of Y
_MOST_NUMBERS = 2**15  # of the states after a jump that are held at once, to stay in the cache
_SHARED_RULES = 8  # among which the dates draw, so that their errors do not add up
_MOST_KEPT = 1024  # of those rules, since each time between two dates has its own
_POOL_OF_CHAINS = 2048  # their stratum is a small part of a step, so 2% of its spread will do
_FEWEST_CHAINS, _FREQUENT = 6, 0.15  # twice as many stand for it from this mean count to a step
_DEVIATIONS = 10  # of a count beyond its mean, where its law is cut off


class Strata(NamedTuple):
    """States (strata, paths, d) after none, one and several jumps; the first are the starts."""

    x: Tensor
    chances: Tensor
    counts: Tensor


class Poisson(NoJumps):
    columns, cost = 1, 4

    def __init__(self, model: Any) -> None:
        (self.intensity, self.marks), self._model = model._checked_noise(), model
        self._rules: dict[tuple[int, object], tuple[Tensor, Tensor]] = {}
        self._chain_rules: dict[tuple[float, int], tuple[Tensor, Tensor, Tensor]] = {}

    def driver_arguments(self, z: Tensor, noise_dim: int) -> tuple[Tensor, ...]:
        return z[:, :noise_dim], z[:, noise_dim] if z.shape[1] > noise_dim else z.new_zeros(len(z))

    def _slots(self, jumps: Tensor) -> Tensor:
        return jumps.unflatten(1, (jumps.shape[1] // (1 + self.marks.size), 1 + self.marks.size))

    def drawn(self, gaussian: Tensor, mean: float, stream: Stream) -> Tensor:
        counts = _counts(mean, stream.uniform(len(gaussian)), least=0)
        taken = torch.arange(int(counts.max()), device=counts.device) < counts[:, None]
        slots = gaussian.new_zeros(*taken.shape, 1 + self.marks.size)
        slots[taken] = pad(self.marks.sample(stream, int(counts.sum())), (1, 0), value=1.0)
        return torch.cat([gaussian, slots.flatten(1)], 1)

    def joined(self, first: Tensor, second: Tensor, width: int) -> Tensor:
        slots = torch.cat([self._slots(first[:, width:]), self._slots(second[:, width:])], 1)
        order = slots[..., 0].argsort(dim=1, descending=True, stable=True)
        order = order[:, : int(slots[..., 0].sum(1).max()), None].expand(-1, -1, slots.shape[2])
        return torch.cat(
            [first[:, :width] + second[:, :width], slots.gather(1, order).flatten(1)], 1
        )

    def innovations(self, noise: Tensor, noise_dim: int, width: int, h: float) -> Tensor:
        counts = self._slots(noise[:, width:])[..., 0].sum(1, keepdim=True)
        return torch.cat([noise[:, :noise_dim], counts - self.intensity * h], 1)

    def multipliers(self, innovations: Tensor) -> Tensor:
        return torch.cat([innovations[:, :-1], innovations[:, -1:] / (self.intensity or 1.0)], 1)

    def z_units(self, unit: Any, noise_dim: int, like: Tensor) -> Any:
        return unit * like.new_tensor([1.0] * noise_dim + [self.intensity**0.5])

    def along(
        self, increments: Iterator[Tensor], dates: Sequence[float], stream: Stream
    ) -> Iterator[Tensor]:
        first, horizon = next(increments), dates[-1]
        slots = self._slots(self.drawn(first[:, :0], self.intensity * horizon, stream))
        times = horizon * stream.uniform(*slots.shape[:2])
        times = times.where(slots[..., 0] > 0, torch.inf).sort(1).values
        # A last slot that is never due, at which the paths with no more jumps wait.
        slots, times = pad(slots, (0, 0, 0, 1)), pad(times, (0, 1), value=torch.inf)
        rows = torch.arange(len(first), device=first.device)
        following = torch.zeros_like(rows)
        for t, gaussian in zip(dates[1:], itertools.chain([first], increments), strict=True):
            columns = [gaussian]
            while (due := times[rows, following] <= t).any():
                columns.append(slots[rows, following] * due[:, None])
                following = following + due
            yield torch.cat(columns, 1)

    def landed(self, t: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        """After one jump from the states x (paths, d), for marks (..., paths, size)."""
        starts = x.expand(*marks.shape[:-2], *x.shape).flatten(0, -2)
        given = self.marks.as_given(marks.expand(*marks.shape[:-2], len(x), -1).flatten(0, -2))
        change = conform(self._model.jump(t, starts, given), x, starts.shape)
        return (starts + change).view(*marks.shape[:-2], *x.shape)

    def first_of(self, jumps: Tensor) -> Tensor:
        """Each path's first jump alone."""
        return jumps[:, : 1 + self.marks.size]

    def applied(self, t: Tensor, x: Tensor, jumps: Tensor) -> Tensor:
        for slot in self._slots(jumps).unbind(1):
            rows = slot[:, 0].nonzero()[:, 0]
            if len(rows):
                x = x.index_copy(0, rows, self.landed(t, x[rows], slot[rows, 1:]))
        return x

    def with_jump_term(
        self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, u: Callable[[Tensor], Tensor]
    ) -> Tensor:
        marks, weights = self.fixed_rule(_POINTS_OF_A_FIT)
        changes = u(self.landed(t, x, marks).flatten(0, 1)).view(-1, len(x)) - y
        return torch.column_stack([z, self.intensity * (weights * changes).sum(0)])

    def fixed_rule(self, points: int, key: object = 0) -> tuple[Tensor, Tensor]:
        """The same marks and weights at every call, so that U is a function of (t, x)."""
        if (points, key) not in self._rules:
            stream = Stream(self._model.x0, "fixed rule", key)
            self._rules[points, key] = self.marks.shared_rule(stream, points)
        return self._rules[points, key]

    def jump_term(
        self, t: Tensor, x: Tensor, u: Callable[[Tensor], Tensor], rule: tuple[Tensor, Tensor]
    ) -> Tensor:
        """U of a function u of the state, by a rule of any size."""
        y, most = u(x), max(1, _MOST_NUMBERS // max(x.numel(), 1))
        total = torch.zeros_like(y)
        for marks, weights in zip(*(part.split(most) for part in rule), strict=True):
            changes = u(self.landed(t, x, marks).flatten(0, 1)).view(len(marks), len(x)) - y
            total = total + (weights * changes).sum(0)
        return self.intensity * total

    def strata(
        self, t: Tensor, x: Tensor, h: float, stream: Stream, points: int, shared: bool
    ) -> Strata:
        """Each number of jumps has its exact chance, and only the marks are sampled.

        `points` marks are taken for one jump, and as many chains of several as their chance asks.
        """
        mean, none = self.intensity * h, math.exp(-self.intensity * h)
        if shared:  # no other state averages a sample's noise, so these are rules
            key = int(_SHARED_RULES * float(stream.uniform(1)))
            marks, weights = self.fixed_rule(points, key)
            slots, shares, counts = self._fixed_chains(mean, key)
        else:
            pairs = max(1, min(points // 2, round(points * mean)), points // 8)
            marks, weights = self.marks.rule(stream, points, len(x))
            slots, shares, counts = self._chains(mean, stream, pairs, len(x), least=2)
        several = self._ends(t, x, slots)
        ones, rest = x.new_ones(1, len(x)), max(-math.expm1(-mean) - mean * none, 0.0)
        return Strata(
            torch.cat([x[None], self.landed(t, x, marks), several]),
            torch.cat([none * ones, mean * none * weights * ones, rest * shares * ones]),
            torch.cat([0 * ones, ones.expand(len(marks), -1), counts * ones]),
        )

    def few(
        self, t: Tensor, x: Tensor, h: float, stream: Stream, pairs: int, shared: bool
    ) -> Strata:
        """No jump, and 2 × `pairs` samples of a step with at least one."""
        mean, ones = self.intensity * h, x.new_ones(1, len(x))
        # A rare long chain would spoil every state at once, so shared ones have the mean count.
        if shared:
            counts = x.new_full((2 * pairs, 1), mean / -math.expm1(-mean) if mean else 1.0)
            marks = self.marks.mirrored(stream, pairs, 1, round(float(counts[0])))
            slots, shares = _as_noise(marks, counts.round()), torch.full_like(counts, 0.5 / pairs)
        else:
            slots, shares, counts = self._chains(mean, stream, pairs, len(x), least=1)
        return Strata(
            torch.cat([x[None], self._ends(t, x, slots)]),
            torch.cat([math.exp(-mean) * ones, -math.expm1(-mean) * shares * ones]),
            torch.cat([0 * ones, counts * ones]),
        )

    def _ends(self, t: Tensor, x: Tensor, chains: Tensor) -> Tensor:
        jumps = chains.expand(-1, len(x), -1).flatten(0, 1)
        return self.applied(t, x.repeat(len(chains), 1), jumps).view(-1, *x.shape)

    def _chains(
        self, mean: float, stream: Stream, pairs: int, rows: int, least: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The noise (2 × pairs, rows, columns) of steps with `least` jumps or more.

        With it come its weights and its numbers of jumps.
        """
        if pairs == 1 or not self.marks.has_quantiles:
            slots, counts = self._mirrored_chains(mean, stream, pairs, rows, least)
            return slots, torch.full_like(counts, 1 / len(counts)), counts
        counts = _stratified_counts(mean, stream, pairs, rows, least)
        # Turned at random, so that each point's count has the right law whatever its weight.
        turns = torch.arange(pairs, device=counts.device)[:, None] + pairs * stream.uniform(rows)
        counts = counts.gather(0, turns.long() % pairs).repeat(2, 1)
        marks, weights = self.marks.rule_for_sums(stream, counts)
        return _as_noise(marks, counts), weights, counts.to(marks)

    def _mirrored_chains(
        self, mean: float, stream: Stream, pairs: int, rows: int, least: int
    ) -> tuple[Tensor, Tensor]:
        counts = _stratified_counts(mean, stream, pairs, rows, least).repeat(2, 1)
        marks = self.marks.mirrored(stream, pairs, rows, int(counts.max()))
        return _as_noise(marks, counts), counts.to(marks)

    def _fixed_chains(self, mean: float, key: int) -> tuple[Tensor, Tensor, Tensor]:
        found = self._chain_rules.get((mean, key)) or self._quantised_chains(mean, key)
        if len(self._chain_rules) < _MOST_KEPT:
            self._chain_rules[mean, key] = found
        return found

    def _quantised_chains(self, mean: float, key: int) -> tuple[Tensor, Tensor, Tensor]:
        """A few such chains for all states, their weights, and the mean count of their like."""
        x0, stream = self._model.x0, Stream(self._model.x0, "fixed chains", key)
        pool = self._mirrored_chains(mean, stream, _POOL_OF_CHAINS // 2, 1, least=2)
        slots, counts = (part[:, 0] for part in pool)
        # Chains are alike if their marks have the same sum, and move x0 by as much.
        t = x0.new_tensor(0.37 * self._model.horizon)
        moved = self.applied(t, x0.repeat(len(slots), 1), slots).detach().nan_to_num().mean(1)
        features = torch.column_stack([self._slots(slots)[..., 1:].sum(1), moved])
        features, counts = widest(features.cpu()), widest(counts.cpu())
        points = _FEWEST_CHAINS if mean < _FREQUENT else 2 * _FEWEST_CHAINS
        chosen, weights = representatives(features, points)
        counts = local_means(features, chosen, counts)
        weights, counts = (moved_like(part[:, None], x0) for part in (weights, counts))
        return slots[chosen.to(x0.device), None], weights, counts


def _as_noise(marks: Tensor, counts: Tensor) -> Tensor:
    """The first `counts` of the marks (..., slots, size), as the columns of a step's noise."""
    taken = torch.arange(marks.shape[-2], device=counts.device) < counts[..., None]
    return (pad(marks, (1, 0), value=1.0) * taken[..., None]).flatten(-2)


def _stratified_counts(mean: float, stream: Stream, strata: int, rows: int, least: int) -> Tensor:
    uniform = stream.uniform(rows)
    levels = (torch.arange(strata, device=uniform.device)[:, None] + uniform) / strata
    return _counts(mean, levels, least)


def _counts(mean: float, uniform: Tensor, least: int) -> Tensor:
    """The quantiles of a Poisson count, given that it is at least `least`."""
    most = least + math.ceil(mean + _DEVIATIONS * (mean**0.5 + 1))
    log_mean = math.log(max(mean, 1e-300))
    logs = [n * log_mean - math.lgamma(n + 1) for n in range(least, most)]
    chances = torch.tensor(logs, dtype=torch.float64, device="cpu").softmax(0).cumsum(0)[:-1]
    edges = uniform.new_tensor(chances.tolist())
    return least + torch.searchsorted(edges, uniform.contiguous(), right=True)
