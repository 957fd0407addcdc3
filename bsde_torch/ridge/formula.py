"""E_k by a formula, plus a sample of what the formula misses.

The next date's fit C is a ridge function, whose mean over a Gaussian step is known. Then

    E_k[Y_{k+1}] = E_k[C] + E_k[Y_{k+1} − C],

and the second term is zero unless the step reaches an event, or ends in a Φ that C only stands in
for. It is sampled along one line through each state's successors: see `stratified`.
"""

from functools import cached_property

import torch
from torch import Tensor

from bsde_torch.backward.base import Method, Scheme
from bsde_torch.core.calculus import attached, dot, finite, rms
from bsde_torch.core.normal import normal_cdf
from bsde_torch.equation.base import Equation
from bsde_torch.equation.events import REACH, QuietStep
from bsde_torch.equation.gradients import require_state_gradients
from bsde_torch.expectations.fields import Fitted
from bsde_torch.expectations.sampled import Antithetic
from bsde_torch.expectations.step import Step
from bsde_torch.forward.steps import ForwardStep, Gaussian, GaussianStep, Move
from bsde_torch.lattice.stratified import Lines
from bsde_torch.lattice.surfaces import Surface, crowding_of, surface_after
from bsde_torch.problem.sigma import pull, push
from bsde_torch.regressors.base import Regressor, State
from bsde_torch.regressors.mlp import MLP
from bsde_torch.ridge.discrete import RidgeFunctions
from bsde_torch.ridge.envelope import truncated
from bsde_torch.ridge.function import (
    blurred_activations,
    gaussian_mean,
    mean_hessian,
    second_order_noise,
)
from bsde_torch.ridge.gradient_fits import GradientFitter
from bsde_torch.ridge.regressor import Ridge
from bsde_torch.ridge.shape import suits_formulas

_PROBES = (-3.5, -2.0, -0.7, 0.7, 2.0, 3.5)  # standard deviations, where events are looked for
_NEGLIGIBLE = 1e-4  # of the typical Y, for what an event changes at all of them
_FAR_CHANCE = 1 / 8  # with which a state that is not near is sampled all the same


class Formula(Antithetic):
    """`size` is the number of points in each stratum of a line."""

    name, sparse, paired, on_gradients = "formula", False, False, True
    serves_between_dates, fitter_type, functions_type = True, GradientFitter, RidgeFunctions

    @classmethod
    def points(cls, method: Method, steps: int) -> int:
        return 4 if method.effort.size <= 1 else 6

    @classmethod
    def own_regressor(cls, method: Method) -> Regressor:
        return Ridge(logs=method.forward.logs)

    @classmethod
    def lacks(
        cls, equation: Equation, scheme: Scheme, forward: ForwardStep, regressor: Regressor
    ) -> str | None:
        # A user's subclass may step in any way.
        own = isinstance(forward, GaussianStep) and type(forward).__module__.startswith(
            "bsde_torch."
        )
        needs = {
            "forward=euler, whose step is Gaussian": own,
            "regressor=mlp with no width": type(regressor) is MLP and regressor.width is None,
            "a scheme with `differentiable = True`": scheme.differentiable,
            "b, σ and f that are continuous in x": not equation.traits.discontinuous_coefficients,
        }
        return next((need for need, met in needs.items() if not met), None)

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        return not equation.traits.discontinuous and suits_formulas(equation)

    @classmethod
    def check(cls, equation: Equation) -> None:
        require_state_gradients(equation)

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

    @property
    def _state(self) -> State:
        fit = self._following.stand_in
        assert isinstance(fit, Fitted)
        return fit.state

    @property
    def _fitted_next(self) -> bool:
        return self._following.stand_in is self._following

    def hessian(self) -> Tensor:
        """E_k[∇²C], of shape (paths, d, d)."""
        return mean_hessian(self._state, self.law.mean, self.law.sigma, self.h)

    def blurred_units(self) -> Tensor:
        """The activations at x of the units that best stand for the next fit's after this step."""
        return blurred_activations(self._state, self.law.mean, self.law.sigma, self.h)

    @property
    def _has_bounds(self) -> bool:
        return "bounds" in self._state and not self.equation.has_dear_steps

    @torch.no_grad()
    def _cut_of_mean(self) -> tuple[Tensor, Tensor]:
        """What the next fit's bounds take off its mean, and their factor on Z."""
        mean, gradient = self._of_the_fit
        within, factor = truncated(self._state, self.law.mean, mean, gradient)
        return mean - within, factor

    @torch.no_grad()
    def _cut_of_successors(self) -> Tensor:
        v = self.law.chart.of(self.x_next).flatten(0, 1)
        y, gradient = gaussian_mean(self._state, v)
        return (y - truncated(self._state, v, y, gradient)[0]).view(-1, len(self.x))

    def strays(self) -> Tensor:
        if not self._has_bounds:
            return super().strays()
        cut, factor = self._cut_of_mean()
        return (cut != 0) | (factor < 1) | self._cut_of_successors().any(0)

    def truncated_z(self) -> Tensor:
        return self.z * self._cut_of_mean()[1][:, None] if self._has_bounds else self.z

    def truncated(self) -> Step:
        if not (self._has_bounds and self._fitted_next):
            return self
        twin = self.hedged(self.truncated_z())
        twin.y_next = self.y_next - self._cut_of_successors()
        twin.y_mean = self.y_mean - self._cut_of_mean()[0]
        return twin

    def mean(self, values: Tensor) -> Tensor:
        average = self._average(values)
        if values.ndim != 2:
            return average
        # Y_{k+1} is a control variate, since its own mean is known.
        sampled = self._average(self.y_next)
        spread, along = (self.y_next - sampled).detach(), (values - average).detach()
        if self._has_bounds:
            # All states share the slope, so one wild successor would put noise into every mean.
            low, high = self._state["bounds"][:2]
            tame = ((self.y_next.detach() - (low + high) / 2).abs() <= 1.5 * (high - low)).all(0)
            spread, along = (v.where(tame | ~tame.any(), 0.0) for v in (spread, along))
        slope = finite((spread * along).sum() / spread.square().sum())
        return average + slope * (self.y_mean - sampled)

    @cached_property
    def _of_the_fit(self) -> tuple[Tensor, Tensor]:
        """E_k[C] and E_k[∇C]."""
        return gaussian_mean(self._state, self.law.mean, self.law.sigma, self.h)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """E_k[Y_{k+1}] and Z_k."""
        fit, law = self._following.stand_in, self.law
        y, gradient = self._of_the_fit
        z = pull(law.sigma, gradient)  # by Gaussian integration by parts
        if not self._smooth_next:
            return self._with_events(y, z)
        if self._fitted_next:
            return y, z
        # Φ has no more than kinks, so the pair will do for what its fit misses.
        true, slope = self._next_with_gradient
        fitted, fitted_slope = fit.value_and_gradient(self.x_next.flatten(0, 1).detach())
        slope = slope - fitted_slope.view_as(slope)
        missed = attached(true - fitted.view_as(true), slope, self.x_next)
        slope = law.chart.gradient(slope, self.x_next.detach())
        return y + self._average(missed), z + pull(law.sigma, self._average(slope))

    def _settled(self, events: QuietStep, x_next: Tensor) -> tuple[Tensor, Tensor]:
        """Y_{k+1} and C, for steps that end at x_next (..., paths, d)."""
        passage, fit = events.to(x_next), self._following.stand_in
        y = self._following.values_with_slope(passage.x)
        same = self._fitted_next and passage.x is x_next
        return passage.settle(y).value, y if same else fit.values_with_slope(x_next)

    def _direction(self, z: Tensor, surface: Surface | None) -> Tensor:
        """Of the lines, with length 1: across any discontinuity or edge, and else along z."""
        sigma = self.law.sigma.detach()
        if surface:
            direction = pull(sigma, surface.normal_near(self.law.mean.detach()))
        else:  # where the fit is flat, any direction will do
            flat = pull(sigma, torch.ones_like(self.x))
            direction = self._events.away_from_edge(z.detach().where(z.any(1, keepdim=True), flat))
        return finite(direction / direction.norm(dim=1, keepdim=True))

    def _with_events(self, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        law, surface = self.law, surface_after(self._chain, self._place.k)
        direction, at_edge = self._direction(z, surface), self._events.depth < REACH
        draws = self._draws.expand(-1, len(y), -1)
        odds = self._odds(direction, draws, rms(y.where(~at_edge, 0.0)), at_edge)
        rows = odds.nonzero()[:, 0]
        if not len(rows):
            return y, z
        near, events, odds = law.rows(rows), self._events.rows(rows), odds[rows]
        lines, edged = Lines(near, self.h, direction[rows], draws[:, rows]), bool(at_edge.any())
        cuts = lines.cuts_at(surface) if surface else None
        cuts = lines.cut_at_edge(events.depth_after) if edged and not surface else cuts
        lines.sample(self._size * (crowding_of(self._chain, self._place.k) if edged else 1), cuts)
        value, control = self._settled(events, lines.states(lines.places))
        if edged:
            # No state was fitted beyond the edge, where C may be wild. Its Taylor terms stand in.
            v = law.chart.of(self.x)
            own, gradient = gaussian_mean(self._state, v)
            y, z = own.where(at_edge, y), pull(law.sigma, gradient).where(at_edge[:, None], z)
            bend = second_order_noise(
                self._state, v[rows], near.sigma, self.h, lines.aside, lines.stride, lines.places
            )
            control = (y[rows] + lines.linear(z[rows]) + bend).where(at_edge[rows], control)
        missed, weights = value - control, lines.weights * odds
        mean = (weights * missed).sum((0, 1))
        slope = lines.moment(weights * (missed - mean / odds)) / self.h
        return y.index_add(0, rows, mean), z.index_add(0, rows, slope)

    def _odds(self, direction: Tensor, draws: Tensor, size: float, at_edge: Tensor) -> Tensor:
        """One over the chance with which each state is sampled, or zero if it is not.

        A state that seems out of reach is sampled now and then, so that the mean is unbiased
        even if the events lie in another direction.
        """
        odds, rows = torch.ones_like(direction[:, 0]), (~at_edge).nonzero()[:, 0]
        own_draws = len(draws) == 1 and self._draws.shape[1] > 1
        if not (own_draws and len(rows) and self._fitted_next):
            return odds
        # Late digits of the draw, which are as good as independent of its size.
        chosen = (257 * normal_cdf(dot(draws[0], direction)[rows])).frac() < _FAR_CHANCE
        far = chosen.to(odds) / _FAR_CHANCE
        if not self._events.acts_inside:
            return odds.index_copy(0, rows, far)
        with torch.no_grad():
            law = self.law.rows(rows)
            stride = push(law.sigma, self.h**0.5 * direction[rows])
            ends = law.chart.back(law.mean + direction.new_tensor(_PROBES)[:, None, None] * stride)
            value, fitted = self._settled(self._events.rows(rows), ends)
        near = ~((value - fitted).abs() <= _NEGLIGIBLE * size).all(0)
        return odds.index_copy(0, rows, far.where(~near, 1.0))
