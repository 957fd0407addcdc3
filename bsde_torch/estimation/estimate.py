"""`estimate`: choose levels, fit size and paths until the interval meets the tolerance."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from bsde_torch.core.calculus import autograd_on
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import Diverged, InputError, real_number
from bsde_torch.core.limits import machine_memory
from bsde_torch.core.threads import side_by_side
from bsde_torch.estimation.interval import Interval, terminal_law
from bsde_torch.estimation.sampler import Sampler
from bsde_torch.forward.steps import Euler, Exact, ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.problem.closed_form import warn_of_wrong_solution
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.gradients import require_driver_gradient
from bsde_torch.problem.probe import prepare
from bsde_torch.regressors.base import Regressor
from bsde_torch.schemes.base import Method
from bsde_torch.schemes.targets import MOST_AUTO_AXES
from bsde_torch.solver.solution import Solution
from bsde_torch.solver.solve import check_level, choose_method, fit, memory_needed

_MOST_STEPS = 4096
_FEW_PATHS, _MOST_PATHS = 2048, 2**19
_PARTS = {"sampling": "sampling", "extrapolation": "the extrapolation in N", "fit": "the fit"}


@dataclass(frozen=True)
class Estimate:
    """Y_0 with a 95% interval. Where no interval can be trusted, it is the whole line."""

    y0: float
    low: float
    high: float
    converged: bool
    #: Why the tolerance was not reached; empty if it was.
    reason: str
    #: The shares of the half-width: "sampling", "extrapolation" and "fit".
    parts: dict[str, float]
    z0: Tensor = field(repr=False)
    z0_stderr: Tensor = field(repr=False)
    #: The fit on the finest level; None if time ran out before the first one.
    solution: Solution | None = field(repr=False)
    steps: tuple[int, ...] = ()
    paths: int = 0
    seconds: float = 0.0

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


@own_numerics()
def estimate(
    model: FBSDE,
    rtol: float = 1e-3,
    atol: float = 0.0,
    *,
    max_seconds: float = 600.0,
    seed: int = 0,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: Callable[[Estimate], None] | None = None,
) -> Estimate:
    """Y_0 of the continuous equation, to a half-width of atol + rtol·|Y_0|.

    If `max_seconds` run out first, the best estimate so far comes back with `converged` false
    and the reason. `progress` is called with each intermediate estimate.
    """
    equation = prepare(model, device, dtype)
    warn_of_wrong_solution(model, equation)
    method = choose_method(equation, forward=forward or best_forward(equation), regressor=regressor)
    return Search(method, rtol, atol, max_seconds, seed).run(progress)


def best_forward(equation: Equation) -> ForwardStep:
    """Where paths are sampled, an exact step saves the Euler step's bias and its noise."""
    sampled = min(equation.dim, equation.noise_dim) > MOST_AUTO_AXES
    return (
        Exact() if sampled and equation.has_exact_step and not equation.traits.constant else Euler()
    )


class _TimeUp(Exception):
    pass


class Search:
    """Rounds of four levels. Only the deadline depends on the clock, so a seed repeats."""

    @autograd_on()
    def __init__(
        self, method: Method, rtol: float, atol: float, max_seconds: float, seed: int
    ) -> None:
        self.rtol = real_number("rtol", rtol, at_least=0)
        self.atol = real_number("atol", atol, at_least=0)
        if self.rtol == self.atol == 0:
            raise InputError(
                "rtol and atol are both 0; give at least one of them a positive value."
            )
        self.max_seconds = max_seconds
        if max_seconds != math.inf:
            real_number("max_seconds", max_seconds, above=0)
        check_level(method, 16, seed)
        require_driver_gradient(method.equation)
        law = terminal_law(method, 4)
        # Start small and coarse if the tolerance is not far below the spread of Φ.
        easy = law.spread < 200 * (self.atol + self.rtol * abs(law.mean))
        self.first_paths = _FEW_PATHS if easy and method.targets != "quadrature" else method.paths
        self.method, self.seed = replace(method, tilt=True, paths=self.first_paths), seed
        self.coarsest = 1 if easy else 2
        self.solutions: dict[int, Solution] = {}
        self.started = time.monotonic()
        self.progress: Callable[[Estimate], None] | None = None
        self.earlier: Estimate | None = None
        self.latest = self._unbounded(law.mean, None, "")
        self.obstacle = "the first fits were not finished"

    @own_numerics()
    def run(self, progress: Callable[[Estimate], None] | None = None) -> Estimate:
        self.progress, self.started = progress, time.monotonic()
        try:
            while self._round():
                self.earlier = self.best()
        except _TimeUp:
            return self.stopped(f"Time ran out after {self.max_seconds:g} s")
        return self.latest if self.latest.converged else self.stopped("No finer fit is allowed")

    def best(self) -> Estimate:
        """The latest estimate, or an earlier one that is narrower and does not contradict it."""
        earlier, latest = self.earlier, self.latest
        if earlier is None or earlier.half_width >= latest.half_width:
            return latest
        return earlier if earlier.low <= latest.high and latest.low <= earlier.high else latest

    def stopped(self, why: str) -> Estimate:
        best = self.best()
        reason = f"{why}: {best.reason or self.obstacle}."
        if self.atol == 0 and best.low <= 0 <= best.high and math.isfinite(best.half_width):
            reason += " The interval contains 0, which rtol alone cannot meet; set atol."
        return replace(best, reason=reason, seconds=time.monotonic() - self.started)

    def _check_clock(self, _: float = 0.0) -> None:
        if time.monotonic() - self.started > self.max_seconds:
            raise _TimeUp

    def _unbounded(self, y0: float, solution: Solution | None, reason: str) -> Estimate:
        equation = self.method.equation
        z0 = equation.x0.new_zeros(equation.noise_dim) if solution is None else solution.z0
        parts = dict.fromkeys(_PARTS, math.inf)
        steps = () if solution is None else (solution.steps,)
        return Estimate(
            y0, -math.inf, math.inf, False, reason, parts, z0, z0 + math.inf, solution, steps
        )

    def _publish(self, result: Estimate) -> None:
        self.latest = replace(result, seconds=time.monotonic() - self.started)
        if self.progress is not None:
            self.progress(self.latest)

    def _distrust(self, reason: str) -> None:
        self.obstacle = reason
        self._publish(self._unbounded(self.latest.y0, self.latest.solution, reason))

    def _finer_levels(self) -> bool:
        self.solutions.pop(self.coarsest, None)
        self.coarsest *= 2
        return 8 * self.coarsest <= _MOST_STEPS

    def _can_grow_fit(self) -> bool:
        larger = replace(self.method, paths=4 * self.method.paths)
        affordable = memory_needed(larger, 8 * self.coarsest) < min(3e9, machine_memory() / 2)
        return affordable and larger.paths <= _MOST_PATHS

    def _larger_fit(self) -> bool:
        self.method = replace(self.method, paths=4 * self.method.paths)
        self.solutions.clear()
        return True

    def _fit(self, steps: int) -> None:
        solution = self.solutions[steps] = fit(self.method, steps, self.seed, self._check_clock)
        if math.isinf(self.latest.half_width) and steps > max(self.latest.steps, default=0):
            self.latest = self._unbounded(solution.y0, solution, self.latest.reason)

    def _round(self) -> bool:
        """Work on four levels for as long as that can succeed. True if another round is due."""
        ladder = tuple(self.coarsest * factor for factor in (1, 2, 4, 8))
        missing = [steps for steps in reversed(ladder) if steps not in self.solutions]
        try:
            side_by_side(self._fit, missing, self.method.equation.x0)
        except Diverged as error:
            self._distrust(str(error).removesuffix("; raise steps.").replace("The", "the", 1))
            return self._finer_levels()
        law = terminal_law(self.method, ladder[-1])
        if not law.last_step_share <= 0.5:
            self._distrust(f"N={ladder[-1]} is too coarse: Φ changes mostly within the last step")
            return self._finer_levels()
        finest = self.solutions[ladder[-1]]
        sampler = Sampler(
            [self.solutions[steps] for steps in ladder], law, self.seed, self._check_clock
        )
        while True:
            flaw = sampler.flaw()
            if flaw is not None:
                self.latest = self._unbounded(finest.y0, finest, flaw.reason)
                self._distrust(flaw.reason)
                if sampler.try_more_paths(flaw):
                    continue
                if (
                    flaw.blames_fit
                    and self.method.paths == self.first_paths
                    and self._can_grow_fit()
                ):
                    return self._larger_fit()
                return self._finer_levels()
            found = sampler.interval()
            tolerance = self.atol + self.rtol * abs(found.y0)
            self._publish(self._bounded(found, sampler, finest, found.half_width <= tolerance))
            if self.latest.converged:
                return False
            # A tolerance that may still grow with |Y_0| must not send the search to finer fits.
            reach = tolerance + self.rtol * found.half_width
            if found.extrapolation.floor + found.fit.floor > 0.6 * reach:
                if found.extrapolation.floor > found.fit.floor:
                    return self._finer_levels()
                return self._larger_fit() if self._can_grow_fit() else self._finer_levels()
            if sampler.cheaper_to_refine(found, reach):
                return self._finer_levels()
            if sampler.cheaper_to_refit(found, reach) and self._can_grow_fit():
                return self._larger_fit()
            sampler.narrow(found, tolerance)

    def _bounded(self, found: Interval, sampler: Sampler, finest: Solution, done: bool) -> Estimate:
        parts = {name: getattr(found, name).total for name in _PARTS}
        largest = max(parts, key=lambda name: parts[name])
        reason = f"the half-width is {found.half_width:.2g}, mostly from {_PARTS[largest]}"
        z0, z0_stderr = (finest.z0.new_tensor(value) for value in sampler.z0())
        return Estimate(
            found.y0, found.y0 - found.half_width, found.y0 + found.half_width, done,
            "" if done else reason, parts, z0, z0_stderr, finest, sampler.ladder, sampler.paths,
        )  # fmt: skip
