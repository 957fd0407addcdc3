"""The errors of one level and seed, and the budget of each: the parts that make it up."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from bsde_torch.analysis.around_truth import AroundTruth
from bsde_torch.analysis.claims import CLAIMS
from bsde_torch.analysis.fit_errors import FitErrors
from bsde_torch.analysis.fits import Fits
from bsde_torch.analysis.norms import Measured
from bsde_torch.analysis.path_errors import PathErrors
from bsde_torch.analysis.reference import REFERENCE_MARKS, Reference, true_reference
from bsde_torch.analysis.scheme_errors import ALONG_PATHS, AT_X0, SchemeErrors, Side
from bsde_torch.analysis.weak_error import weak_error
from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.core.calculus import rms
from bsde_torch.core.errors import Diverged
from bsde_torch.correction.pathwise import AroundFit
from bsde_torch.equation.gradients import typical_states
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.solution import functions_of

_WEAK_WORK = 8192  # steps for each path that the errors are measured on

Errors = dict[str, Measured]
#: One level, or a level and the next finer one where they are compared with each other.
Compared = list[DiscreteFunctions]


class Shares(NamedTuple):
    discretisation: float
    regression: float
    #: The standard error of the first and a bound on its bias, if it was measured by itself.
    uncertainty: tuple[float, float] | None = None


Split = dict[str, Shares]


@dataclass(frozen=True)
class LevelErrors:
    fits: Fits
    closed: ClosedForm | None
    truth: dict[str, Any] | None
    names: tuple[str, ...]
    #: The errors that are differences between two levels, for want of a truth.
    differenced: list[str]
    paths: PathErrors
    #: Those of the study, which set the work of the weak error and of the correction.
    eval_paths: int
    with_budget: bool
    steps: int
    seed: int

    def measure(self, report: Callable[[float], None]) -> dict[str, Any]:
        """The entries `errors`, `budget`, `split` and `corrected` of a run."""
        levels = self._levels(lambda steps: functions_of(self.fits.earlier(steps, self.seed)))
        errors, reference = self._at_x0(levels), self._reference(levels)
        first: Errors = {}
        share = 0.3 if self.fits.split == "correction" else 1.0  # of the work, along paths
        if reference is not None and self.paths.names:
            along_paths, first = self.paths.measure(
                levels[0].in_double(), reference, lambda done: report(share * done)
            )
            errors |= along_paths
        if "x_weak" in self.names:
            errors["x_weak"] = weak_error(
                self.fits.method, self.steps, self.seed, _WEAK_WORK * self.eval_paths
            )
        errors = {name: errors[name] for name in self.names if name in errors}
        entry: dict[str, Any] = {"errors": {name: error.value for name, error in errors.items()}}
        if len(levels) == 2:
            companion = next(level.steps for level in levels if level.steps != self.steps)
            entry |= {"companion": companion, "differenced": self.differenced}
        if self.with_budget:
            if self.fits.split == "correction":
                split = self._by_correction(
                    levels, errors, lambda f: report(share + (1 - share) * f)
                )
            else:
                split = self._against_grid(levels, errors, first) or self._by_bounds(levels, errors)
            bounds = self._of_the_reference(levels[0], reference, first)
            rounding = self._rounding(levels[0])
            entry["budget"] = {
                name: {
                    "discretisation": split[name].discretisation,
                    "regression": split[name].regression,
                    "sampling": error.stderr,
                    "reference": bounds.get(name, 0.0),
                    "rounding": rounding[name],
                }
                for name, error in errors.items()
            }
            entry["split"] = self.fits.split
            entry["corrected"] = {
                name: dict(zip(("sampling", "bias"), shares.uncertainty, strict=True))
                for name, shares in split.items()
                if shares.uncertainty
            }
        return entry

    def _levels(self, solved: Callable[[int], DiscreteFunctions]) -> Compared:
        if not self.differenced or not self.with_budget:
            return [solved(self.steps)]
        halves = self.steps % 2 == 0 and self.steps // 2 > len(self.fits.method.equation.breaks)
        coarser = self.steps // 2 if halves else self.steps
        return [solved(coarser), solved(2 * coarser)]

    def _behind(self, name: str, levels: Compared) -> Compared:
        """The levels whose fits enter the named error."""
        return [level for level in levels if name in self.differenced or level.steps == self.steps]

    def _reference(self, levels: Compared) -> Reference | None:
        if self.closed is not None:
            return true_reference(self.closed, self.closed.equation)
        if len(levels) == 1:
            return None
        finer = levels[1].in_double()
        return Reference(finer, finer.guess, self.fits.method.forward, 2, finer.grid)

    def _at_x0(self, levels: Compared) -> Errors:
        def value(level: DiscreteFunctions, name: str) -> tuple[list[float], float]:
            if name == "y0" and self.fits.corrects:
                found = self.fits.at_x0(level, self.seed)
                return [found.y0], found.stderr
            return _fitted(level, name), 0.0

        errors: Errors = {}
        for name in {"y0", "z0"}.intersection(self.names):
            sides = [value(level, name) for level in self._behind(name, levels)]
            if name not in self.differenced and self.truth is not None:
                sides.append(([self.truth["y0"]] if name == "y0" else self.truth["z0"], 0.0))
            if len(sides) == 2:
                (one, one_error), (other, other_error) = sides
                errors[name] = Measured(math.dist(one, other), math.hypot(one_error, other_error))
        return errors

    def _against_grid(self, levels: Compared, errors: Errors, first: Errors) -> Split | None:
        """The grid's error, and what the fit changes in it."""
        if self.fits.grid_method is None:
            return None
        try:
            exact = self._levels(self.fits.grid)
        except Diverged:
            return None
        # Where the grid is no better than the fit, or is no longer exact, it gives no orders.
        method, equation = self.fits.method, self.fits.method.equation
        trusted = not (method.regressor.interpolates or equation.kind or levels[0].result.training)
        trusted = trusted and not equation.traits.discontinuous
        split = {name: Shares(error.value, 0.0) for name, error in errors.items()}
        for name, error in self._at_x0(exact).items():
            pairs = zip(self._behind(name, levels), self._behind(name, exact), strict=True)
            change = sum(math.dist(_fitted(a, name), _fitted(b, name)) for a, b in pairs)
            split[name] = Shares(error.value, change, (0.0, 0.0) if trusted else None)
        reference = self._reference(exact)
        if first and reference is not None:
            for name, error in self.paths.on_first_chunk(exact[0].in_double(), reference).items():
                share = error.value / first[name].value if first[name].value else 1.0
                own = (error.stderr, 0.0) if trusted and CLAIMS[name].of != "x" else None
                split[name] = Shares(
                    share * errors[name].value, abs(1 - share) * errors[name].value, own
                )
        return split

    def _by_bounds(self, levels: Compared, errors: Errors) -> Split:
        found = [self.fits.regression_error(level, self.seed, self.paths.p) for level in levels]
        return {name: self._bounded(name, e.value, levels, found) for name, e in errors.items()}

    def _bounded(self, name: str, error: float, levels: Compared, found: list[FitErrors]) -> Shares:
        """From the size of each level's regression error, which is taken to be orthogonal."""
        behind, horizon = self._behind(name, levels), self.fits.method.equation.horizon
        pairs = zip(levels, found, strict=True)
        part = sum(own.within(name, horizon) for level, own in pairs if level in behind)
        measured = self.fits.split == "correction" and math.isfinite(part)
        part = part if measured else min(part, error * (1 if levels[0].result.training else 10))
        return Shares(math.sqrt(max(error**2 - part**2, 0.0)), part)

    def _by_correction(
        self, levels: Compared, errors: Errors, report: Callable[[float], None]
    ) -> Split:
        """From samples of the scheme's exact solution."""
        if all(CLAIMS[name].of == "x" for name in errors):
            return {name: Shares(error.value, 0.0) for name, error in errors.items()}
        method, closed, reference = self.fits.method, self.closed, self._reference(levels)
        sides = [
            Side(level, AroundTruth(method, level.steps, closed) if closed else AroundFit(level))
            for level in levels
        ]
        along_paths = any(name not in AT_X0 and CLAIMS[name].of != "x" for name in errors)
        exact = SchemeErrors(sides, reference, along_paths, self.eval_paths, self.seed)
        for name in (name for name in AT_X0 if name in errors and name not in self.differenced):
            assert self.truth is not None
            side = [level.steps for level in levels].index(self.steps)
            exact.against_truth(name, side, np.ravel(self.truth[name]).tolist())
        wanted = [name for name in errors if name in AT_X0 + ALONG_PATHS * (self.paths.p == 2)]
        exact.sample(wanted, report)
        found = [exact.distance(side) for side in range(len(sides))]
        if not all(math.isfinite(own.y + own.z) for own in found):
            return self._by_bounds(levels, errors)
        split = {name: self._bounded(name, e.value, levels, found) for name, e in errors.items()}
        for name in wanted:
            error, bias = exact.error(name)
            if name == "y0" and self.fits.corrects and not closed:  # which may be more precise
                left = sum(
                    self.fits.at_x0(v, self.seed).left.y0 for v in self._behind(name, levels)
                )
                if errors[name].stderr + left < error.stderr + bias:
                    error, bias = errors[name], left
            split[name] = Shares(error.value, split[name].regression, (error.stderr, bias))
        return split

    def _of_the_reference(
        self, level: DiscreteFunctions, reference: Reference | None, first: Errors
    ) -> dict[str, float]:
        """How much of each error may be the reference's own."""
        bounds = {"y0": self.truth["uncertainty"]} if self.truth else {}
        if first and reference is not None and reference.is_discretised:
            # Halving the reference's steps changes an error by about the reference's own effect.
            coarser = replace(reference, substeps=reference.substeps // 2)
            other = self.paths.on_first_chunk(level.in_double(), coarser)
            bounds |= {name: abs(other[name].value - first[name].value) for name in first}
        if self.closed is not None and "jump_strong" in self.names:
            t, x = self.closed.equation.horizon / 2, typical_states(self.closed.equation)
            used, finer = (self.closed.settled_jump_term(t, x, n * REFERENCE_MARKS) for n in (1, 8))
            bounds["jump_strong"] = bounds.get("jump_strong", 0.0) + rms(used - finer)
        return bounds

    def _rounding(self, level: DiscreteFunctions) -> dict[str, float]:
        """The size below which each error is zero to rounding."""
        equation = self.fits.method.equation.in_double()
        x = typical_states(equation)
        y_size = rms(equation.terminal(x)) + abs(level.y0)
        x_size = rms(x) * equation.dim**0.5
        of_paths = min(1e4 * torch.finfo(x.dtype).eps, 1e-5)
        of_fits = min(1e4 * torch.finfo(level.equation.x0.dtype).eps, 1e-7)
        forward = {"x_strong": of_paths * x_size, "x_weak": of_paths * y_size}
        return dict.fromkeys(self.names, of_fits * y_size) | forward


def _fitted(level: DiscreteFunctions, name: str) -> list[float]:
    return [level.y0] if name == "y0" else level.z0[: level.equation.noise_dim].tolist()
