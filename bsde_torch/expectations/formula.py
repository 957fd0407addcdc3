"""E_k by a formula, plus a sample of what the formula misses.

The next date's fit C is a ridge function, whose mean over a Gaussian step is known. Then

    E_k[Y_{k+1}] = E_k[C] + E_k[Y_{k+1} − C],

and the second term is zero unless the step reaches an event, or ends in a Φ that C only stands in
for. It is sampled along one line through each state's successors: see `stratified`.
"""

from functools import cached_property

import torch
from torch import Tensor

from bsde_torch.core.calculus import attached, dot, finite, rms
from bsde_torch.core.normal import normal_cdf
from bsde_torch.expectations.fields import Fitted
from bsde_torch.expectations.sampled import Antithetic
from bsde_torch.expectations.stratified import along_lines
from bsde_torch.forward.steps import Gaussian, GaussianStep, Move
from bsde_torch.problem.noise import pull
from bsde_torch.regressors.ridge import blurred_activations, gaussian_mean

_REACH = 3.5  # standard deviations of a step, within which a state counts as near an event
_NEGLIGIBLE = 1e-4  # of the typical Y, for what an event changes at that distance
_FAR_CHANCE = 1 / 8  # with which a state that is not near is sampled all the same


class Formula(Antithetic):
    """`size` is the number of points in each stratum of a line."""

    name, sparse, paired, on_gradients = "formula", False, False, True

    @classmethod
    def cost(cls, chain: object, size: int) -> int:
        return 1

    @classmethod
    def is_noise_free(cls, dim: int) -> bool:
        return True

    @classmethod
    def fits_z(cls, dim: int) -> bool:
        return False

    @cached_property
    def law(self) -> Gaussian:
        assert isinstance(self._chain.forward, GaussianStep)
        return self._chain.forward.law(self.equation, self.t, self.x, self.h)

    @cached_property
    def move(self) -> Move:
        return self.law.move

    @cached_property
    def y_next(self) -> Tensor:
        if not self._smooth_next:
            return super().y_next
        return attached(*self._next_with_gradient, self.x_next)

    @cached_property
    def y_mean(self) -> Tensor:
        return self._moments[0]

    @cached_property
    def z(self) -> Tensor:
        return self._moments[1]

    def blurred_units(self) -> Tensor:
        """The activations at x of the units that best stand for the next fit's after this step."""
        fit = self._following.stand_in
        assert isinstance(fit, Fitted)
        return blurred_activations(fit.state, self.law.mean, self.law.sigma, self.h)

    def mean(self, values: Tensor) -> Tensor:
        average = self._average(values)
        if values.ndim != 2:
            return average
        # Y_{k+1} is a control variate, since its own mean is known.
        sampled = self._average(self.y_next)
        spread, along = (self.y_next - sampled).detach(), (values - average).detach()
        slope = finite((spread * along).sum() / spread.square().sum())
        return average + slope * (self.y_mean - sampled)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """E_k[Y_{k+1}] and Z_k."""
        fit, law = self._following.stand_in, self.law
        assert isinstance(fit, Fitted)
        y, gradient = gaussian_mean(fit.state, law.mean, law.sigma, self.h)
        z = pull(law.sigma, gradient)  # by Gaussian integration by parts
        if not self._smooth_next:
            return self._with_events(y, z)
        if fit is self._following:
            return y, z
        # Φ has no more than kinks, so the pair will do for what its fit misses.
        true, slope = self._next_with_gradient
        fitted, fitted_slope = fit.value_and_gradient(self.x_next.flatten(0, 1).detach())
        slope = slope - fitted_slope.view_as(slope)
        missed = attached(true - fitted.view_as(true), slope, self.x_next)
        slope = law.chart.gradient(slope, self.x_next.detach())
        return y + self._average(missed), z + pull(law.sigma, self._average(slope))

    def _missed(self, x: Tensor, x_next: Tensor) -> Tensor:
        """Y_{k+1} − C, for steps from x (paths, d) to x_next (..., paths, d)."""
        passage, fit = self.equation.events.over(self._span, x, x_next), self._following.stand_in
        y = self._following.values(passage.x)
        same = fit is self._following and passage.x is x_next
        return passage.settle(y).value - (y if same else fit.values(x_next))

    def _with_events(self, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        law, surface = self.law, self._chain.discontinuities(self._place.k)
        x, sigma = self.x.detach(), law.sigma.detach()
        if surface:
            direction = pull(sigma, surface.normal_near(law.mean.detach()))
        else:
            # Where the fit is flat, any direction will do.
            usual = z.detach().where(z.any(1, keepdim=True), pull(sigma, torch.ones_like(x)))
            direction = self.equation.events.sharpest(self._span, x, usual)
        direction = finite(direction / direction.norm(dim=1, keepdim=True))
        draws = self._draws.expand(-1, len(x), -1)
        odds = self._odds(direction, draws, rms(y))
        rows = odds.nonzero()[:, 0]
        if not len(rows):
            return y, z
        near = law.rows(rows)
        noise, weights = along_lines(
            near, self.h, direction[rows], draws[:, rows], self._size, surface
        )
        missed, weights = self._missed(self.x[rows], near.move(noise)), weights * odds[rows]
        mean = (weights * missed).sum(0)
        slope = ((weights * (missed - mean / odds[rows]))[..., None] * noise).sum(0) / self.h
        return y.index_add(0, rows, mean), z.index_add(0, rows, slope)

    def _odds(self, direction: Tensor, draws: Tensor, size: float) -> Tensor:
        """One over the chance with which each state is sampled, or zero if it is not.

        A state that seems out of reach is sampled now and then, so that the mean is unbiased
        even if the events lie in another direction.
        """
        if (
            len(draws) > 1
            or self._draws.shape[1] == 1
            or self._following.stand_in is not self._following
        ):
            return torch.ones_like(direction[:, 0])
        ends = _REACH * self.h**0.5 * torch.stack([direction, -direction])
        missed = self._missed(self.x.detach(), self.law.move(ends).detach())
        near = ~(missed.abs() <= _NEGLIGIBLE * size).all(0)
        # Late digits of the draw, which are as good as independent of its size.
        chosen = (257 * normal_cdf(dot(draws[0], direction))).frac() < _FAR_CHANCE
        return (chosen.to(direction) / _FAR_CHANCE).where(~near, 1.0)
