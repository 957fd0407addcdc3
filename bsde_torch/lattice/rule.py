"""E_k by a randomised lattice rule, for a next Y with a kink or a discontinuity.

There Gauss's rule fails, and one pair is noisy. Each state gets its own random shift of the
lattice, so that means are unbiased. Along the direction in which Y changes most, the points are
spread wider and weighed: the integrand then vanishes at both ends, where an even rule is at its
best.
"""

from functools import cache, cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import dot, finite
from bsde_torch.core.devices import moved_like
from bsde_torch.core.normal import normal_cdf, normal_quantile
from bsde_torch.core.random import Stream
from bsde_torch.expectations.step import Step, Successors
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.steps import GaussianStep
from bsde_torch.lattice.stratified import Lines
from bsde_torch.lattice.surfaces import surface_after

# With other directions to average too, wide weights would waste their points.
_WIDER_ALONE, _WIDER = 2.2, 1.5
# In one dimension, a discontinuity is the only noise that is left. A Gaussian step is cut there.
_MORE_AT_A_DISCONTINUITY = 8


@cache
def _lattice(points: int, axes: int) -> Tensor:
    """Points in [0, 1), in the order of a Sobol set, that are evenly spaced on every axis."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(min(axes, 1000), scramble=True, seed=0)
        ranks = engine.draw(points, dtype=torch.float64).argsort(0).argsort(0)
        return ranks[:, torch.arange(axes) % ranks.shape[1]].double() / points


class Lattice(Step):
    """`size` is the number of points. More draws than that make one rule of as many points."""

    name, serves_between_dates = "cloud", True
    takes_nodes = True

    @classmethod
    def points(cls, method: Method, steps: int) -> int:
        """The noise that a point leaves shrinks with the step. An interpolant averages none."""
        interpolates, effort = method.regressor.interpolates, method.effort.size
        if method.nodes:
            return method.nodes
        if interpolates or method.equation.dim == 1:
            return 64 if interpolates and effort >= 1 else 32
        return (32 if steps < 16 else 16) * (2 if effort > 4 else 1)

    @classmethod
    def between_dates(cls, method: Method, steps: int) -> tuple[int, int]:
        return 128, 1

    @classmethod
    def draw(cls, chain: Chain, stream: Stream, count: int, paths: int) -> Tensor:
        return normal_quantile(stream.uniform(paths, chain.noise_dim)).expand(count, -1, -1)

    @classmethod
    def cost(cls, chain: Chain, size: int) -> int:
        return max(1, size // 2)

    @classmethod
    def is_noise_free(cls, dim: int) -> bool:
        return dim == 1

    @classmethod
    def fits_z(cls, dim: int) -> bool:
        return dim == 1

    @cached_property
    def _guess_of_z(self) -> Tensor | None:
        """The one that was given, or else the next date's slope, which one noise does without."""
        if self._hedge is not None or self.equation.noise_dim == 1:
            return self._hedge
        gradient = self._following.value_and_gradient(self.x)[1]
        return self.equation.z_from_gradient(self.t, self.x, gradient).detach()

    def _direction(self) -> Tensor:
        z, x = self._guess_of_z, self.x.detach()
        if z is None:
            return torch.zeros_like(x[:, :1])
        # Where Φ is flat, its kink is most likely across the diagonal.
        diagonal = self.equation.z_from_gradient(self.t, x, torch.ones_like(x))
        usual = z.where(z.any(1, keepdim=True), diagonal)
        return self._events.away_from_edge(usual)

    @cached_property
    def successors(self) -> Successors:
        width, rows, alone = self._chain.noise_dim, len(self.x), self.equation.dim == 1
        points, wider = max(self._size, len(self._draws)), _WIDER_ALONE if alone else _WIDER
        if alone and (surface := surface_after(self._chain, self._place.k)):
            if width == 1 and isinstance(forward := self._chain.forward, GaussianStep):
                law, draws = forward.law(self.equation, self.t, self.x, self.h), self._draws[:1]
                draws, ahead = draws.expand(-1, rows, -1), torch.ones_like(self.x)
                lines = Lines(law, self.h, ahead, draws)
                lines.sample(max(4, points // 4), lines.cuts_at(surface))
                return _with_rest(lines.noise() / self.h**0.5, lines.weights.flatten(0, 1))
            points *= _MORE_AT_A_DISCONTINUITY
        shifts = normal_cdf(self._draws[0])
        uniform = (moved_like(_lattice(points, width), shifts)[:, None] + shifts).frac_()
        # Folded, which makes the integrand periodic along the axes that have no weights.
        uniform[..., 1:].mul_(2).sub_(1).abs_()
        noise = normal_quantile(uniform)
        weights = wider / points * ((1 - wider**2) / 2 * noise[..., 0] ** 2).exp()
        weights = weights.expand(-1, rows)
        noise[..., 0] *= wider
        if width > 1:
            direction = self._direction()
            direction = pad(direction, (0, width - direction.shape[1]))
            noise = _turned(noise.expand(-1, rows, -1), direction)
        return _with_rest(noise, weights)

    def _centred(self) -> Tensor:
        return self.y_next - self.y_next[-1]  # at no noise, so that the mean stays unbiased

    def mean(self, values: Tensor) -> Tensor:
        average = self._average(values)
        if values.ndim != 2 or self._guess_of_z is None:
            return average
        return average - dot(self._guess_of_z, self._average(self.dw))  # a control variate

    def controls(self) -> Tensor:
        """What the rule misses of |ΔW|², which a curved Y turns into noise."""
        if min(self.equation.dim, self._chain.noise_dim) == 1:
            return super().controls()  # it misses only rounding errors, whose mean is not zero
        squares = self._average(self.successors.noise.square().sum(2).expand(-1, len(self.x)))
        return self.h * (squares - self._chain.noise_dim)[:, None]


def _with_rest(noise: Tensor, weights: Tensor) -> Successors:
    """A point at zero takes what the weights lack of 1: dividing by their sum would be biased."""
    rest = 1 - weights.sum(0, keepdim=True)
    return Successors(pad(noise, (0, 0, 0, 0, 0, 1)), torch.cat([weights, rest]))


def _turned(noise: Tensor, direction: Tensor) -> Tensor:
    """The first axis onto the direction, and the next near the coordinates that matter most."""
    order = direction.abs().argsort(1, descending=True)
    noise, first = noise.gather(2, order.argsort(1).expand_as(noise)), order[:, :1]
    unit = finite(direction / direction.norm(dim=1, keepdim=True))
    mirror = unit.scatter_add(1, first, unit.gather(1, first).sign())
    mirror = finite(mirror / mirror.norm(dim=1, keepdim=True))
    return noise.addcmul_(dot(noise, mirror)[..., None], mirror, value=-2)
