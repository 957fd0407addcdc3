"""Choosing levels, fit size and paths until one derivative meets its tolerance."""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bsde_torch.core.errors import Diverged
from bsde_torch.core.threads import side_by_side
from bsde_torch.derivatives.draws import Draws
from bsde_torch.derivatives.fits import Fits
from bsde_torch.derivatives.ladder import Ladder
from bsde_torch.derivatives.sources import Source
from bsde_torch.estimation.expansions import Contrast, Weights
from bsde_torch.estimation.plan import Plan
from bsde_torch.estimation.result import PARTS

_FIRST_PATHS, _PILOT_PATHS = 512, 256
_MOST_STEPS = 4096  # as for Y_0
# Of one job: its rows; the numbers in its noise; its rows times steps, if it keeps their graph.
_MOST_ROWS, _MOST_NOISE, _MOST_ATTACHED = 2048, 2**23, 2**15
_FLOOR_SHARE = 0.6  # of the tolerance; with more bias than that, paths are wasted
_FIT_COST = 8  # of one state at one date, in steps of one path
_SETTLED = 0.25  # of the tolerance; a noise below that is not worth more paths
_MOST_LOOKS_AT_ZERO = 5  # that all contain 0, by when the work has grown sixteenfold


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


class Refinement:
    """`doubt` is the relative error that is charged for what no grid resolves in time."""

    def __init__(
        self, source: Source, plan: Plan, fits: Fits, seed: int, spread: float, doubt: float
    ) -> None:
        self._source, self._plan, self._fits, self._size = source, plan, fits, 0
        self._seed, self._spread, self._doubt = seed, spread, doubt
        equation = plan.method.equation
        # Autograd misses the paths that a bump would carry across a discontinuity.
        crossing = source.attached and bool(equation.events.times)
        #: Whether the derivative is right whatever the fits.
        self._exact = not plan.fitted or (
            plan.affine and not (equation.events.optional or crossing)
        )
        self.best = Look.unknown(len(source.bias), "its first paths were not finished")
        #: About what the next look costs, in steps of one path.
        self.price = 0

    def looks(self) -> Iterator[None]:
        """Improve `best`, with a pause before each further look."""
        ladder, at_zero = self._fits.ladder(0, self._plan.ladder), 0
        pilot = Ladder(ladder.levels[len(ladder.levels) // 4 :][:1])
        points = range(_PILOT_PATHS // self._source.replicates)
        draws = Draws(
            ("pilot", self._seed), range(self._source.replicates), points, ladder.finest.axis
        )
        self._source.prepare(pilot, draws, self._spread)
        while True:
            try:
                for parts in self._samples():
                    look = self._keep(parts)
                    zero = np.abs(look.value) <= look.half_width
                    at_zero = at_zero + 1 if (zero | look.converged).all() else 0
                    if look.converged.all() or not np.isfinite(look.half_width).all():
                        return
                    if at_zero == _MOST_LOOKS_AT_ZERO:
                        advice = (
                            ". It cannot be told from 0, which rtol alone cannot meet; set atol"
                        )
                        self.best = self.best._replace(reason=self.best.reason + advice)
                        return
                    if (refined := self._refined(parts)) is False:
                        return
                    yield
                    if refined:
                        break
            except Diverged as error:
                self.best = self.best._replace(reason=f"a further fit failed. {error}".rstrip("."))
                return

    def _samples(self) -> Iterator[_Parts]:
        """On the current fits, from twice the paths each time."""
        plan, source = self._plan, self._source
        ladder = self._fits.ladder(self._size, plan.ladder)
        compared = max(len(plan.ladder) - 2, 0)
        rough = (
            None if self._exact else self._fits.ladder(self._size - 1, plan.ladder[compared:][:1])
        )
        for one in filter(None, (ladder, rough)):
            source.adapt(one)
        points = range(_FIRST_PATHS // source.replicates)
        means, gaps = (
            np.zeros((source.replicates, n, len(source.bias))) for n in (len(plan.ladder), 1)
        )
        while True:
            # Smaller fits are walked beside the others, whose error the change stands for.
            new = self._mean(Ladder([*rough.levels, *ladder.levels]) if rough else ladder, points)
            share = len(points) / points.stop
            means = means + share * (new[:, bool(rough) :] - means)
            if rough:
                gaps = gaps + share * (new[:, [1 + compared]] - new[:, :1] - gaps)
            parts = self._parts(means, gaps)
            if source.tolerance.shares(parts.unclear_fit, parts.value).max() < _SETTLED:
                rough = None
            self._paths, points = (
                source.replicates * points.stop,
                range(points.stop, 2 * points.stop),
            )
            self.price = source.walks * source.replicates * len(points) * sum(plan.ladder)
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
            draws = Draws(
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
            rows.append((value, quantile * error, *bias, fit.clear, fit.size - fit.clear))
        return _Parts(*np.array(rows).T)

    def _keep(self, parts: _Parts) -> Look:
        """Add up a look's half-width. An earlier one stays if it is narrower and agrees."""
        source, value = self._source, parts.value
        hidden = source.bias + self._doubt * np.maximum(np.abs(value), source.tolerance.least)
        noise = np.hypot(parts.sampling, np.hypot(parts.unclear_extrapolation, parts.unclear_fit))
        width = np.nan_to_num(hidden + parts.extrapolation + parts.fit + noise, nan=math.inf)
        sizes = {
            PARTS["sampling"]: parts.sampling,
            PARTS["extrapolation"]: parts.extrapolation + parts.unclear_extrapolation,
            PARTS["fit"]: parts.fit + parts.unclear_fit,
            "the length of the bump, or what no grid resolves in time": hidden,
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
        self._hidden = source.tolerance.shares(hidden, value).max()
        return look

    def _refined(self, parts: _Parts) -> bool | None:
        """True for new fits, False if none are left to try, and None where more paths will do."""
        plan, shares = self._plan, partial(self._source.tolerance.shares, value=parts.value)
        # A tolerance that may still grow with the value must not send the search to finer fits.
        reach = partial(self._source.tolerance.shares, value=np.abs(parts.value) + parts.sampling)
        if self._hidden >= 1 and shares(self.best.half_width).max() < 2 * self._hidden:
            return False
        if reach(parts.extrapolation + parts.fit).max() <= _FLOOR_SHARE:
            due = self._paths * shares(parts.sampling).max() ** 2 * self._source.walks
            if due < _FIT_COST * self._fits.states(self._size + 1, plan.ladder):
                return None
            self._size += 1
            return True
        if shares(parts.fit).max() >= shares(parts.extrapolation).max() or plan.single:
            if math.isfinite(self._fits.states(self._size + 1, plan.ladder)):
                self._size += 1
                return True
            if plan.single:
                return False
        self._plan = plan.with_finer_levels()
        return self._plan.ladder[-1] <= _MOST_STEPS
