"""Y_0 first, on a plan that also suits the models nearby, and then its derivatives in turn."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress

import numpy as np
import torch

from bsde_torch.adapter.copies import snapshot
from bsde_torch.checks.probe import prepare
from bsde_torch.core.calculus import finite
from bsde_torch.core.deadline import TimeUp, checked_seconds, deadline
from bsde_torch.core.errors import InputError, real_number
from bsde_torch.correction.resolving import Resolved
from bsde_torch.derivatives.fits import SharedFits
from bsde_torch.derivatives.nearby import Nearby, Offsets
from bsde_torch.derivatives.parameters import FIRST_BUMP, Family
from bsde_torch.derivatives.refinement import Look, Refinement
from bsde_torch.derivatives.smoothness import Trials
from bsde_torch.derivatives.sources import Differences, Source, Tolerance
from bsde_torch.derivatives.variants import Variant, variant_of
from bsde_torch.equation.gradients import typical_states
from bsde_torch.estimation.assumptions import Assumption, Refuted
from bsde_torch.estimation.estimate import LEAST_CHECKING, Estimate
from bsde_torch.estimation.pilot import terminal_law
from bsde_torch.estimation.plan import Plan
from bsde_torch.estimation.routes import route_for
from bsde_torch.estimation.search import Search
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.regressors.base import Regressor
from bsde_torch.solver.solution import Solution

#: A derivative counts as at least this share of Y_0 over the size of its parameter.
LEAST = 0.1
_SHARE_OF_Y0 = 0.5  # of the time, at most


class DerivativeSearch:
    """Call `prepare`, `estimate` and `differentiate` in turn, within `time_limit`."""

    def __init__(
        self, family: Family, rtol: float, atol: float, max_seconds: float, seed: int
    ) -> None:
        self.family, self._seed, self.started = family, seed, time.monotonic()
        self._seconds = checked_seconds("max_seconds", max_seconds)
        self.rtol = real_number("rtol", rtol, at_least=0)
        self.atol = real_number("atol", atol, at_least=0)
        self.model = family.model({})
        self._timed_out = f"Time ran out after {self._seconds:g} s"
        #: The reason, if `TimeUp` is raised.
        self.late = f"{self._timed_out}: the checks of the model were not finished."

    def time_limit(self, at_most: float = math.inf) -> AbstractContextManager[None]:
        """The call's, or so many seconds from now if that is sooner."""
        end = self.started + max(self._seconds, LEAST_CHECKING)
        return deadline(min(end, time.monotonic() + at_most))

    def prepare(self, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        self.equation = prepare(self.model, device, dtype)
        if self.equation.feeds_back or self.equation.method_type:
            kind = "CoupledFBSDE" if self.equation.feeds_back else "GeneralFBSDE"
            raise InputError(
                f"{self.equation.name} is a {kind}, whose derivatives are not supported; take "
                f"differences of `{'estimate' if self.equation.feeds_back else 'solve'}`."
            )
        #: The equation in the precision of the derivatives.
        self.base = self.equation.in_double()

    def tolerance(self, units: np.ndarray) -> Tolerance:
        """For the derivative in entries of these sizes, as if Y_0 were 1."""
        return Tolerance(self.atol, self.rtol, LEAST / units)

    def differences(self, name: str) -> Differences:
        def move(offsets: np.ndarray) -> Variant:
            return variant_of(self.base, snapshot(self.family.model({name: offsets})))

        def readings(variant: Variant) -> torch.Tensor:
            return trials(variant.equation, trials.x, variant.x0).detach()

        units, trials = self.family.units(name), Trials(self.base)
        return Differences(self.tolerance(units), name, move, FIRST_BUMP * units, readings=readings)

    def estimate(
        self,
        offsets: Offsets,
        forward: ForwardStep | None,
        regressor: Regressor | None,
        progress: Callable[[Estimate], None] | None = None,
    ) -> Estimate:
        """On a plan that holds for these offsets to the parameters too."""
        nearby, refuted = Nearby(self.equation, self.family, offsets), set[Assumption]()
        self.equation, self.base = nearby.equation, nearby.equation.in_double()
        # Where Φ takes both signs, Y_0 may cancel to zero, and then says nothing of sizes.
        paid = finite(self.base.terminal(typical_states(self.base)))
        cancelled = float(min(paid.relu().mean(), (-paid).relu().mean()))
        limits = self.rtol, self.atol + self.rtol * cancelled, _SHARE_OF_Y0 * self._seconds
        while True:
            search = Search(self.equation, forward, regressor, *limits, self._seed)
            search.refuted |= refuted
            found = search.run(progress, self.started)
            if not math.isfinite(found.half_width):
                return found
            self.plan, solutions = _plan_and_fits(search, found)
            try:
                nearby.check(self.plan)
            except Refuted as error:
                refuted.add(error.assumption)
                continue
            self._size = max(abs(found.y0), cancelled)
            self._fits = SharedFits(self.plan, solutions, self._seed)
            return found

    def differentiate(self, sources: Mapping[str, Source]) -> dict[str, Look]:
        """They get equal shares of the work, so a hard derivative does not starve the others."""
        plan, size, work = self.plan, self._size, dict[str, Refinement]()
        spread = terminal_law(plan.sampled.chain(plan.coarsest)).spread
        spread = min(spread or size, size or spread) or math.inf
        bias = plan.time.bias / (size or 1.0)
        for name, source in sources.items():
            source.tolerance = source.tolerance.with_least_times(size)
            work[name] = Refinement(source, plan, self._fits, self._seed, spread, bias)
        running = {name: one.looks() for name, one in work.items()}
        with suppress(TimeUp):
            while running:
                name = min(running, key=lambda name: work[name].spent + work[name].price)
                if next(running[name], StopIteration) is StopIteration:
                    del running[name]
        looks = {}
        for name, one in work.items():
            why = self._timed_out if name in running else "It cannot be refined further"
            reason = "" if one.best.converged.all() else f"{why}: {one.best.reason}."
            looks[name] = one.best._replace(reason=reason)
        return looks


def _plan_and_fits(search: Search, found: Estimate) -> tuple[Plan, dict[int, Solution]]:
    """An equation that ends at time 0 has no plan, and gets one level."""
    if hasattr(search, "plan"):
        return search.plan, search.solutions
    assert found.solution is not None
    method, steps = search.method, found.solution.steps
    plan = Plan(route_for(search.request), method, Resolved(method.grid(steps)), steps, depth=1)
    return plan, {steps: found.solution}
