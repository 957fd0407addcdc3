"""`estimate` for a plain system: an interval for each component, from corrected levels."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch import policy
from bsde_torch.core.deadline import TimeUp, deadline
from bsde_torch.core.devices import own_numerics, to_numpy
from bsde_torch.core.errors import Diverged, Mismatch
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import even_sizes, side_by_side
from bsde_torch.correction.of_systems import Walk
from bsde_torch.correction.resolving import resolving_grid
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import require_driver_gradient
from bsde_torch.estimation.expansions import Contrast, Smooth, Weights
from bsde_torch.estimation.interval import quantile
from bsde_torch.estimation.levels import FLOOR_SHARE, checked_settings, reason_of
from bsde_torch.estimation.pilot import effective_size
from bsde_torch.estimation.plan import doubled_to
from bsde_torch.estimation.result import PARTS, Estimate
from bsde_torch.estimation.search import Search
from bsde_torch.general.functions import rows_at_once
from bsde_torch.general.system import System
from bsde_torch.regressors.base import Effort
from bsde_torch.regressors.mlp import MLP
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import choose_method, fit

_FEWEST_STEPS, _MOST_STEPS = 2, 2048  # of the coarsest level, and of the finest
_FIRST_PATHS, _REMAINDER_PATHS, _MOST_GROWTH = 1024, 256, 4
_FIRST_EFFORT, _FIRST_STATES = Effort(goal=2e-2), 2048
_MOST_EFFORT, _MOST_FIT_PATHS = 3.0, 2**15
_LEAST_EFFECTIVE_SIZE, _STRETCH = 200, 4.0
_TIME_SHARE = 0.1  # of the tolerance, for what the grid leaves unresolved in time
_WEIGHTS = 2.0  # stands for the growth of the remainder's terms on their way to time 0
_METHOD = "ridge fits of each component on four levels, corrected by their residuals"


def search_for(equation: Equation, *settings: Any) -> "Search | SystemSearch":
    return (SystemSearch if equation.method_type else Search)(equation, *settings)


class SystemSearch:
    @own_numerics()
    def __init__(self, equation: Equation, forward: Any, regressor: Any, *settings: Any) -> None:
        self.rtol, self.atol, self.max_seconds, self.seed = checked_settings(*settings)
        self.system = system = System.of(equation)
        if system.feeds_back or system.reads_hessian or equation.traits.discontinuous:
            cause = f"{equation.kind}{' and a discontinuity' * bool(equation.traits.discontinuous)}"
            raise Mismatch(
                f"estimate has no interval that is known to hold for an equation with {cause}; it "
                "takes a continuous system with no coupling, Hessian or mean field. Use "
                "`convergence` to see how Y_0 moves with N."
            )
        if regressor is not None and not (type(regressor) is MLP and regressor.width is None):
            raise Mismatch("estimate fits a system by ridge functions; leave out regressor.")
        require_driver_gradient(equation)
        scale = equation.traits.timeline.scale
        self.time = resolving_grid(equation, _TIME_SHARE * (self.atol + self.rtol * scale))
        method = choose_method(equation, forward=forward, targets="formula", paths=_FIRST_STATES)
        self.method = replace(method, base=self.time.grid, effort=_FIRST_EFFORT)
        least = max(_FEWEST_STEPS, policy.stable_steps(equation) / 2)
        self.coarsest = doubled_to(self.time.grid.steps, least)
        self.solutions = dict[int, Solution]()
        self._holds_zero = False
        self.latest = self._unbounded("the first fits were not finished")

    @property
    def ladder(self) -> tuple[int, ...]:
        return tuple(self.coarsest * 2**level for level in range(4))

    def best(self) -> Estimate:
        return self.latest

    @own_numerics()
    def run(
        self, progress: Callable[[Estimate], None] | None = None, started: float | None = None
    ) -> Estimate:
        self.progress = progress
        self.started = started or time.monotonic()
        why = "No finer fit is allowed"
        try:
            with deadline(self.started + self.max_seconds):
                while not self.latest.converged and self.ladder[-1] <= _MOST_STEPS:
                    self._round()
        except TimeUp:
            why = f"Time ran out after {self.max_seconds:g} s"
        found, reason = self.latest, f"{why}: {self.latest.reason}."
        if self.atol == 0 and self._holds_zero:
            reason += " An interval contains 0, which rtol alone cannot meet; set atol."
        return replace(
            found, reason="" if found.converged else reason, seconds=time.monotonic() - self.started
        )

    def _shaped(self, values: np.ndarray) -> Any:
        return float(values[0]) if self.system.is_scalar else torch.tensor(values, device="cpu")

    def _unbounded(self, reason: str) -> Estimate:
        equation, finest = self.method.equation, self.solutions.get(max(self.solutions, default=0))
        y0 = np.full(self.system.size, math.nan)
        z0 = equation.x0.new_zeros(self.system.size, equation.noise_dim)
        if finest is not None:
            level: Any = functions_of(finest)
            y0, z0 = to_numpy(level.components), level.result.z0
        found = Estimate.unbounded(self._shaped(y0), self.system.shaped(z0, 0), finest, reason)
        whole = np.full_like(y0, math.inf)
        return replace(found, low=self._shaped(-whole), high=self._shaped(whole), method=_METHOD)

    def _publish(self, found: Estimate) -> None:
        self.latest = replace(found, seconds=time.monotonic() - self.started)
        if self.progress is not None:
            with deadline(math.inf):
                self.progress(self.latest)

    def _round(self) -> None:
        """Sample these levels for as long as that can succeed, and choose the next ones."""
        try:
            for steps in (steps for steps in self.ladder[::-1] if steps not in self.solutions):
                self.solutions[steps] = fit(self.method, steps, self.seed)
                shared = functions_of(self.solutions[steps]).fits[steps]
                self.method = replace(self.method, terminal_fit=shared)
        except Diverged as error:
            self._publish(self._unbounded(reason_of(error)))
            self.coarsest *= 2
            return
        samples = _Samples(
            [functions_of(self.solutions[n]) for n in self.ladder],
            self.seed,
            self.ladder,
            self.method.paths,
        )
        samples.draw(_FIRST_PATHS)
        while not self.latest.converged:
            if not samples.are_finite():
                self._publish(
                    self._unbounded(
                        f"the residuals of the fits with N={self.ladder} are not finite"
                    )
                )
                self.coarsest *= 2
                return
            if rare := samples.rare_component():
                self._publish(self._unbounded(rare))
                samples.draw(samples.paths)
                continue
            y0, parts, floors = self._interval(samples)
            width, tolerance = sum(parts.values()), self.atol + self.rtol * np.abs(y0)
            self._publish(self._bounded(y0, parts, tolerance, samples))
            reach = tolerance + self.rtol * width
            stuck = (width > tolerance) & (sum(floors.values()) > FLOOR_SHARE * reach)
            if stuck.any():
                worst = np.argmax(stuck * sum(floors.values()) / reach)
                of_fit = floors["fit"][worst] > floors["extrapolation"][worst]
                if not (of_fit and self._larger_fits()):
                    self.coarsest *= 2
                return
            if not self.latest.converged:
                room = np.maximum(reach - sum(floors.values()), 1e-300)
                growth = (
                    float(
                        np.clip(
                            ((width - sum(floors.values())) / room).max(), 1.3, _MOST_GROWTH**0.5
                        )
                    )
                    ** 2
                )
                samples.draw(math.ceil(samples.paths * (growth - 1)))

    def _larger_fits(self) -> bool:
        method = self.method
        if method.paths >= _MOST_FIT_PATHS:
            return False
        effort = method.effort._replace(
            size=min(1.5 * method.effort.size, _MOST_EFFORT), goal=method.effort.goal / 4
        )
        self.method = replace(method, paths=2 * method.paths, effort=effort, terminal_fit=None)
        self.solutions.clear()
        return True

    def _interval(self, samples: "_Samples") -> tuple[np.ndarray, dict[str, Any], dict[str, Any]]:
        """The limits, the parts of their half-widths, and what more paths would leave of two."""
        expansion, rows = Smooth(), []
        timeline = self.method.equation.traits.timeline
        eps = torch.finfo(self.method.equation.x0.dtype).eps
        in_time = self.time.bias / (timeline.scale or 1.0) + timeline.location_error
        for values, payoff in zip(samples.values.T, samples.payoffs.T, strict=True):

            def contrast(weights: Weights, values: np.ndarray = values) -> Contrast:
                mean, error = _mean(np.array(weights) @ values)
                return Contrast(mean, max(0.0, abs(mean) - 2 * error), abs(mean) + error)

            limit = np.array(expansion.limit) @ values
            (y0, error), squares = _mean(limit), torch.from_numpy((limit - limit.mean()) ** 2)
            sampling = quantile(effective_size(squares)) * error
            size = float(np.sqrt(np.mean(payoff**2)))
            floor, unclear = expansion.bias(contrast, float(payoff.std() + abs(y0 - payoff.mean())))
            rounding = 4 * self.ladder[-1] ** 0.5 * eps * size
            rows.append(
                (
                    y0,
                    sampling,
                    floor + in_time * size,
                    math.hypot(sampling, unclear) - sampling,
                    rounding,
                )
            )
        y0, sampling, floor, unclear, rounding = np.array(rows).T
        of_fit = rounding + _WEIGHTS * np.abs(expansion.limit[1:]) @ samples.remainders
        parts = {"sampling": sampling, "extrapolation": floor + unclear, "fit": of_fit}
        return y0, parts, {"extrapolation": floor, "fit": of_fit}

    def _bounded(
        self, y0: np.ndarray, parts: dict[str, Any], tolerance: np.ndarray, samples: "_Samples"
    ) -> Estimate:
        width = np.sum(list(parts.values()), 0)
        finest = [self.solutions[n] for n in self.ladder[-2:]]
        worst, met = int((width - tolerance).argmax()), bool((width <= tolerance).all())
        own = {name: float(part[worst]) for name, part in parts.items()}
        cause = PARTS[max(own, key=lambda name: own[name])]
        reason = f"the half-width of component {worst} is {width[worst]:.2g}, mostly from {cause}"
        self._holds_zero = bool(((np.abs(y0) <= width) & (width > tolerance)).any())
        # Z_0 is extrapolated, and not corrected. The gap between two levels stands for its error.
        z0, gap = 2 * finest[1].z0 - finest[0].z0, (finest[1].z0 - finest[0].z0).abs()
        value, low, high = map(self._shaped, (y0, y0 - width, y0 + width))
        return Estimate(
            value, low, high, met, "" if met else reason, own, z0, gap, finest[1], self.ladder,
            samples.paths, method=_METHOD,
        )  # fmt: skip


def _mean(samples: np.ndarray) -> tuple[float, float]:
    return float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(len(samples)))


class _Samples:
    """Corrected values of Y_0 on all levels, from the same Brownian paths."""

    def __init__(self, levels: list[Any], *keys: object) -> None:
        self.levels, self.keys, self.batches, size = levels, keys, 0, levels[0].system.size
        #: By path: (paths, levels, m), and Φ + Σ h f on the finest level, (paths, m).
        self.values, self.payoffs = np.zeros((0, len(levels), size)), np.zeros((0, size))
        x0, stream = levels[0].equation.x0, Stream(levels[0].equation.x0, "remainder", *keys)
        walks = [self._walk(level, self._noise(stream, _REMAINDER_PATHS)) for level in levels[1:]]

        def remainder(walk: Walk) -> np.ndarray:
            return to_numpy(walk.remainder(Stream(x0, "bump", walk.level.steps)))

        self.remainders = np.array(side_by_side(remainder, walks, x0))
        far = x0.lerp(walks[-1].ends, _STRETCH)
        self._far_out = to_numpy(levels[-1].terminal(far).nan_to_num(0.0).std(0)) > 0

    @property
    def paths(self) -> int:
        return len(self.values)

    def _noise(self, stream: Stream, paths: int) -> Tensor:
        chain = self.levels[-1].chain
        return torch.stack([chain.noise(k, stream, paths) for k in range(chain.grid.steps)])

    def _walk(self, level: Any, noise: Tensor) -> Walk:
        own = noise.unflatten(0, (level.steps, -1)).sum(1)
        return Walk(level, level.equation.starts(noise.shape[1]), own)

    def draw(self, paths: int) -> None:
        finest = self.levels[-1]

        def job(batch: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            noise = self._noise(
                Stream(finest.equation.x0, "correction", *self.keys, batch[0]), batch[1]
            )
            values = []
            for level in self.levels:
                walk = self._walk(level, noise)
                values.append(to_numpy(level.components) + to_numpy(walk.errors()[0]))
            return np.stack(values, 1), to_numpy(walk.payoff)

        most = max(
            64, min(rows_at_once(finest.system, 2), 2**24 // (finest.steps * finest.z0.numel()))
        )
        jobs = list(enumerate(even_sizes(paths, most), self.batches))
        self.batches += len(jobs)
        values, payoffs = zip(*side_by_side(job, jobs, finest.equation.x0), strict=True)
        self.values = np.concatenate([self.values, *values])
        self.payoffs = np.concatenate([self.payoffs, *payoffs])

    def are_finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.remainders).all())

    def rare_component(self) -> str | None:
        """Why the paths are too few for some component, if they are."""
        changes = np.abs(self.payoffs - np.median(self.payoffs, 0))
        changes *= changes > 1e-5 * np.abs(self.payoffs).mean(0)
        for index, own in enumerate(changes.T):
            carried = effective_size(torch.from_numpy(own))
            if carried < _LEAST_EFFECTIVE_SIZE and (own.any() or self._far_out[index]):
                paths = f"{carried:.0f} of {self.paths:,} paths"
                return f"component {index} rests on a rare event: {paths} carry it"
        return None
