"""The Monte Carlo work on the fitted levels, and the interval that it gives."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bsde_torch.correction.at_x0 import Correction
from bsde_torch.correction.coverage import importance_of
from bsde_torch.correction.curvature import curved_directions, largest_bend
from bsde_torch.correction.linearised import Linearised, Unfitted
from bsde_torch.correction.remainder import Remainder
from bsde_torch.estimation.assumptions import check
from bsde_torch.estimation.duality import Gaps, duality_gaps
from bsde_torch.estimation.expansions import Finest
from bsde_torch.estimation.interval import Interval, interval
from bsde_torch.estimation.pilot import TerminalLaw, rounding_of_exits, stops_at_once
from bsde_torch.estimation.plan import Plan
from bsde_torch.estimation.time_zero import before_events, z0_of
from bsde_torch.solver.solution import Solution, functions_of

FEWEST_PATHS = 512  # with fewer, Python's own cost would be the larger
_LONG = 64  # steps, beyond which the first look takes fewer paths
_SLIGHT = 0.1  # a remainder that is bounded by this share of the tolerance is not measured
_FIRST_FORKS, _FIRST_DEAR_FORKS = 64, 16  # of the remainder, where residuals have no noise


class Sampler:
    def __init__(
        self,
        plan: Plan,
        levels: Sequence[Unfitted],
        law: TerminalLaw,
        tolerance: Callable[[float], float],
        seed: int,
    ) -> None:
        self.plan, self.levels, self.law, self.tolerance = plan, levels, law, tolerance
        self.fitted = [one for one in levels if isinstance(one, Linearised)]
        self._expansion, self._finest = plan.expansion, np.eye(len(levels))[-1].tolist()
        # New paths for every round: the old ones chose these levels, and would bias them.
        self.keys = (seed, plan.ladder, plan.method.paths)
        self.correction = Correction(levels, *self.keys, check=partial(check, plan.assumed))
        kind, dear = plan.method.expectation, levels[-1].equation.has_dear_steps
        dear = dear and not plan.own_steps
        #: Whether a residual is a mean over so many successors that a path is dear and precise.
        self.by_means = plan.fitted and (dear or plan.method.regressor.interpolates)
        self._costly = dear or (plan.fitted and not (kind.sparse or kind.on_gradients))
        long = not plan.own_steps and (self._costly or plan.ladder[-1] > _LONG)
        self.correction.draw(FEWEST_PATHS * (1 if self.by_means else 2 if long else 8))
        if plan.fitted and not self._costly:
            self.correction.split_if_it_pays()
        self._look_at_events()
        self._start_remainders()

    def _look_at_events(self) -> None:
        """For the biases that no comparison of levels shows."""
        fits = [one.functions for one in self.fitted]
        self._gaps = duality_gaps(fits[-1], *self.keys) if fits else Gaps()
        weighted = zip(self._expansion.limit, fits, strict=False)
        self._hidden = sum(
            abs(w) * float(rounding_of_exits(one, 0, one.equation.starts(1)))
            for w, one in weighted
            if w
        )
        self._stops_at_once = bool(fits) and stops_at_once(fits[-1])

    def _start_remainders(self) -> None:
        finest, curved = self.levels[-1], [] if self.plan.affine else self.fitted[-3:]
        bound = self._remainder_bound(curved) if curved else 0.0
        #: What is charged for the remainder where it is too small to be worth measuring.
        self._unmeasured = 0.0
        if bound < _SLIGHT * self.tolerance(finest.y0):
            curved, self._unmeasured = [], bound
        directions = curved_directions(curved[-1]) if curved else None
        self.remainders = [Remainder(level, directions, *self.keys) for level in curved]
        few = self._costly and (finest.noise_free or self.by_means)
        forks = (_FIRST_DEAR_FORKS if few else _FIRST_FORKS) * (1 if finest.noise_free else 2)
        for remainder in self.remainders:
            remainder.endings = self.correction.endings
            remainder.draw(forks)

    @property
    def paths(self) -> int:
        return self.correction.paths

    def finest_value(self) -> float:
        """A guess of Y_0, where there is no interval."""
        if not self.correction.is_finite():
            return self.law.mean
        return self.correction.y0(self._finest)[0]

    def _remainder_bound(self, curved: Sequence[Linearised]) -> float:
        """From the errors that the residuals' own noise leaves room for; infinite without any."""
        method, weights = self.plan.method, np.abs(self._expansion.limit[-3:])
        plain = not (importance_of(method) or method.equation.feeds_back)
        if not (curved[-1].by_own_step and plain and self.correction.is_finite()):
            return math.inf
        horizon, shares = method.equation.horizon, weights / weights.sum()
        of_y = [sum(fit.residual for fit in one.functions.fits.values()) ** 2 for one in curved]
        of_z = self.correction.hedging_errors()[-3:] / horizon
        errors = (math.sqrt(shares @ squares) for squares in (of_y, of_z))
        return float(weights.sum()) * horizon * largest_bend(curved[-1], *errors)

    def scale(self) -> float:
        """The size of what the levels have to get right."""
        y0 = self.correction.y0(self._expansion.limit)[0]
        return abs(y0) if self.plan.rare else self.law.spread + abs(y0 - self.law.mean)

    def interval(self) -> Interval:
        expansion = Finest(len(self.plan.ladder)) if self._stops_at_once else self._expansion
        rests, finest = [remainder.value() for remainder in self.remainders], self.levels[-1]
        found = interval(self.correction, rests, expansion, self.scale(), finest)
        unseen = self._unmeasured
        if self.plan.rare and self.remainders:
            # Branches do not reach the rare regions, so the whole first-order term is charged.
            unseen = abs(self.correction.y0(self._finest)[0] - self.levels[-1].y0)
        found = found.widened(*self._gaps, self._hidden + self.plan.time_bias(found.y0), unseen)
        return before_events(
            found, finest.equation, 0.0, finest.equation.x0, self.correction.fitted_y
        )

    def bounds(self, found: Interval) -> tuple[float, float] | None:
        """Those of the fitted rule and of its dual. An extrapolated value would bound nothing."""
        if not (self.plan.single and self.plan.method.equation.events.optional):
            return None
        reach = min(sum(self._gaps) / 2, found.half_width)
        return float(found.y0 - reach), float(found.y0 + reach)

    def z0(self, finest: Solution | None) -> tuple[np.ndarray, np.ndarray]:
        return z0_of(self.plan, self.correction, functions_of(finest) if finest else None)
