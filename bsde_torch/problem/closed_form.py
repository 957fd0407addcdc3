"""A model's `solution`, checked against its PDE. No solver takes a value from it."""

import warnings
from functools import partial

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, rms, value_and_gradient
from bsde_torch.core.errors import InputError, ModelWarning
from bsde_torch.problem.base import FBSDE, defines
from bsde_torch.problem.calls import call_checked
from bsde_torch.problem.equation import Equation, Guess
from bsde_torch.problem.gradients import require_gradient, typical_states
from bsde_torch.problem.manufactured import spatial_terms
from bsde_torch.problem.rows import check_rows

_WHEN = (0.1037, 0.5113, 0.8971)  # no round times, where a break is likely
_TOLERANCE = 2e-5  # leaves room for parameters that were rounded to float32
_MOST_NOISE = 1e-10  # relative; with more, a finite difference cannot meet that tolerance


class ClosedForm:
    """(t, x) ↦ (u, ∇u σ), from a `solution` that has been checked against the PDE."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation.in_double()
        self.model = self.equation.model

    def __call__(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        def after_events(x: Tensor) -> tuple[Tensor, Tensor]:
            y, gradient = self.guess(t)(x)
            return y, self.equation.z_from_gradient(t, x, gradient, y)

        return self.equation.settled(t, x, after_events)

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
        equation, horizon = self.equation, self.equation.horizon
        label, x = f"{equation.name}.solution", typical_states(equation, 61)
        call_checked(self.model, "solution", x.shape[:1], equation.time(horizon / 2), x)
        check_rows(self.model, "solution", equation.time(horizon / 2), x)
        if not self._is_noisy(horizon / 2, x):
            require_gradient(label, "x", lambda x: self.u(horizon / 2, x), x)
        coarse = x.dtype == torch.float32
        tolerance, dt = (1e-2, 1e-2 * horizon) if coarse else (_TOLERANCE, 1e-5 * horizon)
        states, x = x, self._running(horizon, x)
        at_end, terminal = self.u(horizon, x), equation.terminal(x)
        at_end = at_end.where(at_end.isfinite(), self.u(horizon * (1 - 1e-14), x))
        if len(x) and not rms(at_end - terminal) <= tolerance * rms(terminal) + 1e-12 * rms(
            self.u(0.0, x)
        ):
            raise InputError(
                f"{label} does not solve the PDE: at t = T it differs from `terminal` by "
                f"{rms(at_end - terminal):.2g}. Correct one of them, or remove `solution`."
            )
        for t in (share * horizon for share in _WHEN):
            if not len(x := self._running(t, states)) or self._is_noisy(t, x):
                continue
            own = equation.under(self.guess(t))
            u, z, generator = spatial_terms(
                partial(self.u, t), own.drift(t, x), own.diffusion(t, x), x
            )
            terms = [(self.u(t + dt, x) - self.u(t - dt, x)) / (2 * dt), generator]
            terms.append(equation.driver(t, x, u, z))
            # A quantile, since a second derivative may not exist at a few states.
            miss = float(finite(torch.stack(terms).sum(0)).abs().quantile(0.9))
            size = sum(rms(finite(term)) for term in terms)
            largest = max(rms(u), rms(finite(self.u(0.0, x))))  # u may round to zero later on
            if not miss <= tolerance * (size + 1e-3 * largest / horizon):
                raise InputError(
                    f"{label} does not solve the PDE: at t = {t:g}, (∂_t + L)u + f is {miss:.2g} "
                    f"for terms of size {size:.2g}. Correct it (the driver's z is ∇u σ, not ∇u), "
                    "or remove `solution`."
                )


def warn_of_wrong_solution(model: FBSDE, equation: Equation) -> None:
    """A `solution` that misses the PDE most often means a slip in the driver."""
    if defines(model, "solution"):
        try:
            ClosedForm(equation).check()
        except InputError as error:
            warnings.warn(str(error), ModelWarning, stacklevel=4)
