"""Y_0 first, on a plan that also suits the models nearby, and then its derivatives in turn."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from bsde_torch.core.calculus import finite
from bsde_torch.core.deadline import TimeUp, checked_seconds, deadline
from bsde_torch.core.devices import to_numpy
from bsde_torch.core.errors import InputError, real_number
from bsde_torch.core.random import Stream
from bsde_torch.derivatives.fits import Fits
from bsde_torch.derivatives.parameters import Family
from bsde_torch.derivatives.refinement import Look, Refinement
from bsde_torch.derivatives.sources import Differences, Source, Tolerance
from bsde_torch.derivatives.variants import Variant, knots, variant_of
from bsde_torch.estimation.assumptions import Assumption, Refuted, check
from bsde_torch.estimation.estimate import Estimate
from bsde_torch.estimation.pilot import terminal_law
from bsde_torch.estimation.plan import Plan
from bsde_torch.estimation.routes import route_for
from bsde_torch.estimation.search import Search
from bsde_torch.forward.resolution import Resolved
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import BESIDE, FBSDE
from bsde_torch.problem.copies import snapshot
from bsde_torch.problem.equation import Traits
from bsde_torch.problem.gradients import typical_states
from bsde_torch.problem.probe import prepare
from bsde_torch.regressors.base import Regressor

#: Of a parameter's size. Shorter bumps leave more noise at discontinuities.
FIRST_BUMP = 0.05
#: A derivative counts as at least this share of Y_0 over the size of its parameter.
LEAST = 0.1
_SHARE_OF_Y0 = 0.5  # of the time, at most
_CHECKED_PATHS = 256


class Session:
    def __init__(
        self,
        family: Family,
        rtol: float,
        atol: float,
        max_seconds: float,
        seed: int,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        self.family, self.seed, self.started = family, seed, time.monotonic()
        self.seconds = checked_seconds("max_seconds", max_seconds)
        self.rtol, self.atol = (
            real_number("rtol", rtol, at_least=0),
            real_number("atol", atol, at_least=0),
        )
        self.equation = prepare(family.model({}), device, dtype)
        if self.equation.feeds_back:
            raise InputError(
                f"{self.equation.name} is a CoupledFBSDE, whose derivatives are not supported; "
                "take differences of `estimate`."
            )
        self.base = self.equation.in_double()
        self._moved_times: list[str] = []
        self._nearby: Variant | None = None
        # Where Φ takes both signs, Y_0 may cancel to zero, and then says nothing of sizes.
        paid = finite(self.base.terminal(typical_states(self.base, _CHECKED_PATHS)))
        self._cancelled = float(min(paid.relu().mean(), (-paid).relu().mean()))

    def variant(self, name: str, offsets: np.ndarray) -> Variant:
        return variant_of(self.base, snapshot(self.family.model({name: offsets})))

    def tolerance(self, units: np.ndarray) -> Tolerance:
        """For the derivative in entries of these sizes, as if Y_0 were 1."""
        return Tolerance(self.atol, self.rtol, LEAST / units)

    def differences(self, name: str) -> Differences:
        units = self.family.units(name)
        return Differences(
            self.tolerance(units), name, partial(self.variant, name), FIRST_BUMP * units
        )

    def allow_for(self, offsets: Mapping[str, np.ndarray]) -> None:
        """Give up what the probe found only for these very values, such as that σ is constant."""
        base, weights = self.base, Stream(self.base.x0, "nearby").uniform
        # Each by another share, so that entries that were equal are no longer.
        offsets = {n: one * (1 + to_numpy(weights(len(one)))) / 2 for n, one in offsets.items()}
        moved = {name: knots(self.variant(name, one).equation) for name, one in offsets.items()}
        self._moved_times = [name for name in moved if moved[name] != knots(base)]
        offsets = {name: one for name, one in offsets.items() if name not in self._moved_times}
        if not offsets:
            return
        model, own = self.family.model(offsets), base.traits
        self._nearby, near = variant_of(base, snapshot(model)), self._traits(model)
        if self._undeclared(near.timeline.jumps):
            for name, one in offsets.items():
                self._refuse_moved_times(
                    name,
                    self._undeclared(self._traits(self.family.model({name: one})).timeline.jumps),
                )
        timeline = own.timeline
        if len(near.timeline.jumps) > len(timeline.jumps) or set(near.timeline.varying) - set(
            timeline.varying
        ):
            # What the bump alone makes vary is as large for the derivative as the bump is small.
            gain = 1.0 if timeline.varying else 1 / FIRST_BUMP
            timeline = replace(near.timeline, values=gain * near.timeline.values)
        traits = replace(
            own,
            constant=own.constant and near.constant,
            additive=own.additive and near.additive,
            separable=own.separable and near.separable,
            proportional=own.proportional and near.proportional,
            jumping=tuple(dict.fromkeys([*own.jumping, *near.jumping])),
            timeline=timeline,
        )
        self.equation = self.equation.with_traits(traits)
        self.base = self.equation.in_double()

    def _traits(self, model: FBSDE) -> Traits:
        return prepare(model, self.equation.x0.device, self.equation.x0.dtype).traits

    def _undeclared(self, times: tuple[float, ...]) -> bool:
        """Whether the model changes abruptly at a time that is neither a break nor among these."""
        known, slack = np.array([*times, *knots(self.base)]), BESIDE * self.base.horizon
        return any(np.abs(known - t).min() > slack for t in self.base.traits.timeline.jumps)

    def _refuse_moved_times(self, name: str, refused: bool) -> None:
        if refused:
            raise InputError(
                f"There is no derivative in {name}: it moves a time, and b, σ or f change abruptly "
                "at times that the model does not declare. List them in `breaks`."
            )

    def estimate(
        self,
        forward: ForwardStep | None,
        regressor: Regressor | None,
        progress: Callable[[Estimate], None] | None = None,
    ) -> Estimate:
        for name in self._moved_times:
            self._refuse_moved_times(name, self._undeclared(()))
        atol, seconds = (
            self.atol + self.rtol * self._cancelled * bool(self.rtol),
            _SHARE_OF_Y0 * self.seconds,
        )
        refuted = set[Assumption]()
        while True:
            search = Search(self.equation, forward, regressor, self.rtol, atol, seconds, self.seed)
            search.refuted |= refuted
            found = self.found = search.run(progress, self.started)
            #: The size of Y_0, against which a derivative counts as small.
            self.size = max(abs(found.y0), self._cancelled)
            if not math.isfinite(found.half_width):
                return found
            if not hasattr(search, "plan"):  # the equation ends at time 0
                assert found.solution is not None
                steps, search.solutions = (
                    found.solution.steps,
                    {found.solution.steps: found.solution},
                )
                time_ = Resolved(search.method.grid(steps))
                search.plan = Plan(route_for(search.request), search.method, time_, steps, depth=1)
            try:
                self._check_nearby(search.plan)
            except Refuted as error:
                refuted.add(error.assumption)
                continue
            for name in self._moved_times:
                self._refuse_moved_times(name, search.plan.time.rearranged)
            self.plan, self._fits = search.plan, Fits(search.plan, search.solutions, self.seed)
            return found

    def _check_nearby(self, plan: Plan) -> None:
        """The other assumptions cost no more than time if they fail for a bumped model."""
        made = {
            Assumption.EXACT_STEPS: plan.single and plan.affine,
            Assumption.AFFINE: not plan.fitted,
        }
        if self._nearby and (assumed := frozenset(one for one in made if made[one])):
            chain = replace(plan.sampled, equation=self._nearby.equation).chain(plan.coarsest)
            for leg in chain.sample(Stream(self.base.x0, "nearby paths"), _CHECKED_PATHS):
                check(assumed, chain, leg.k, leg.x, leg.x_next)

    def differentiate(self, sources: Mapping[str, Source]) -> dict[str, Look]:
        """They get equal shares of the work, so a hard derivative does not starve the others."""
        plan, size = self.plan, self.size
        spread = terminal_law(plan.sampled.chain(plan.coarsest)).spread
        spread = min(spread or size, size or spread) or math.inf
        for source in sources.values():
            source.tolerance = source.tolerance._replace(least=size * source.tolerance.least)
        begin = partial(Refinement, plan=plan, fits=self._fits, seed=self.seed, spread=spread)
        work = {n: begin(one, doubt=plan.time.doubt / (size or 1.0)) for n, one in sources.items()}
        running = {name: one.looks() for name, one in work.items()}
        with suppress(TimeUp), deadline(self.started + self.seconds):
            while running:
                name = min(running, key=lambda name: work[name].spent + work[name].price)
                if next(running[name], StopIteration) is StopIteration:
                    del running[name]
        late = f"Time ran out after {self.seconds:g} s: "
        return {
            name: one.best._replace(
                reason=""
                if one.best.converged.all()
                else f"{late if name in running else 'No more work would help: '}{one.best.reason}."
            )
            for name, one in work.items()
        }
