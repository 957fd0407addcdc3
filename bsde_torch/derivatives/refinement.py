"""Choosing levels, fit size and paths until one derivative meets its tolerance."""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bsde_torch.core.errors import Diverged
from bsde_torch.core.threads import side_by_side
from bsde_torch.derivatives.fits import SharedFits
from bsde_torch.derivatives.ladder import Ladder
from bsde_torch.derivatives.sobol import SobolNoise
from bsde_torch.derivatives.sources import Source, Tolerance
from bsde_torch.estimation.expansions import Contrast, Weights
from bsde_torch.estimation.plan import Plan
from bsde_torch.estimation.result import PARTS

_FIRST_PATHS, _PILOT_PATHS = 512, 256  # below which Python's own cost prevails
_PILOT_STEPS, _MOST_STEPS = 4, 4096  # as for Y_0
# Of one job: its rows; the numbers in its noise; its rows times steps, if it keeps their graph.
_MOST_ROWS, _MOST_NOISE, _MOST_ATTACHED = 2048, 2**23, 2**15
_BIAS_SHARE = 0.6  # of the tolerance; with more bias than that, paths are wasted
_FIT_COST = 8  # of one state at one date, in steps of one path
_FIT_GAIN = 1.5  # larger fits that cut the noise by less are the last that are made for that
_NOISY = 2.0  # tolerances, which would take four times the paths
_SETTLED = 0.25  # of the tolerance; a noise below that is not worth more paths
_SPARE_STEPS = 2**21  # of one path, some seconds, for a small derivative to meet rtol by itself
# After so many looks that all contain 0, a derivative counts as this many times its least size.
_MOST_LOOKS_AT_ZERO, _LARGER_AT_ZERO = 5, 10


class Look(NamedTuple):
    """By entry."""

    value: np.ndarray
    half_width: np.ndarray
    converged: np.ndarray
    reason: str

    @classmethod
    def unknown(cls, entries: int, reason: str) -> "Look":
        value, width = np.full(entries, math.nan), np.full(entries, math.inf)
        return cls(value, width, np.zeros(entries, bool), reason)


class _Parts(NamedTuple):
    value: np.ndarray
    sampling: np.ndarray
    #: What the extrapolation and the fits miss for certain, and perhaps besides.
    extrapolation: np.ndarray
    unclear_extrapolation: np.ndarray
    fit: np.ndarray
    unclear_fit: np.ndarray
    #: From the length of the bump, and from what no grid resolves in time.
    hidden: np.ndarray

    @property
    def half_width(self) -> np.ndarray:
        """Biases add up, and noises add in squares."""
        noise = np.hypot(self.sampling, np.hypot(self.unclear_extrapolation, self.unclear_fit))
        return np.nan_to_num(
            self.hidden + self.extrapolation + self.fit + noise, nan=math.inf, posinf=math.inf
        )


class Refinement:
    """`bias` is the relative error that is charged for what no grid resolves in time."""

    def __init__(
        self, source: Source, plan: Plan, fits: SharedFits, seed: int, spread: float, bias: float
    ) -> None:
        self._source, self._plan, self._fits, self._size = source, plan, fits, 0
        self._seed, self._spread, self._time_bias = seed, spread, bias
        events = plan.method.equation.events
        # Autograd misses the paths that a bump would carry across a discontinuity.
        inexact = events.optional or (source.attached and events.times) or not plan.affine
        #: Whether the error of the fits enters the derivative.
        self._depends_on_fits = plan.fitted and bool(inexact)
        #: The paths of the last look, and the noise of one before the fits were last enlarged.
        self._paths, self._old_noise = self._first_paths, math.inf
        #: In steps of one path, like the price.
        self.spent = 0
        self.best = Look.unknown(len(source.bias), "its first paths were not finished")

    @property
    def _first_paths(self) -> int:
        return _FIRST_PATHS * (self._source.replicates // 2 if self._source.apart else 1)

    @property
    def price(self) -> int:
        """About what the next look costs, in steps of one path."""
        return self._source.walks * self._paths * sum(self._plan.ladder)

    def looks(self) -> Iterator[None]:
        """Improve `best`, with a pause before each further look."""
        source, levels = self._source, self._fits.ladder(0, self._plan.ladder).levels
        pilot = Ladder([next((one for one in levels if one.steps >= _PILOT_STEPS), levels[-1])])
        points = range(_PILOT_PATHS // source.replicates)
        draws = SobolNoise(
            ("pilot", self._seed), range(source.replicates), points, pilot.finest.axis
        )
        source.prepare(pilot, draws, self._spread)
        samples, at_zero = self._samples(), 0
        while True:
            try:
                parts = next(samples)
            except Diverged as error:
                self.best = self.best._replace(reason=f"a further fit failed. {error}".rstrip("."))
                return
            self.spent += self.price
            look, fits = self._keep(parts), (self._plan, self._size)
            zero = np.abs(look.value) <= 2 * look.half_width  # which holds for many entries at once
            at_zero = at_zero + 1 if (zero | look.converged).all() else 0
            if not np.isfinite(look.half_width).all():
                return
            aim = source.tolerance
            if look.converged.all():
                aim = aim.with_least_times(zero)
                excess = aim.shares(look.half_width, look.value).max()
                if excess <= 1 or self.price * excess**2 > _SPARE_STEPS:
                    return
                at_zero = 0
            if at_zero == _MOST_LOOKS_AT_ZERO:
                return self._accept_as_zero()
            if not self._may_go_on(parts, aim, bool(at_zero)):
                return
            if self._plan is not fits[0] or self._size != fits[1]:
                samples, self._paths = self._samples(), self._first_paths
            yield

    def _accept_as_zero(self) -> None:
        (value, width, _, reason), tolerance = self.best, self._source.tolerance
        shares = tolerance.with_least_times(_LARGER_AT_ZERO).shares(width, value)
        advice = ". The derivative may be 0, and then no relative tolerance can be met; set atol"
        self.best = Look(value, width, shares <= 1, reason + advice)

    def _samples(self) -> Iterator[_Parts]:
        """On the current fits, from twice the paths each time."""
        plan, source = self._plan, self._source
        levels, smaller = list(self._fits.ladder(self._size, plan.ladder).levels), []
        compared = max(len(levels) - 2, 0)
        if self._depends_on_fits:  # the change from a smaller fit stands for their error
            smaller = list(self._fits.ladder(self._size - 1, (plan.ladder[compared],)).levels)
        source.adapt(Ladder(smaller + levels))
        points = range(self._first_paths // source.replicates)
        means = np.zeros((source.replicates, len(levels), len(source.bias)))
        gaps = means[:, :1]
        while True:
            new, share = self._mean(Ladder(smaller + levels), points), len(points) / points.stop
            means = means + share * (new[:, len(smaller) :] - means)
            if smaller:
                gaps = gaps + share * (new[:, [1 + compared]] - new[:, :1] - gaps)
            parts = self._parts(means, gaps)
            strict = source.tolerance.with_least_times(0)
            if strict.shares(parts.unclear_fit, parts.value).max() < _SETTLED:
                smaller = []
            self._paths = source.replicates * points.stop
            points = range(points.stop, 2 * points.stop)
            yield parts

    def _mean(self, ladder: Ladder, points: range) -> np.ndarray:
        source, finest = self._source, ladder.finest
        rows = min(_MOST_ROWS, finest.base.chunk, _MOST_NOISE // (finest.steps * len(finest.z0)))
        rows = min(rows, _MOST_ATTACHED // finest.steps) if source.attached else rows
        together = 1 if source.apart else source.replicates
        # At least two jobs, unless they would be too small to hide Python's cost.
        rows = min(rows, max(_FIRST_PATHS, source.replicates * len(points) // 2))
        size = min(len(points), 2 ** int(math.log2(max(rows // together, 1))))
        # New paths for new fits: the old ones chose them, and would bias them.
        keys = ("derivatives", self._seed, self._plan.ladder, self._size)

        def work(job: tuple[int, int]) -> np.ndarray:
            first, start = job
            draws = SobolNoise(
                keys, range(first, first + together), range(start, start + size), finest.axis
            )
            return source.sample(ladder, draws)

        jobs = [
            (first, s) for s in points[::size] for first in range(0, source.replicates, together)
        ]
        found = np.concatenate(side_by_side(work, jobs, finest.z0))
        return found.reshape(-1, source.replicates, *found.shape[1:]).mean(0)

    def _parts(self, means: np.ndarray, gaps: np.ndarray) -> _Parts:
        count, nominal, rows = len(means), self._plan.expansion, []

        @cache
        def moments(weights: Weights, of_gaps: bool = False) -> np.ndarray:
            samples = np.einsum("l,rle->re", weights, gaps if of_gaps else means)
            return np.stack([samples.mean(0), samples.std(0, ddof=1) / count**0.5], 1)

        def contrast(entry: int, weights: Weights, of_gaps: bool = False) -> Contrast:
            value, error = moments(weights, of_gaps)[entry].tolist()
            return Contrast(value, max(0.0, abs(value) - 2 * error), abs(value) + error)

        quantile = stdtrit(count - 1, 0.975)
        for entry, least in enumerate(self._source.tolerance.least):
            expansion = nominal.as_shown(partial(contrast, entry))
            value, error = moments(expansion.limit)[entry]
            bias = expansion.bias(partial(contrast, entry), abs(value) + least)
            fit = contrast(entry, (1.0,), True)
            hidden = self._source.bias[entry] + self._time_bias * max(abs(value), least)
            rows.append((value, quantile * error, *bias, fit.clear, fit.size - fit.clear, hidden))
        return _Parts(*np.array(rows).T)

    def _keep(self, parts: _Parts) -> Look:
        """An earlier look stays the best if it is narrower and agrees with this one."""
        source, value, width = self._source, parts.value, parts.half_width
        sizes = {
            PARTS["sampling"]: parts.sampling,
            PARTS["extrapolation"]: parts.extrapolation + parts.unclear_extrapolation,
            PARTS["fit"]: parts.fit + parts.unclear_fit,
            "the finite difference, or changes in time that the dates miss": parts.hidden,
        }
        shares = source.tolerance.shares(width, value)
        worst = int(np.argmax(np.nan_to_num(shares, nan=math.inf)))
        cause = max(sizes, key=lambda name: sizes[name][worst])
        reason = f"the half-width is {shares[worst]:.2g} times the tolerance, mostly from {cause}"
        reason = reason if np.isfinite(value).all() else "its samples are not finite"
        look, old = Look(value, width, shares <= 1, reason), self.best
        agrees = (np.abs(old.value - value) <= old.half_width + width).all()
        if not (agrees and source.tolerance.shares(old.half_width, old.value).max() < shares.max()):
            self.best = look
        return look

    def _may_go_on(self, parts: _Parts, aim: Tolerance, zero: bool) -> bool:
        """Turn to finer levels or larger fits, unless more paths will do. False if nothing will."""

        def share(width: np.ndarray) -> float:
            # A tolerance that may still grow with the value must not send the search further.
            return aim.shares(width, np.abs(parts.value) + parts.sampling).max()

        plan, larger = self._plan, self._fits.states(self._size + 1, self._plan.ladder)
        if share(parts.hidden) >= 1 and share(parts.half_width) < 2 * share(parts.hidden):
            return False
        biased = share(parts.extrapolation + parts.fit) > _BIAS_SHARE
        # Where the noise is in the coarsest level, it is cheaper to drop that than to sample it.
        coarse = share(parts.unclear_extrapolation) > max(share(parts.sampling), _NOISY)
        if not (biased or coarse) or (zero and share(parts.sampling) > 1):
            noise = share(parts.sampling) * self._paths**0.5
            worth = noise**2 * self._source.walks > _FIT_COST * larger
            if worth and not zero and _FIT_GAIN * noise < self._old_noise:
                self._size, self._old_noise = self._size + 1, noise
            elif worth and not zero:
                self._old_noise = 0.0
            return True
        blames_fit = plan.single or (biased and share(parts.fit) >= share(parts.extrapolation))
        if blames_fit and larger < math.inf:
            self._size += 1
            return True
        self._plan = plan if plan.single else plan.with_finer_levels()
        return not plan.single and self._plan.ladder[-1] <= _MOST_STEPS
