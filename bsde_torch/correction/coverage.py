"""The states of a fit that is to be corrected, whose residuals weigh other states too."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import autograd_on, finite, grad_of_sum, leaf
from bsde_torch.core.devices import moved_like
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.core.random import Stream
from bsde_torch.correction.importance import Importance
from bsde_torch.correction.noise import Noise
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.forward.states import StateLaw, TrainingPaths

_FROM_X0 = 16  # one path in this many, where there are sites
_HEAD_START = 1 / 8  # of T, so that the states of a site's own time lie around it
_UNSTEERED = 4  # one path in this many
_OF_FREE_SPREAD, _HOTTEST = 0.225, 4.0  # see `_heat`
_IN_THE_TAILS, _TAIL_SPREAD = 3, 2.5  # one path in so many is moved by so many deviations of W


class Sites(NamedTuple):
    """States x (n, d) at which u is wanted, each at its own time (n,)."""

    times: Tensor
    x: Tensor


@dataclass(frozen=True)
class Coverage(StateLaw):
    #: Rare regions that the states are to cover too.
    importance: Importance | None = None
    #: And the points at which `estimate_at` wants u.
    sites: Sites | None = None

    corrected = True

    def paths(self, plain: TrainingPaths, on_gradients: bool) -> TrainingPaths:
        tails = on_gradients and (plain.equation.has_dear_steps or self.sites is not None)
        return CoveringPaths(
            **vars(plain), tilt=True, importance=self.importance, tails=tails, sites=self.sites
        )


def importance_of(method: Method) -> Importance | None:
    return method.states.importance if isinstance(method.states, Coverage) else None


def with_importance(method: Method, importance: Importance | None) -> Method:
    own = method.states if isinstance(method.states, Coverage) else Coverage()
    return replace(method, states=replace(own, importance=importance))


def driver_pull(equation: Equation, t: float, x: Tensor, guess: Guess) -> Tensor:
    """∂f/∂z at a guess of u: the drift, in units of the noise, towards the states that matter.

    It is differentiable in an x that requires that.
    """
    y, gradient = guess(x)
    z = equation.z_from_gradient(t, x, gradient)
    with autograd_on():
        shift = leaf(torch.zeros_like(z))
        f = equation.driver_at(t, x)(y, z + shift)
        return finite(grad_of_sum(f, shift, keep_graph=x.requires_grad))


@dataclass(frozen=True)
class CoveringPaths(TrainingPaths):
    #: Also cover the states that a change of measure by ∂f/∂z makes important.
    tilt: bool = False
    importance: Importance | None = None
    #: Also cover the tails of every direction, where a fit of few directions would extrapolate.
    tails: bool = False
    #: Most paths then start from these, and wait until shortly before their time.
    sites: Sites | None = None

    def noise(self, k: int) -> Tensor:
        noise = super().noise(k)
        if self.tails:  # by a drift, since more noise would leave the domain or shift a lognormal
            (start, end), rows = self.chain.grid.dates[k : k + 2], noise[1::_IN_THE_TAILS]
            drifts = Stream(noise, *self.keys, "tails").normal(len(rows), self.chain.noise_dim)
            rows[:, : drifts.shape[1]] += _TAIL_SPREAD * (end**0.5 - start**0.5) * drifts
        return noise

    def advance(self, k: int, x: Tensor, noise: Tensor) -> Tensor:
        moved, grid = super().advance(k, x, noise), self.chain.grid
        if self.sites is None:
            return moved
        waiting = self._own_sites.times >= grid.dates[k + 1] + _HEAD_START * grid.horizon
        return x.where(waiting[:, None], moved)

    def _moved(self, k: int, x: Tensor, noise: Tensor) -> Tensor:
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
        moved = super()._moved(k, x, noise)
        if self.equation.unsteered is not self.equation:
            # The solution is also wanted where the model's own paths go.
            plain = replace(self.chain, equation=self.equation.unsteered)
            own = self._heat * noise[::_UNSTEERED]
            moved[::_UNSTEERED] = plain.move(k, x[::_UNSTEERED])(own)
        return moved

    @property
    def _heat(self) -> float:
        """A factor on the noise that takes paths between wells, for u to carry across.

        A well of rate λ holds them within σ/√(2λ). That is brought up to a share of σ√T.
        """
        traits = self.equation.traits
        wanted = min(_OF_FREE_SPREAD * math.sqrt(2 * traits.stiffness), _HOTTEST)
        return max(wanted / self._noise_scale, 1.0) if traits.superlinear else 1.0

    def _origins(self) -> Tensor:
        return super()._origins() if self.sites is None else self._own_sites.x

    @cached_property
    def _own_sites(self) -> Sites:
        """By path."""
        assert self.sites is not None
        x0, count = self.equation.start, len(self.sites.x)
        rows = Stream(x0, *self.keys, "sites").permutation(max(self.paths, count))[: self.paths]
        times, x = (moved_like(value, x0)[rows % count] for value in self.sites)
        times[::_FROM_X0], x[::_FROM_X0] = 0.0, x0
        return Sites(times, x)

    def _f_z(self, t: float, x: Tensor) -> Tensor:
        """∂f/∂z with Φ standing in for u, cut off where the weights would be hopeless anyway."""
        equation = self.equation
        slope = driver_pull(equation, t, x, equation.terminal_guess)
        length = slope.norm(dim=1, keepdim=True) * math.sqrt(equation.horizon)
        return slope / (length / 3).clamp(min=1)
