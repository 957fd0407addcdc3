"""One backward step: the successors of some states, and expectations over them."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from bsde_torch.core.calculus import attached, dot, finite, value_and_gradient
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.forward.steps import Move, affine_move, euler_law
from bsde_torch.problem.base import FrozenDriver
from bsde_torch.problem.noise import column, pull
from bsde_torch.schemes.functions import Field
from bsde_torch.schemes.targets import Successors


class Step:
    """From time `t` and states `x` (paths, d), over a length `h` to `t_next`.

    Values at the successors have shape (successors, paths), like `y_next`. Everything is
    computed when first asked for.
    """

    def __init__(
        self,
        chain: Chain,
        place: Place,
        x: Tensor,
        following: Field,
        successors: Successors,
        smooth: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        grid, (k, share) = chain.grid, place
        self.equation = chain.equation.under(following.guess)
        self._elsewhere = lambda x: Step(chain, place, x, following, successors)
        self.x, self.h = x, (1 - share) * grid.widths[k]
        self.t, self.t_next = grid.clock(k, share), grid.clock(k, 1.0)
        self.successors, self._following, self._smooth = successors, following, smooth
        self._forward, self._by_formula = chain.forward, successors.kind == "formula"
        self._contract, self._span = chain.equation.contract, chain.span(k, share)
        self._pathwise = successors.kind == "antithetic" and not (following.jumps or self._contract)

    @cached_property
    def _noise(self) -> Tensor:
        return self.successors.noise * math.sqrt(self.h)

    @cached_property
    def _law(self) -> tuple[Tensor, Tensor]:
        return euler_law(self.equation, self.t, self.x, self.h)

    @cached_property
    def _move(self) -> Move:
        if self._by_formula:
            return affine_move(*self._law)
        return self._forward(self.equation, self.t, self.x, self.h)

    @property
    def dw(self) -> Tensor:
        """ΔW, of shape (successors, paths or 1, q)."""
        return self._noise[..., : self.equation.noise_dim]

    @cached_property
    def x_next(self) -> Tensor:
        """X at the successors, of shape (successors, paths, d)."""
        return self._move(self._noise)

    @cached_property
    def y_next(self) -> Tensor:
        """Y_{k+1} at the successors, with what is paid where the equation ends in this step."""
        if self._by_formula:
            return attached(*self._next_with_gradient, self.x_next)
        if self._pathwise:
            return self._next_with_gradient[0]
        y = self._following.value(self.x_next.flatten(0, 1)).reshape(-1, len(self.x))
        return (
            self._contract.over(self._span, self.x, self.x_next, y).of(y) if self._contract else y
        )

    @property
    def gradient_next(self) -> Tensor:
        """∇Y_{k+1} at the successors."""
        y, gradient = self._next_with_gradient
        if not self._contract:
            return gradient
        there = self._span.end, self.x_next, y
        return self._contract.at(*there).keep[..., None] * gradient + self._contract.slope_of_paid(
            *there
        )

    @cached_property
    def _next_with_gradient(self) -> tuple[Tensor, Tensor]:
        return self._at_successors(self._following)

    def _at_successors(self, field: Field) -> tuple[Tensor, Tensor]:
        value, gradient = field.value_and_gradient(self.x_next.flatten(0, 1).detach())
        return value.reshape(-1, len(self.x)), gradient.reshape(self.x_next.shape)

    @cached_property
    def _by_gaussian_means(self) -> tuple[Tensor, Tensor]:
        """E_k of Y_{k+1} and of its gradient. Only what the field's stand-in misses is sampled."""
        stand_in = self._following.stand_in
        value, gradient = stand_in.gaussian_mean(*self._law, self.h)
        if stand_in is self._following:
            return value, gradient
        pairs = zip(self._next_with_gradient, self._at_successors(stand_in), strict=True)
        missed, slope = (true - fitted for true, fitted in pairs)
        missed = attached(missed, slope, self.x_next)
        return value + self._average(missed), gradient + self._average(slope)

    @cached_property
    def y_mean(self) -> Tensor:
        """E_k[Y_{k+1}], of shape (paths,)."""
        return self._by_gaussian_means[0] if self._by_formula else self.expect(self.y_next)

    @cached_property
    def z(self) -> Tensor:
        """E_k[Y_{k+1} ΔW]/h, of shape (paths, q)."""
        # Gaussian integration by parts gives the same mean, with no 1/h in the variance.
        if self._by_formula:
            return pull(self._law[1], self._by_gaussian_means[1])
        if self._pathwise:
            noise = self._noise.expand(-1, len(self.x), -1)
            slope = value_and_gradient(lambda dw: self._move(dw) * self.gradient_next, noise)[1]
            return self.mean(slope[..., : self.equation.noise_dim])
        y = self.y_next
        if self.successors.kind == "cloud":
            y = y - y[-1]  # at no noise, so that the mean stays unbiased
        elif self.successors.kind != "plain":
            y = y - self.mean(y)
        return self.expect(y[..., None] * self.dw) / self.h

    @cached_property
    def driver(self) -> FrozenDriver:
        """f(t, x, y, z) as a function of y and z. y may have a row for each successor."""
        return self.equation.driver_at(self.t, self.x)

    @cached_property
    def z_next(self) -> Tensor:
        """σ*∇Y_{k+1} at the successors."""
        x, gradient = self.x_next.flatten(0, 1), self.gradient_next.flatten(0, 1)
        z = self.equation.z_from_gradient(self.t_next, x, gradient)
        return z.unflatten(0, (-1, len(self.x)))

    @cached_property
    def driver_next(self) -> Tensor:
        """f at the next date and the successors, with `z_next` for Z."""
        x, z, y = self.x_next.flatten(0, 1), self.z_next.flatten(0, 1), self.y_next
        return self.equation.driver(self.t_next, x, y.flatten(), z).reshape(y.shape)

    def _average(self, values: Tensor) -> Tensor:
        weights = self.successors.weights
        if weights.ndim == 2:
            return (weights.view(*weights.shape, *[1] * (values.ndim - 2)) * values).sum(0)
        return values[0] if len(weights) == 1 else torch.tensordot(weights, values, 1)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the successors: an unbiased sample of E_k[values]."""
        average = self._average(values)
        if self.successors.hedge is not None and values.ndim == 2:
            return average - dot(self.successors.hedge, self._average(self.dw))
        if not self._by_formula or values.ndim != 2:
            return average
        # Y_{k+1} is a control, since its own mean is known.
        sampled = self._average(self.y_next)
        spread, along = (self.y_next - sampled).detach(), (values - average).detach()
        slope = finite((spread * along).sum() / spread.square().sum())
        return average + slope * (self.y_mean - sampled)

    def expect(self, values: Tensor) -> Tensor:
        """E_k[values], to go inside the driver: with one successor, its noise is regressed out."""
        mean = self.mean(values)
        return mean if self._smooth is None else self._smooth(mean)


def advance(step: Step, noise: Tensor) -> Tensor:
    """The states that a step's own reach under this noise, without working out b and σ again."""
    return step._move(noise)


def slope_along_noise(step: Step, target: Callable[[Step], Tensor]) -> Tensor:
    """σ*∇ of a target in the step's states, by central differences along the columns of σ."""
    sigma = step.equation.diffusion(step.t, step.x)
    reach = torch.finfo(step.x.dtype).eps ** (1 / 3) * step.equation.horizon**0.5
    moves = (reach * column(sigma, j) for j in range(step.equation.noise_dim))
    ends = [[target(step._elsewhere(step.x + way * move)) for way in (1, -1)] for move in moves]
    return torch.stack([ahead - behind for ahead, behind in ends], 1) / (2 * reach)


def with_values(step: Step, y_next: Tensor, z: Tensor) -> Step:
    """The step as one path took it: with this Y_{k+1} for certain, and this Z_k."""
    twin, certain = copy.copy(step), Successors(z[None, :0], z.new_ones(1), "plain")
    vars(twin).update(driver=step.driver, y_next=y_next[None], y_mean=y_next, z=z)
    twin.successors, twin._by_formula = certain, False
    return twin


def with_hedge(step: Step, z: Tensor) -> Step:
    """The step with this Z_k in the place of its own."""
    twin = copy.copy(step)
    vars(twin).update(driver=step.driver, y_next=step.y_next, z=z)
    return twin
