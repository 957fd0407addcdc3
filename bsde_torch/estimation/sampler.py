"""The Monte Carlo work on the fitted levels: how much to draw, and when not to trust it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bsde_torch.core.devices import to_numpy
from bsde_torch.estimation.correction import Correction
from bsde_torch.estimation.curvature import curved_directions, largest_bend
from bsde_torch.estimation.duality import Gaps, duality_gaps
from bsde_torch.estimation.expansions import Finest
from bsde_torch.estimation.interval import Z95, Interval, Part, interval
from bsde_torch.estimation.linearised import Linearised, Unfitted
from bsde_torch.estimation.pilot import TerminalLaw, rounding_of_exits, stops_at_once
from bsde_torch.estimation.plan import Plan
from bsde_torch.estimation.remainder import Remainder
from bsde_torch.estimation.time_zero import before_time_zero, z0_of
from bsde_torch.schemes.divergence import NO_SOLUTION
from bsde_torch.solver.solution import Solution, functions_of

_FEWEST_PATHS, _LEAST_EFFECTIVE_SIZE = 512, 200
_MOST_PATHS_FOR_TAILS = 2**20
_FIT_COST = 8  # of one state at one date, in steps of one path
_FAR_OFF = 0.2  # a remainder this share of the spread of Y is beyond correcting
_SLIGHT = 0.1  # a remainder that is bounded by this share of the tolerance is not measured
_NEARLY_DONE = 8  # times the first paths, which cost about as much as a finer level
_COST_OF_A_MEAN, _TRIAL_PATHS = 10, 4096  # over the successors under events, in own steps
_LONG = 64  # steps, beyond which the first look takes fewer paths
_RUNAWAY = 0.1  # a relative gap between levels
_Z0_NOISE, _MOST_PATHS_FOR_Z0 = 5e-3, 2**15  # relative; Z_0 is sampled down to this where cheap


class Flaw(NamedTuple):
    reason: str
    more_paths_may_help: bool = False
    blames_fit: bool = False
    blames_weights: bool = False
    unsettled: bool = False


class Sampler:
    def __init__(
        self,
        plan: Plan,
        levels: Sequence[Unfitted],
        law: TerminalLaw,
        tolerance: Callable[[float], float],
        seed: int,
    ) -> None:
        self._plan, self._law, self._levels = plan, law, levels
        self.ladder, self._expansion = plan.ladder, plan.expansion
        self._finest = np.eye(len(levels))[-1].tolist()
        self._fit_paths = plan.method.paths * plan.fitted
        # New paths for every round: the old ones chose these levels, and would bias them.
        keys = (seed, self.ladder, plan.method.paths)
        self._correction = Correction(levels, *keys, assumed=plan.assumed)
        finest, kind = levels[-1], plan.method.expectation
        exact, costly = finest.noise_free, plan.fitted and not (kind.sparse or kind.on_gradients)
        by_means = finest.equation.has_dear_steps and not plan.own_steps
        costly, dear = costly or by_means, by_means or plan.method.regressor.interpolates
        self._may_take_own_steps = by_means and plan.fitted and not finest.equation.jumps
        self._keys = keys
        long = not plan.own_steps and (costly or self.ladder[-1] > _LONG)
        self._correction.draw(_FEWEST_PATHS * (1 if dear and plan.fitted else 2 if long else 8))
        # A mean over each step has seen the rare payoffs already, and left little to the paths.
        self._least_carriers = _LEAST_EFFECTIVE_SIZE / (5 if dear and plan.fitted else 1)
        self._tolerance, self._first_paths = tolerance, self.paths
        fitted = self._fitted = [one for one in levels if isinstance(one, Linearised)]
        self._gaps = duality_gaps(fitted[-1].functions, *keys) if fitted else Gaps()
        #: A bound on the bias that no comparison of levels shows.
        self._hidden = sum(
            abs(weight) * rounding_of_exits(one.functions)
            for weight, one in zip(self._expansion.limit, fitted, strict=False)
            if weight
        )
        self._stops_at_once = bool(fitted) and stops_at_once(fitted[-1].functions)
        if plan.fitted and not costly:
            self._correction.split_if_it_pays()
        curved = [] if plan.affine else fitted[-3:]
        #: What is charged for the remainder where it is too small to be worth measuring.
        self._unmeasured = 0.0
        if curved and (bound := self._remainder_bound(curved)) < _SLIGHT * tolerance(finest.y0):
            curved, self._unmeasured = [], bound
        directions = curved_directions(curved[-1]) if curved else None
        self._remainders = [Remainder(level, directions, *keys) for level in curved]
        for remainder in self._remainders:
            remainder.endings = self._correction.endings
            remainder.draw(
                (16 if costly else 64)
                * (1 if exact else 2)
                * (2 if costly and not (exact or dear) else 1) ** 2
            )

    @property
    def paths(self) -> int:
        return self._correction.paths

    def finest_value(self) -> float:
        """A guess of Y_0, where there is no interval."""
        if not self._correction.is_finite():
            return self._law.mean
        return self._correction.y0(self._finest)[0]

    def _remainder_bound(self, curved: Sequence[Linearised]) -> float:
        """From the errors that the residuals' own noise leaves room for; infinite without any."""
        method, weights = self._plan.method, np.abs(self._expansion.limit[-3:])
        plain = not (method.importance or method.equation.feeds_back)
        if not (curved[-1].by_own_step and plain and self._correction.is_finite()):
            return math.inf
        horizon, shares = method.equation.horizon, weights / weights.sum()
        of_y = [sum(fit.residual for fit in one.functions.fits.values()) ** 2 for one in curved]
        of_z = self._correction.hedging_errors()[-3:] / horizon
        errors = (math.sqrt(shares @ squares) for squares in (of_y, of_z))
        return float(weights.sum()) * horizon * largest_bend(curved[-1], *errors)

    def _scale(self) -> float:
        """The size of what the levels have to get right."""
        y0 = self._correction.y0(self._expansion.limit)[0]
        return abs(y0) if self._plan.rare else self._law.spread + abs(y0 - self._law.mean)

    def interval(self) -> Interval:
        expansion = Finest(len(self.ladder)) if self._stops_at_once else self._expansion
        found = interval(self._correction, self._remainders, expansion, self._scale())
        unseen = self._unmeasured
        if self._plan.rare and self._remainders:
            # Branches do not reach the rare regions, so the whole first-order term is charged.
            unseen = abs(self._correction.y0(self._finest)[0] - self._levels[-1].y0)
        (below, above), hidden = self._gaps, self._hidden + self._plan.time_bias(found.y0)
        unseen += (below + above) / 2
        found = found._replace(
            y0=found.y0 + (above - below) / 2,
            extrapolation=Part(*(size + hidden for size in found.extrapolation)),
            fit=Part(*(size + unseen for size in found.fit)),
        )
        return before_time_zero(found, self._levels)

    def bounds(self, found: Interval) -> tuple[float, float] | None:
        """Those of the fitted rule and of its dual. An extrapolated value would bound nothing."""
        if not (self._plan.single and self._plan.method.equation.events.optional):
            return None
        reach = min(sum(self._gaps) / 2, found.half_width)
        return float(found.y0 - reach), float(found.y0 + reach)

    def z0(self, finest: Solution | None) -> tuple[np.ndarray, np.ndarray]:
        return z0_of(self._plan, self._correction, functions_of(finest) if finest else None)

    def sharpen_z0(self) -> bool:
        """Draw more paths for the sake of Z_0, if it needs them and they would do."""
        value, error = map(np.linalg.norm, self._correction.z0(self._expansion.limit))
        due = self.paths * (error / (_Z0_NOISE * value)) ** 2 if value else 0.0
        method = self._plan.method
        cheap = (
            method.expectation.on_gradients
            and self._plan.fitted
            and not method.equation.has_dear_steps
        )
        if not (cheap and self.paths < due < 16 * _MOST_PATHS_FOR_Z0):
            return False
        more = min(1.2 * due, _MOST_PATHS_FOR_Z0 * min(1, 32 / self.ladder[-1])) - self.paths
        if more > 0:
            self._correction.draw(1024 * math.ceil(more / 1024))
        return more > 0

    def flaw(self) -> Flaw | None:
        """Why no interval from these levels can be trusted, if that is so."""
        rests = [0.0] + [remainder.value()[0] for remainder in self._remainders]
        if not self._correction.is_finite() or not np.isfinite(rests).all():
            return Flaw(f"the residuals of the fits with N={self.ladder} are not finite")
        sizes = self._correction.effective_sizes()
        if sizes.weight < _LEAST_EFFECTIVE_SIZE:
            return Flaw(
                f"the driver depends so strongly on z that only {sizes.weight:.0f} of "
                f"{self.paths:,} paths carry the weight",
                more_paths_may_help=sizes.weight > self.paths / 1000,
                blames_weights=True,
            )
        if sizes.terminal < self._least_carriers:
            return Flaw(
                f"the mean of Φ rests on a rare event: {sizes.terminal:.0f} of {self.paths:,} "
                "paths carry it",
                more_paths_may_help=True,
            )
        if self._plan.method.equation.unsteered.feeds_back and self._runs_away():
            return Flaw(
                f"Y_0 and Z_0 do not settle as N grows to {self.ladder[-1]}. {NO_SOLUTION}",
                unsettled=True,
            )
        if abs(rests[-1]) > _FAR_OFF * self._scale() + self.interval().fit.total:
            return Flaw("the fit is too far off to be corrected by its residuals", blames_fit=True)
        return None

    def _runs_away(self) -> bool:
        """Whether the finest levels are far apart, and no nearer than the two before."""
        for values in (
            [[one.y0] for one in self._levels],
            [to_numpy(one.z0) for one in self._levels],
        ):
            _, before, last = np.linalg.norm(np.diff(values, axis=0), axis=1)
            size = max(float(np.linalg.norm(values[-1])), self._law.spread * 1e-2)
            if last > max(0.9 * before, _RUNAWAY * size):
                return True
        return False

    def try_more_paths(self, flaw: Flaw) -> bool:
        if not flaw.more_paths_may_help or self.paths >= _MOST_PATHS_FOR_TAILS:
            return False
        self._correction.draw(self.paths)
        return True

    def _paths_due(self, found: Interval, tolerance: float) -> float:
        room = tolerance - found.extrapolation.floor - found.fit.floor
        return self.paths * (found.sampling.total / room) ** 2 if room > 0 else 0.0

    def is_nearly_done(self, found: Interval) -> bool:
        """Whether a few times the first paths would meet the tolerance, for all the bias."""
        bias = found.extrapolation.floor + found.fit.floor
        room, noise = self._tolerance(found.y0) - bias, found.half_width - bias
        return room > 0 and self.paths * (noise / room) ** 2 <= _NEARLY_DONE * self._first_paths

    def cheaper_by_own_steps(self, found: Interval, tolerance: float) -> bool:
        """Whether the fits leave so much noise that means over successors are not worth it."""
        due = self._paths_due(found, tolerance)
        if not (self._may_take_own_steps and due > _NEARLY_DONE * self._first_paths):
            return False
        self._may_take_own_steps = False  # one trial is enough
        levels = [Linearised(one.functions, True) for one in self._fitted]
        trial = Correction(levels, *self._keys, "own steps")
        trial.draw(_TRIAL_PATHS)
        if not trial.is_finite():
            return False
        own, means = (
            c.y0(self._expansion.limit)[1] ** 2 * c.paths for c in (trial, self._correction)
        )
        return own < _COST_OF_A_MEAN * means

    def cheaper_to_refine(self, found: Interval, tolerance: float) -> bool:
        """Whether twice the steps would cut the variance by enough to pay for their fit."""
        if self._plan.depth < 4:
            return False
        price = 2 * _FIT_COST * self._fit_paths * (_COST_OF_A_MEAN if self._plan.own_steps else 1)
        if self.paths > 2 * price > 0 and found.extrapolation.total > found.sampling.total:
            return True  # these paths go on resolving a term that finer levels would shrink
        # The noise may lie in each level, or in the gaps between them.
        shrinking = 1.0
        for weights in ((0.0, 0.0, 0.0, 1.0), self._expansion.limit):
            before, last = (self._correction.y0(w)[1] for w in ((*weights[1:], 0.0), weights))
            shrinking = min(shrinking, (last / before) ** 2 if before else 1.0)
        saved = self._paths_due(found, tolerance) * (1 - 2.5 * shrinking)
        return saved > price + 4 * self.paths

    def cheaper_to_refit(self, found: Interval, tolerance: float) -> bool:
        """Whether a fit four times as large costs little beside the paths that are still due."""
        # Under jumps most of the noise is that of the marks, which no fit removes.
        price = 4 * _FIT_COST * self._fit_paths * (4 if self._plan.method.equation.jumps else 1)
        # Own steps are taken where a fit's form is at fault, which its size does not mend.
        return not self._plan.own_steps and self._paths_due(found, tolerance) > 4 * price

    def narrow(self, found: Interval, tolerance: float) -> None:
        """Draw more of whatever narrows the interval most for its cost.

        Each look adds at least a tenth, so that the interval is not watched path by path and
        caught at a lucky moment.
        """
        if self._plan.own_steps or not self._plan.fitted:  # the levels share most of their noise
            self._correction.lean_on_coarsest_if_it_pays(self._expansion.limit)
        excess = min(found.half_width / tolerance, 2.0) if tolerance else 2.0
        growth = min(max(1.05 * excess**2, 1.1), 3.0)
        # Each source's share of the variance, over what has been spent on it in path steps.
        gains = [
            (weight * rest.value()[1]) ** 2 / (rest.forks * rest.branches * steps / 2)
            for weight, rest, steps in zip(
                self._expansion.limit[-3:], self._remainders, self.ladder[-3:], strict=False
            )
        ]
        path_gain = (found.sampling.total / Z95) ** 2 / (self.paths * sum(self.ladder))
        best = max([*gains, path_gain])
        if (
            path_gain >= best / 2
            or found.extrapolation.total - found.extrapolation.floor > tolerance / 4
        ):
            self._correction.draw(
                _FEWEST_PATHS * math.ceil(self.paths * (growth - 1) / _FEWEST_PATHS)
            )
        for remainder, gain in zip(self._remainders, gains, strict=True):
            if gain > best / 2:
                remainder.sharpen(growth)
