"""X on a grid: the one place where it is stepped."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.equation.events import Arrival, Span
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import ForwardStep, Move


@dataclass(frozen=True)
class Leg:
    """Step k of some paths. It unpacks into k, x, noise and x_next."""

    k: int
    x: Tensor
    noise: Tensor
    #: Through the events of the step and of its end.
    passage: Arrival

    @property
    def x_next(self) -> Tensor:
        return self.passage.x

    def __iter__(self) -> Iterator[Any]:
        return iter((self.k, self.x, self.noise, self.x_next))


@dataclass(frozen=True)
class Chain:
    equation: Equation
    forward: ForwardStep
    grid: TimeGrid
    #: From a time to u there, for an equation whose X depends on it. Φ stands in by default.
    guide: Callable[[float], Guess] | None = None

    def __new__(cls, equation: Equation | None = None, *parts: Any, **named: Any) -> "Chain":
        return super().__new__((equation and equation.jumps.chain_type) or cls)

    def guess(self, k: int) -> Guess:
        """Of u at the end of step k."""
        return self.guide(self.grid.dates[k + 1]) if self.guide else self.equation.terminal_guess

    def equation_at(self, k: int) -> Equation:
        return self.equation.under(self.guess(k)) if self.equation.feeds_back else self.equation

    @property
    def noise_dim(self) -> int:
        return self.forward.noise_dim(self.equation)

    def move(self, k: int, x: Tensor, share: float = 1.0) -> Move:
        """The map from noise to the state a `share` of the way through step k."""
        return self._move(self.equation_at(k), k, x, share)

    def _move(self, equation: Equation, k: int, x: Tensor, share: float) -> Move:
        return self.forward(equation, self.grid.clock(k), x, share * self.grid.widths[k])

    def leg(self, k: int, x: Tensor, noise: Tensor, move: Move | None = None) -> Leg:
        """Step k from the states x. `move` is their Gaussian step, if that is at hand."""
        return Leg(k, x, noise, self.passage(k, x, (move or self.move(k, x))(noise)))

    def move_given(self, k: int, x: Tensor, y: Tensor, z: Tensor) -> Move:
        """The same for the model's own X, from states whose Y and Z are these."""
        return self._move(self.equation.given(y, z), k, x, 1.0)

    def span(self, k: int, share: float = 0.0) -> Span:
        """The rest of step k, after a `share` of it."""
        return Span(self.grid.time(k, share), self.grid.dates[k + 1], self.grid.clock(k, share))

    def passage(self, k: int, x: Tensor, x_next: Tensor) -> Arrival:
        """Of a step from x to x_next through its events."""
        return self.equation.events.over(self.span(k), x).to(x_next)

    def noise(
        self, k: int, stream: Stream, paths: int, scale: float = 1.0, least_rate: float = 0.0
    ) -> Tensor:
        """Of step k. For states to fit on, ΔW may have a `scale` and any jumps a `least_rate`."""
        h, jumps = self.grid.widths[k], self.equation.jumps
        gaussian = stream.normal(paths, self.noise_dim, std=math.sqrt(h) * scale)
        return jumps.drawn(gaussian, h * max(jumps.intensity, least_rate), stream)

    def joined(self, first: Tensor | None, second: Tensor) -> Tensor:
        """The noise of two steps in a row, as that of one."""
        return (
            second if first is None else self.equation.jumps.joined(first, second, self.noise_dim)
        )

    def narrowed(self, noise: Tensor, width: int) -> Tensor:
        """This chain's part of the noise of another, which has `width` Gaussian columns."""
        if width == self.noise_dim:
            return noise
        return torch.cat([noise[:, : self.noise_dim], noise[:, width:]], 1)

    def mirrored(self, noise: Tensor) -> Tensor:
        """The opposite Gaussian noise, with the same jumps."""
        return torch.cat([-noise[..., : self.noise_dim], noise[..., self.noise_dim :]], -1)

    def multipliers(self, k: int, noise: Tensor) -> Tensor:
        """What the columns of Z multiply in step k of Y: ΔW, and for any jump term, ΔN/λ − h."""
        return self.equation.jumps.multipliers(self.innovations(k, noise))

    def innovations(self, k: int, noise: Tensor) -> Tensor:
        """ΔW of step k, and any compensated count of jumps: h Z is the mean of Y times these."""
        equation = self.equation
        return equation.jumps.innovations(
            noise, equation.noise_dim, self.noise_dim, self.grid.widths[k]
        )

    def legs(self, x: Tensor, noise: Callable[[int], Tensor], first: int = 0) -> Iterator[Leg]:
        """The one walk along paths: from the states x at date `first`, under each step's noise.

        It goes on after an event has ended the equation; the legs' passages tell where one does.
        """
        for k in range(first, self.grid.steps):
            leg = self.leg(k, x, noise(k))
            yield leg
            x = leg.x_next

    def sample(self, stream: Stream, paths: int) -> Iterator[Leg]:
        """Fresh paths from x0."""
        return self.legs(self.equation.starts(paths), lambda k: self.noise(k, stream, paths))

    def last_leg(self, stream: Stream, paths: int) -> Leg:
        return next(leg for leg in self.sample(stream, paths) if leg.k == self.grid.steps - 1)


def stacked(noises: Sequence[Tensor]) -> Tensor:
    """The noise of several steps, of which some may have more jumps than others."""
    width = max(noise.shape[1] for noise in noises)
    return torch.stack(
        [n if n.shape[1] == width else pad(n, (0, width - n.shape[1])) for n in noises]
    )
