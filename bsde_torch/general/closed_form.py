"""A general model's `solution`, with the mean field that it gives, checked against its PDE."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from bsde_torch.checks.calls import call_checked
from bsde_torch.checks.closed_form import TIME_STEP, TOLERANCE, WHEN, ClosedForm
from bsde_torch.checks.rows import check_rows
from bsde_torch.core.calculus import finite, require_gradient, rms
from bsde_torch.core.errors import Diverged, InputError
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.equation.gradients import typical_states
from bsde_torch.forward.dates import TimeGrid, spaced
from bsde_torch.forward.steps import default_step
from bsde_torch.general.frozen import Guided, Means, follow_particles
from bsde_torch.general.system import System, hessian_of, with_gradient
from bsde_torch.problem.manufactured import spatial_terms
from bsde_torch.regressors.base import spread

# Steps and particles for the mean field, on which Richardson's extrapolation then improves.
_ROUGH, _ACCURATE = (16, 1024), (64, 16384)
_WITH_A_MEAN = 0.1  # the PDE holds only as well as the rough means do


class Truth(ClosedForm):
    def __new__(cls, *_: Any) -> "Truth":
        return object.__new__(cls)

    def __init__(self, equation: Equation) -> None:
        self.equation = equation.in_double()
        self.system, self._memo = System.of(self.equation), equation.memo.setdefault(Truth, {})

    def u(self, t: float, x: Tensor) -> Tensor:
        return self.system.model.solution(self.equation.time(t), x).reshape(len(x), -1)

    def guess(self, t: float) -> Guess:
        # A formula may well divide by T − t.
        return partial(with_gradient, partial(self.u, min(t, self.equation.horizon * (1 - 1e-14))))

    def chain(self, grid: TimeGrid, means: Means) -> Guided:
        return Guided(self.equation, default_step(self.equation), grid, self.guess, means, True)

    def values(self, t: float, x: Tensor, means: Means | None = None) -> tuple[Tensor, Tensor]:
        if means is None and "mean" in self.system.names["diffusion"]:
            means = self.means()[0]
        mean = means.at(t) if means else x[0, :0]
        return self.system.local(t, x, self.guess(t), mean)[:2]

    def __call__(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        y, z = map(self.system.shaped, self.values(t, x))
        return y, z

    def means(self, effort: tuple[int, int] = _ACCURATE) -> tuple[Means, Tensor]:
        """The mean field that Euler's particles give as h → 0, and its standard error."""
        equation, system, (steps, paths) = self.equation, self.system, effort
        steps = max(steps, 2 * len(equation.breaks), 2 * round(equation.traits.stiffness))
        coarse = spaced(equation.horizon, steps, "even", equation.breaks)
        if not system.has_mean:
            return Means.first(system, coarse.dates), equation.x0[:0]
        if effort not in self._memo:
            found, paths = [], min(paths, max(1024, 2**19 // (system.size * equation.sigma_size)))
            for grid in (coarse, coarse.refined(2)):
                means = Means.first(system, grid.dates)
                stream = Stream(equation.x0, "true means", grid.steps)
                stderr = follow_particles(self.chain(grid, means), paths, stream).stderr
                found.append(
                    (
                        means.on(coarse.dates).values,
                        Means(grid.dates, stderr).on(coarse.dates).values,
                    )
                )
            (one, one_error), (other, other_error) = found
            self._memo[effort] = (
                Means(coarse.dates, 2 * other - one),
                one_error.hypot(2 * other_error),
            )
        return self._memo[effort]

    def check(self) -> None:
        equation, system, horizon = self.equation, self.system, self.equation.horizon
        label, x, middle = f"{equation.name}.solution", typical_states(equation, 31), horizon / 2
        shape = (len(x),) if system.is_scalar else (len(x), system.size)
        call_checked(system.model, "solution", shape, equation.time(middle), x)
        check_rows(system.model, "solution", equation.time(middle), x)
        # The PDE's linear part is checked on one mixture of the components, for 1/m of the work.
        weights = (1 + Stream(x, "mixture").uniform(system.size)) / spread(self.u(middle, x))
        require_gradient(label, "x", lambda x: self.u(middle, x) @ weights, x)
        tolerance = _WITH_A_MEAN if system.reads_mean else 5 * TOLERANCE[x.dtype]
        try:
            means = self.means(_ROUGH)[0]
            terminal = system.terminal(x, means.values[-1]) @ weights
            found = [(horizon, [self.guess(horizon)(x)[0] @ weights, -terminal])]
            found += [(s * horizon, self._terms(s * horizon, x, means, weights)) for s in WHEN]
        except Diverged as error:
            raise InputError(f"{label} does not solve the PDE: {error}") from error
        least = 1e-3 * rms(self.u(middle, x) @ weights) / horizon
        for t, terms in found:
            miss = float(finite(torch.stack(terms).sum(0)).abs().quantile(0.9))
            if not miss <= tolerance * (size := sum(rms(finite(term)) for term in terms) + least):
                what = "it differs from `terminal`" if t == horizon else f"{self._left} is not 0"
                raise InputError(
                    f"{label} does not solve the PDE: at t = {t:g}, {what} by {miss / size:.2g} of "
                    f"its terms. Correct it ({self._slip}), or remove `solution`."
                )

    def _terms(self, t: float, x: Tensor, means: Means, weights: Tensor) -> list[Any]:
        system, mean, u = self.system, means.at(t), partial(self.u, t)
        local = system.local(t, x, self.guess(t), mean)
        dt = TIME_STEP[x.dtype] * self.equation.horizon
        drift = system.drift(t, x, local, mean)
        hessian = hessian_of(u, x) if system.reads_hessian else None
        return [
            (self.u(t + dt, x) - self.u(t - dt, x)) @ weights / (2 * dt),
            spatial_terms(lambda x: u(x) @ weights, drift, local.sigma, x)[2],
            system.driver(t, x, local.y, local.z, hessian, mean) @ weights,
        ]
