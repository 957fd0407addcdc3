"""The states on which each date is fitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from bsde_torch.core.devices import moved_like
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.bridge import CONTINUED
from bsde_torch.equation.steered import driver_pull
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.importance import Importance
from bsde_torch.forward.noise import Noise
from bsde_torch.forward.starts import Sites, Start, draw_starts
from bsde_torch.problem.sigma import push

_KEPT_NUMBERS = 2**26  # of the states of all dates; more are replayed from checkpoints
_FROM_X0 = 16  # one path in this many, where there are sites
_HEAD_START = 1 / 8  # of T, so that the states of a site's own time lie around it
_UNSTEERED = 4  # one path in this many
# Every date needs states after a jump. So paths start with one at most, of a Poisson number with
# the first mean, and make at least the second on their way.
_FIRST_JUMPS, _EXTRA_JUMPS = 0.7, 0.2
_SPREAD_STEPS, _WIDER_NOISE = 4, 1.5  # so that successors stay among the fitted states
_IN_THE_TAILS, _TAIL_SPREAD = 3, 2.5  # one path in so many is moved by so many deviations of W


@dataclass(frozen=True)
class TrainingPaths:
    """Seeded forward paths, visited from the last date to the first.

    With `widen`, the paths of a low-dimensional equation start spread out and get more noise,
    so that successors stay inside the range that the next date was fitted on. In high
    dimension that would move the states off the thin shell where the true paths live.
    """

    chain: Chain
    paths: int
    keys: tuple[object, ...]
    start: Start | None = None
    widen: bool = True
    #: Also cover the states that a change of measure by ∂f/∂z makes important.
    tilt: bool = False
    importance: Importance | None = None
    #: Also cover the tails of every direction, where a fit of few directions would extrapolate.
    tails: bool = False
    #: Most paths then start from these, and wait until shortly before their time.
    sites: Sites | None = None

    @property
    def equation(self) -> Equation:
        return self.chain.equation

    @property
    def steps(self) -> int:
        return self.chain.grid.steps

    @property
    def _widened(self) -> bool:
        return self.widen and self.equation.dim <= LOW_DIM

    @property
    def _extra_jumps(self) -> float:
        return _EXTRA_JUMPS if self.widen and self.equation.jumps.intensity else 0.0

    def noise(self, k: int) -> Tensor:
        stream = Stream(self.equation.x0, *self.keys, k)
        scale, rate = (
            _WIDER_NOISE if self._widened else 1.0,
            self._extra_jumps / self.equation.horizon,
        )
        noise = self.chain.noise(k, stream, self.paths, scale, rate)
        if self.tails:  # by a drift, since more noise would leave the domain or shift a lognormal
            (start, end), rows = self.chain.grid.dates[k : k + 2], noise[1::_IN_THE_TAILS]
            drifts = Stream(noise, *self.keys, "tails").normal(len(rows), self.chain.noise_dim)
            rows[:, : drifts.shape[1]] += _TAIL_SPREAD * (end**0.5 - start**0.5) * drifts
        return noise

    def advance(self, k: int, x: Tensor, noise: Tensor) -> Tensor:
        grid, size = self.chain.grid, self.equation.chunk
        if self.tilt and not self.equation.feeds_back and self.equation.dim > LOW_DIM:
            # Every other path, by up to twice f_z: that is where the squared weights lie.
            pulls = 2 * Stream(x, *self.keys, "tilt").uniform(len(x[::2]), 1)
            drifts = torch.cat([self._f_z(grid.clock(k), part) for part in x[::2].split(size)])
            noise = noise.clone()
            noise[::2, : drifts.shape[1]] += grid.widths[k] * pulls * drifts
        if self.importance is not None:
            stream = Stream(x, *self.keys, "shifts")
            noise = Noise(self.chain, stream, len(x), self.importance).shifted(k, noise)
        pieces = zip(x.split(size), noise.split(size), strict=True)
        moved = torch.cat([self.chain.move(k, x)(dw) for x, dw in pieces])
        if self.equation.unsteered is not self.equation:
            # The solution is also wanted where the model's own paths go.
            plain, rows = (
                replace(self.chain, equation=self.equation.unsteered),
                slice(0, None, _UNSTEERED),
            )
            moved[rows] = plain.move(k, x[rows])(noise[rows])
        moved = self._confined(k + 1, self.chain.passage(k, x, moved).x, x)
        if self.sites is None:
            return moved
        waiting = self._own_sites.times >= grid.dates[k + 1] + _HEAD_START * grid.horizon
        return x.where(waiting[:, None], moved)

    @cached_property
    def _own_sites(self) -> Sites:
        """By path."""
        assert self.sites is not None
        x0, count = self.equation.start, len(self.sites.x)
        rows = Stream(x0, *self.keys, "sites").permutation(max(self.paths, count))[: self.paths]
        times, x = (moved_like(value, x0)[rows % count] for value in self.sites)
        times[::_FROM_X0], x[::_FROM_X0] = 0.0, x0
        return Sites(times, x)

    def _confined(self, k: int, x: Tensor, before: Tensor) -> Tensor:
        """The states of date k, with those that no path can use left where they were."""
        events = self.equation.events
        if not (events.absorbing and self.widen and k < self.steps):
            return x
        # A fit in one dimension trusts its outermost states little, so they lie beyond the domain.
        span, margin = self.chain.span(k), CONTINUED * (self.equation.dim == 1)
        rows = events.outside(span, x).nonzero()[:, 0]
        if not len(rows):
            return x
        depth, earlier = events.depth(span, torch.cat([x[rows], before[rows]])).chunk(2)
        held = rows[(depth <= -margin) & (earlier > depth)]
        return x.index_copy(0, held, before[held])

    def _f_z(self, t: float, x: Tensor) -> Tensor:
        """∂f/∂z with Φ standing in for u, cut off where the weights would be hopeless anyway."""
        equation = self.equation
        slope = driver_pull(equation, t, x, equation.terminal_guess)
        length = slope.norm(dim=1, keepdim=True) * math.sqrt(equation.horizon)
        return slope / (length / 3).clamp(min=1)

    def first(self) -> Tensor:
        equation, x = self.equation, self.equation.starts(self.paths)
        x = x if self.sites is None else self._own_sites.x
        if self.start is not None:
            chosen = torch.arange(self.paths, device=x.device) % 5 > 0
            x = draw_starts(self.start, equation.x0, self.paths, *self.keys).where(
                chosen[:, None], x
            )
            x = torch.where(chosen[:, None], equation.events.at(0.0, x).x, x)
        if self._extra_jumps:
            jumps = equation.jumps.drawn(x[:, :0], _FIRST_JUMPS, Stream(x, *self.keys, "jumps"))
            jumps = equation.jumps.first_of(jumps)
            moved = equation.jumps.applied(equation.time(self.chain.grid.clock(0)), x, jumps)
            x = self._confined(0, equation.events.behind_walls(0.0, moved), x)
        if self._widened:
            # Spread by the model's own noise, which keeps the states in its domain.
            stream = Stream(x, *self.keys, "spread")
            std = 0.5 * math.sqrt(equation.horizon / _SPREAD_STEPS)
            for _ in range(_SPREAD_STEPS):
                dw = stream.normal(self.paths, equation.noise_dim, std=std)
                moved = self._spread(x, dw)
                x = self._confined(0, equation.events.behind_walls(0.0, moved), x)
        return x

    def _spread(self, x: Tensor, dw: Tensor) -> Tensor:
        forward = self.chain.forward
        if forward.logs:  # which must keep the signs
            return forward(self.equation, 0.0, x, 0.0)(dw)
        return x + push(self.equation.diffusion(0.0, x), dw)

    def backward(self, from_horizon: bool = False) -> Iterator[tuple[int, Tensor]]:
        """(k, X_k) down to k = 0, from N − 1 or N. Large paths are replayed from √N checkpoints."""
        small = self.steps * self.paths * self.equation.dim <= _KEPT_NUMBERS
        count = self.steps + from_horizon
        stride = count if small else math.isqrt(self.steps)
        firsts = range(0, count, stride)
        checkpoints = [self.first()]
        for k in firsts[:-1]:
            checkpoints.append(self._run(checkpoints[-1], k, k + stride)[-1])
        for k in reversed(firsts):
            states = self._run(checkpoints.pop(), k, min(k + stride, count) - 1)
            while states:
                yield k + len(states) - 1, states.pop()

    def _run(self, x: Tensor, first: int, last: int) -> list[Tensor]:
        states = [x]
        for k in range(first, last):
            states.append(self.advance(k, states[-1], self.noise(k)))
        return states
