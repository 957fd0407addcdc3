"""Which further work narrows an interval at the least cost.

Costs are counted in steps of one path, and never by the clock, so that a seed repeats.
"""

import math

import numpy as np

from bsde_torch.correction.at_x0 import Correction
from bsde_torch.correction.linearised import Linearised
from bsde_torch.estimation.flaws import Flaw
from bsde_torch.estimation.interval import Z95, Interval
from bsde_torch.estimation.sampler import FEWEST_PATHS, Sampler

_MOST_PATHS_FOR_TAILS = 2**20  # a payoff that so many hardly meet needs another plan
_FIT_COST = 8  # of one state at one date
_NEARLY_DONE = 8  # times the first paths, which cost about as much as a finer level
_BARELY_STABLE = 16  # times the noise of finer levels; it would take 256 times the work
_COST_OF_A_MEAN, _TRIAL_PATHS = 10, 4096  # over the successors under events, in own steps
_Z0_NOISE, _MOST_PATHS_FOR_Z0 = 5e-3, 2**15  # relative; Z_0 is sampled down to this where cheap


class Economy:
    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self.plan, self.correction = sampler, sampler.plan, sampler.correction
        self._first_paths = sampler.paths
        self._fit_paths = self.plan.method.paths * self.plan.fitted
        # A path's own step would seldom hold a jump.
        equation = self.plan.method.equation
        may = bool(equation.events) and not (equation.jumps or self.plan.own_steps)
        self._may_take_own_steps = may and self.plan.fitted

    def sharpen_z0(self) -> bool:
        """Draw more paths for the sake of Z_0, if it needs them and they would do."""
        value, error = map(np.linalg.norm, self.correction.z0(self.plan.expansion.limit))
        due = self.correction.paths * (error / (_Z0_NOISE * value)) ** 2 if value else 0.0
        method = self.plan.method
        cheap = (
            method.expectation.on_gradients
            and self.plan.fitted
            and not method.equation.has_dear_steps
        )
        if not (cheap and self.correction.paths < due < 16 * _MOST_PATHS_FOR_Z0):
            return False
        more = (
            min(1.2 * due, _MOST_PATHS_FOR_Z0 * min(1, 32 / self.plan.ladder[-1]))
            - self.correction.paths
        )
        if more > 0:
            self.correction.draw(1024 * math.ceil(more / 1024))
        return more > 0

    def try_more_paths(self, flaw: Flaw) -> bool:
        if not flaw.more_paths_may_help or self.correction.paths >= _MOST_PATHS_FOR_TAILS:
            return False
        self.correction.draw(self.correction.paths)
        return True

    def _paths_due(self, found: Interval, tolerance: float) -> float:
        room = tolerance - found.extrapolation.floor - found.fit.floor
        return self.correction.paths * (found.sampling.total / room) ** 2 if room > 0 else 0.0

    def is_nearly_done(self, found: Interval) -> bool:
        """Whether a few times the first paths would meet the tolerance, for all the bias."""
        bias = found.extrapolation.floor + found.fit.floor
        room, noise = self._sampler.tolerance(found.y0) - bias, found.half_width - bias
        return (
            room > 0
            and self.correction.paths * (noise / room) ** 2 <= _NEARLY_DONE * self._first_paths
        )

    def cheaper_by_own_steps(self, found: Interval, tolerance: float) -> bool:
        """Whether the fits leave so much noise that means over successors are not worth it."""
        due = self._paths_due(found, tolerance)
        if not (self._may_take_own_steps and due > _NEARLY_DONE * self._first_paths):
            return False
        self._may_take_own_steps = False  # one trial is enough
        levels = [Linearised(one.functions, True) for one in self._sampler.fitted]
        trial = Correction(levels, *self._sampler.keys, "own steps")
        trial.draw(_TRIAL_PATHS)
        if not trial.is_finite():
            return False
        own, means = (
            c.y0(self.plan.expansion.limit)[1] ** 2 * c.paths for c in (trial, self.correction)
        )
        return own < _COST_OF_A_MEAN * means

    def cheaper_without_coarsest(self, tolerance: float) -> bool:
        """Whether its remainder is so noisy beside the others that its fit is barely stable."""
        errors = [rest.value()[1] for rest in self._sampler.remainders]
        return len(errors) > 1 and errors[0] > _BARELY_STABLE * max(tolerance / 4, *errors[1:])

    def cheaper_to_refine(self, found: Interval, tolerance: float) -> bool:
        """Whether twice the steps would cut the variance by enough to pay for their fit."""
        if self.plan.depth < 4:
            return False
        price = 2 * _FIT_COST * self._fit_paths * (_COST_OF_A_MEAN if self.plan.own_steps else 1)
        if (
            self.correction.paths > 2 * price > 0
            and found.extrapolation.total > found.sampling.total
        ):
            return True  # these paths go on resolving a term that finer levels would shrink
        # The noise may lie in each level, or in the gaps between them.
        shrinking = 1.0
        for weights in ((0.0, 0.0, 0.0, 1.0), self.plan.expansion.limit):
            before, last = (self.correction.y0(w)[1] for w in ((*weights[1:], 0.0), weights))
            shrinking = min(shrinking, (last / before) ** 2 if before else 1.0)
        saved = self._paths_due(found, tolerance) * (1 - 2.5 * shrinking)
        return saved > price + 4 * self.correction.paths

    def cheaper_to_refit(self, found: Interval, tolerance: float) -> bool:
        """Whether a fit four times as large costs little beside the paths that are still due."""
        # Under jumps much of the noise is that of the marks, which no fit removes.
        price = 4 * _FIT_COST * self._fit_paths * self.plan.method.equation.jumps.cost
        # Own steps are taken where a fit's form is at fault, which its size does not mend.
        return not self.plan.own_steps and self._paths_due(found, tolerance) > 4 * price

    def narrow(self, found: Interval, tolerance: float) -> None:
        """Draw more of whatever narrows the interval most for its cost.

        Each look adds at least a tenth, so that the interval is not watched path by path and
        caught at a lucky moment.
        """
        if self.plan.own_steps or not self.plan.fitted:  # the levels share most of their noise
            self.correction.lean_on_coarsest_if_it_pays(self.plan.expansion.limit)
        excess = min(found.half_width / tolerance, 2.0) if tolerance else 2.0
        growth = min(max(1.05 * excess**2, 1.1), 3.0)
        # Each source's share of the variance, over what has been spent on it in path steps.
        gains = [
            (weight * rest.value()[1]) ** 2 / (rest.forks * rest.branches * steps / 2)
            for weight, rest, steps in zip(
                self.plan.expansion.limit[-3:],
                self._sampler.remainders,
                self.plan.ladder[-3:],
                strict=False,
            )
        ]
        path_gain = (found.sampling.total / Z95) ** 2 / (
            self.correction.paths * sum(self.plan.ladder)
        )
        best = max([*gains, path_gain])
        if (
            path_gain >= best / 2
            or found.extrapolation.total - found.extrapolation.floor > tolerance / 4
        ):
            self.correction.draw(
                FEWEST_PATHS * math.ceil(self.correction.paths * (growth - 1) / FEWEST_PATHS)
            )
        for remainder, gain in zip(self._sampler.remainders, gains, strict=True):
            if gain > best / 2:
                remainder.sharpen(growth)
