"""A model's `solution`, checked against its PDE. No solver takes a value from it."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from bsde_torch.checks.calls import call_checked
from bsde_torch.checks.rows import check_rows
from bsde_torch.core.calculus import finite, rms, value_and_gradient
from bsde_torch.core.errors import InputError, ModelWarning
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.equation.gradients import require_gradient, typical_states
from bsde_torch.problem.base import FBSDE, defines
from bsde_torch.problem.manufactured import spatial_terms

WHEN = (0.1037, 0.5113, 0.8971)  # no round times, where a break is likely
# Relative. That of float64 leaves room for parameters that were rounded to float32.
TOLERANCE = {torch.float64: 2e-5, torch.float32: 1e-2}
TIME_STEP = {torch.float64: 1e-5, torch.float32: 1e-2}  # of T, near the cube root of the rounding
_MOST_NOISE = 1e-10  # relative; with more, a finite difference cannot meet that tolerance


class ClosedForm:
    """(t, x) ↦ (u, ∇u σ), from a `solution` that has been checked against the PDE."""

    #: The left side of the PDE, and the likeliest slip in it.
    _left, _slip = "(∂_t + L)u + f", "the driver's z is ∇u σ, not ∇u"

    def __new__(cls, equation: Equation | None = None) -> "ClosedForm":
        own = equation and (equation.closed_form_type or equation.jumps.closed_form_type)
        return super().__new__(own or cls)

    def __init__(self, equation: Equation) -> None:
        self.equation = equation.in_double()
        self.model = self.equation.model

    def __call__(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        def after_events(x: Tensor) -> tuple[Tensor, Tensor]:
            y, gradient = self.guess(t)(x)
            return y, self.equation.z_from_gradient(t, x, gradient, y)

        return self.equation.settled(t, x, after_events)

    def settled_jump_term(self, t: float, x: Tensor, points: int, key: int = 0) -> Tensor:
        return torch.zeros_like(x[:, 0])

    def guess(self, t: float) -> Guess:
        def at_t(x: Tensor) -> tuple[Tensor, Tensor]:
            y, gradient = value_and_gradient(partial(self.u, t), x)
            return y, finite(gradient)

        at_horizon = t >= self.equation.horizon * (1 - 1e-12)
        return self.equation.terminal_guess if at_horizon else at_t

    def _running(self, t: float, x: Tensor) -> Tensor:
        """The states at which the PDE is to hold: not those that have stopped."""
        u = self.u(min(t, self.equation.horizon * (1 - 1e-14)), x)
        passage, running = self.equation.events.at(t, x), torch.ones_like(u, dtype=torch.bool)
        for way in (-1, 1):  # where a party stops, u is what that pays, to rounding
            running &= passage.settle(u + way * 1e-4 * u.abs()).keep > 0
        return x[running & (passage.x == x).all(1)]

    def u(self, t: float, x: Tensor) -> Tensor:
        value = self.model.solution(self.equation.time(t), x)
        return torch.as_tensor(value, dtype=x.dtype, device=x.device).expand(len(x))

    def _is_noisy(self, t: float, x: Tensor) -> bool:
        """Whether u has lost many of its digits, as a normal law does far out in its left tail."""
        if x.dtype != torch.float64:
            return False
        near = torch.stack([self.u(t, x + 3e-5 * i * x.std(0, correction=0)) for i in range(5)])
        noise = rms(near.diff(n=4, dim=0)) / 70**0.5  # a fourth difference leaves little else
        return noise > _MOST_NOISE * rms(near)

    def check(self) -> None:
        equation, middle = self.equation, self.equation.horizon / 2
        label, x = f"{equation.name}.solution", typical_states(equation, 61)
        call_checked(self.model, "solution", x.shape[:1], equation.time(middle), x)
        check_rows(self.model, "solution", equation.time(middle), x)
        if not self._is_noisy(middle, x):
            require_gradient(label, "x", partial(self.u, middle), x)
        self._check_terminal(label, self._running(equation.horizon, x))
        for t in (share * equation.horizon for share in WHEN):
            if len(running := self._running(t, x)) and not self._is_noisy(t, running):
                self._check_pde(label, t, running)

    def _check_terminal(self, label: str, x: Tensor) -> None:
        horizon, terminal = self.equation.horizon, self.equation.terminal(x)
        at_end = self.u(horizon, x)
        at_end = at_end.where(at_end.isfinite(), self.u(horizon * (1 - 1e-14), x))
        miss = rms(at_end - terminal)
        if len(x) and not miss <= TOLERANCE[x.dtype] * rms(terminal) + 1e-12 * rms(self.u(0.0, x)):
            raise InputError(
                f"{label} does not solve the PDE: at t = T it differs from `terminal` by "
                f"{miss:.2g}. Correct one of them, or remove `solution`."
            )

    def _check_pde(self, label: str, t: float, x: Tensor) -> None:
        own, horizon = self.equation.under(self.guess(t)), self.equation.horizon
        u, z, generator = spatial_terms(partial(self.u, t), own.drift(t, x), own.diffusion(t, x), x)
        dt = TIME_STEP[x.dtype] * horizon
        terms = [(self.u(t + dt, x) - self.u(t - dt, x)) / (2 * dt), generator]
        largest = max(rms(u), rms(finite(self.u(0.0, x))))  # u may round to zero later on
        for others, error in self._other_terms(t, x, u, z):
            misses = finite(torch.stack(terms + others).sum(0)).abs() - error
            # A quantile, since a second derivative may not exist at a few states.
            miss = float(misses.quantile(0.9))
            size = sum(rms(finite(term)) for term in terms + others)
            if miss <= TOLERANCE[x.dtype] * (size + 1e-3 * largest / horizon):
                return
        raise InputError(
            f"{label} does not solve the PDE: at t = {t:g}, {self._left} is {miss:.2g} for terms "
            f"of size {size:.2g}. Correct it ({self._slip}), or remove `solution`."
        )

    def _other_terms(
        self, t: float, x: Tensor, u: Tensor, z: Tensor
    ) -> Iterator[tuple[list[Tensor], Tensor | float]]:
        """The rest of the PDE, with a bound on the error of its sum. Later ones are better."""
        yield [self.equation.driver(t, x, u, z)], 0.0


def warn_of_wrong_solution(model: FBSDE, equation: Equation) -> None:
    """A `solution` that misses the PDE most often means a slip in the driver."""
    if defines(model, "solution"):
        try:
            ClosedForm(equation).check()
        except InputError as error:
            warnings.warn(str(error), ModelWarning, stacklevel=4)
