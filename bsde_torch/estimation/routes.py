"""The table of methods from which `estimate` takes the first that applies.

A route rests on guesses about the model, but it gives the right answer when they are wrong: its
steps read the model at the states that they visit, and its fits are corrected on fresh paths.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from bsde_torch import policy
from bsde_torch.backward.base import Method
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.core.random import Stream
from bsde_torch.correction.coverage import Sites
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import passes, require_terminal_gradient, typical_states
from bsde_torch.estimation.averaged import Averaged, AveragedUntilExit
from bsde_torch.estimation.linear_drift import linear_drift_of
from bsde_torch.estimation.steps import ExponentialEuler, LogEuler
from bsde_torch.expectations.quadrature import quadrature_axes
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import Euler, Exact, ForwardStep, default_step
from bsde_torch.regressors import MLP, Grid, Regressor
from bsde_torch.regressors.base import Effort
from bsde_torch.ridge.formula import Formula
from bsde_torch.ridge.shape import edge_rank, shape_of, suits_formulas
from bsde_torch.solver.solve import choose_method, part

# The first fits are rough, since fresh paths correct them. The search enlarges them as needed.
_FIRST_RIDGES, _FIRST_GRID = Effort(goal=2e-2), Effort(goal=0.0, size=0.25)
_RIDGE_STATES, _GRID_STATES, _SHARED_STATES = 2048, 512, 4096  # a grid takes only their range
_MOST_MIXED_DIM = 24  # for a step that multiplies each σ by a d × d matrix
_SHORT_STEPS, _PATHS = 32, 256  # to states that a fine level would visit


@dataclass(frozen=True)
class Request:
    """An equation, and the parts that the user has chosen."""

    equation: Equation
    forward: ForwardStep | None = None
    regressor: Regressor | None = None
    #: False once ridge fits have failed.
    ridges: bool = True
    #: The points at which u is wanted, if that is not x0 alone.
    sites: Sites | None = None

    @cached_property
    def family(self) -> Regressor:
        return part("regressor", self.regressor, Regressor, MLP)

    @property
    def has_default_family(self) -> bool:
        return type(self.family) is MLP and self.family.width is None

    @property
    def scheme(self) -> Averaged:
        """For the routes whose means have no noise that would matter inside f."""
        return AveragedUntilExit() if self.equation.events.absorbing else Averaged()

    @cached_property
    def axes(self) -> int:
        return quadrature_axes(self.equation, part("forward", self.forward, ForwardStep, Euler))

    @property
    def step_with_true_tails(self) -> ForwardStep | None:
        """One that is better than Euler's over long steps and far out in the noise, if any."""
        equation = self.equation
        if self.forward is not None:
            return None
        if equation.has_exact_step and not equation.traits.constant:
            return Exact()
        return LogEuler() if equation.traits.proportional else None

    @cached_property
    def step_in_x(self) -> ForwardStep:
        """One that follows a linear drift exactly, where steps are dear and that costs little."""
        equation = self.equation
        if not equation.has_dear_steps or equation.dim > _MOST_MIXED_DIM:
            return default_step(equation)
        drift, usual = linear_drift_of(equation), default_step(equation)
        if drift.describes(typical_states(equation)):
            return ExponentialEuler()
        # The probe's long steps may have left the domain, beyond which b is often clamped.
        chain = Chain(equation, usual, TimeGrid.even(equation.horizon / 2, _SHORT_STEPS))
        states = chain.last_leg(Stream(equation.x0, "linear drift"), _PATHS).x_next
        return ExponentialEuler() if drift.describes(states) else usual

    @cached_property
    def gaussian_step(self) -> ForwardStep:
        """In log x where X is lognormal, unless u bends in fewer directions of x itself."""
        equation = self.equation
        if self.forward is not None:
            return part("forward", self.forward, ForwardStep, Euler)
        if not equation.traits.proportional:
            return self.step_in_x
        try:
            in_logs, in_x = (
                shape_of(equation, logs).rank + edge_rank(equation, logs) for logs in (True, False)
            )
        except RuntimeError:  # the model refuses autograd
            return default_step(equation)
        # The dates of events allow long steps, which only an exact step can take.
        return LogEuler() if in_logs < in_x + bool(equation.events) else self.step_in_x

    @cached_property
    def suits_ridges(self) -> bool:
        equation, step = self.equation, self.gaussian_step
        if not self.ridges or Formula.lacks(equation, Averaged(), step, self.family):
            return False
        if equation.traits.terminal_is_discontinuous and equation.feeds_back:
            return False  # X would follow the gradient of Φ, which misses its discontinuity
        # A watched barrier needs many dates, so that a poor fit that is quick is the better.
        return suits_formulas(equation, step.logs, any_shape=equation.events.absorbing)

    @property
    def is_rough(self) -> bool:
        """Whether Y may have kinks or discontinuities at some dates, where Gauss's rule fails."""
        equation = self.equation
        return equation.has_dear_steps or equation.traits.discontinuous == ("terminal",)


def _grid(request: Request) -> Method:
    forward = request.forward or request.step_with_true_tails or request.step_in_x
    method = choose_method(request.equation, request.scheme, forward, Grid(), "cloud", _GRID_STATES)
    return replace(method, effort=_FIRST_GRID)


def _ridges(request: Request) -> Method:
    equation, step = request.equation, request.gaussian_step
    # Events and jumps each give a state many successors, and the dates are many.
    paths = _RIDGE_STATES // 2 ** (bool(equation.events) + bool(equation.jumps))
    paths = max(paths, 16 * equation.dim)
    method = choose_method(equation, request.scheme, step, targets="formula", paths=paths)
    return replace(method, effort=_FIRST_RIDGES)


def _lattice(request: Request) -> Method:
    equation, forward = request.equation, request.forward or request.step_with_true_tails
    paths = _SHARED_STATES if equation.events.continuous else None  # many dates share the training
    return choose_method(equation, None, forward, request.regressor, "cloud", paths)


def _network(targets: str) -> Callable[[Request], Method]:
    def method(request: Request) -> Method:
        equation, forward = request.equation, request.forward
        # Where successors are sampled, an exact step saves the Euler step's bias and its noise.
        sampled = min(equation.dim, equation.noise_dim) > policy.MOST_QUADRATURE_AXES
        if sampled and isinstance(request.step_with_true_tails, Exact):
            forward = Exact()
        return choose_method(equation, None, forward, request.regressor, targets)

    return method


def _has_own_step_to_exercise_dates(request: Request) -> bool:
    events, own = request.equation.events, isinstance(request.step_with_true_tails, Exact)
    return events.optional and not events.continuous and own


def _suits_quadrature(request: Request) -> bool:
    equation = request.equation
    # At a discontinuity it takes hundreds of nodes an axis.
    most = 1 if equation.traits.discontinuous else policy.MOST_QUADRATURE_AXES
    return equation.dim <= LOW_DIM and request.axes <= most


class Route(NamedTuple):
    how: str
    why: str
    applies: Callable[[Request], bool]
    method: Callable[[Request], Method]


ROUTES = (
    Route(
        "interpolation on a grid",
        "d is small and there are events, jumps or a discontinuous Φ",
        lambda r: (
            r.equation.dim <= (1 if r.ridges else 2)
            and r.is_rough
            and r.has_default_family
            and not r.equation.feeds_back
        ),
        _grid,
    ),
    Route(
        "regression with a randomised lattice rule",
        "the model's exact step reaches from one exercise date to the next",
        _has_own_step_to_exercise_dates,
        _lattice,
    ),
    Route(
        "ridge functions with means in closed form",
        "a barrier that is always watched needs many dates, and these are quick to fit",
        lambda r: r.equation.events.absorbing and r.suits_ridges,
        _ridges,
    ),
    Route(
        "ridge functions with means in closed form",
        "u seems to depend on few directions of x",
        lambda r: r.suits_ridges,
        _ridges,
    ),
    Route(
        "regression with a randomised lattice rule",
        "there are events and ridge functions do not suit",
        lambda r: bool(r.equation.events),
        _lattice,
    ),
    Route(
        "regression with Gauss–Hermite quadrature",
        "the noise has few dimensions and ridge functions do not suit",
        _suits_quadrature,
        _network("quadrature"),
    ),
    Route(
        "regression with Gauss–Hermite quadrature",
        "the regressor interpolates or Φ has no gradient",
        lambda r: r.family.interpolates or not passes(require_terminal_gradient, r.equation),
        _network("quadrature"),
    ),
    Route(
        "regression with antithetic pairs",
        "the noise has many dimensions and ridge functions do not suit",
        lambda r: True,
        _network("antithetic"),
    ),
)


def route_for(request: Request) -> Route:
    return next(route for route in ROUTES if route.applies(request))
