"""The states on which each date is fitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from bsde_torch.core.limits import LOW_DIM
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.starts import Start, draw_starts

_KEPT_NUMBERS = 2**26  # of the states of all dates; more are replayed from checkpoints
_SPREAD_STEPS, _WIDER_NOISE = 4, 1.5  # so that successors stay among the fitted states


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
    def _noise_scale(self) -> float:
        return _WIDER_NOISE if self._widened else 1.0

    def noise(self, k: int) -> Tensor:
        stream = Stream(self.equation.x0, *self.keys, k)
        rate = self.equation.jumps.fitted_rate if self.widen else 0.0
        return self.chain.noise(k, stream, self.paths, self._noise_scale, rate)

    def advance(self, k: int, x: Tensor, noise: Tensor) -> Tensor:
        ends = self.chain.passage(k, x, self._moved(k, x, noise)).x
        return self.equation.events.confined(self.chain, k + 1, ends, x) if self.widen else ends

    def _moved(self, k: int, x: Tensor, noise: Tensor) -> Tensor:
        pieces = zip(x.split(self.equation.chunk), noise.split(self.equation.chunk), strict=True)
        return torch.cat([self.chain.move(k, x)(dw) for x, dw in pieces])

    def _origins(self) -> Tensor:
        return self.equation.starts(self.paths)

    def first(self) -> Tensor:
        equation, x = self.equation, self._origins()
        if self.start is not None:
            chosen = torch.arange(self.paths, device=x.device)[:, None] % 5 > 0
            x = draw_starts(self.start, equation.x0, self.paths, *self.keys).where(chosen, x)
            x = equation.events.at(0.0, x).x.where(chosen, x)
        if self.widen:
            x = equation.jumps.scattered(self, x)
        if self._widened:
            # Spread by the model's own noise, which keeps the states in its domain.
            stream = Stream(x, *self.keys, "spread")
            std = 0.5 * math.sqrt(equation.horizon / _SPREAD_STEPS)
            for _ in range(_SPREAD_STEPS):
                dw = stream.normal(self.paths, equation.noise_dim, std=std)
                x = self.moved_start(self.chain.forward._spread(equation, x, dw), x)
        return x

    def moved_start(self, x: Tensor, before: Tensor) -> Tensor:
        """First states that have been moved, as far as their domain allows."""
        events = self.equation.events
        return events.confined(self.chain, 0, events.behind_walls(0.0, x), before)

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


class StateLaw:
    """The seam for the states on which a method is fitted. By default they are the chain's own."""

    #: Whether the fit is to be corrected by its residuals.
    corrected = False

    def paths(self, plain: TrainingPaths, on_gradients: bool) -> TrainingPaths:
        return plain
