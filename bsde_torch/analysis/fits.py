"""The fits that a study needs, each made once: its own and the grid's."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bsde_torch import policy
from bsde_torch.analysis.fit_errors import (
    AtX0,
    FitErrors,
    can_correct,
    corrected_at_x0,
    from_fresh_paths,
    from_held_out,
)
from bsde_torch.analysis.sampled_flops import sampled_flops
from bsde_torch.analysis.training_error import training_error
from bsde_torch.backward.base import Method, unreported
from bsde_torch.backward.monitor import Listener, Reading, Stopwatch
from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.core.errors import InputError
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.correction.coverage import Coverage
from bsde_torch.correction.pathwise import is_differentiable
from bsde_torch.expectations.quadrature import quadrature_axes
from bsde_torch.regressors.grid import Grid
from bsde_torch.ridge.formula import Formula
from bsde_torch.ridge.shape import suits_formulas
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import choose_method, fit
from bsde_torch.training.scheme import TrainedScheme


def _grid_method(method: Method) -> Method | None:
    """The same scheme with exact expectations, where a grid can give them."""
    limit, equation, own = method.scheme.limit(), method.equation.in_double(), method.regressor
    if limit is None or equation.dim > (1 if equation.events else 2):
        return None
    grid = Grid(own.nodes_in(equation.dim) * 3 // 2) if isinstance(own, Grid) else Grid()
    try:
        return choose_method(
            equation,
            limit,
            method.forward,
            grid,
            start=method.start,
            team=method.team,
            spacing=method.spacing,
        )
    except InputError:
        return None


def _split(method: Method) -> str:
    """How the fit's share of an error is told from the scheme's, where no grid can."""
    equation = method.equation
    if isinstance(method.scheme, TrainedScheme):
        return "training"
    smooth = not (equation.kind or equation.traits.discontinuous)
    regresses = isinstance(method.scheme, RegressionScheme)
    return "correction" if smooth and regresses and is_differentiable(method) else "residuals"


def without_dear_quadrature(method: Method) -> Method:
    """Hundreds of nodes a state buy digits that a study gets from the correction instead."""
    equation, parts = method.equation, (method.scheme, method.forward, method.regressor)
    dear = quadrature_axes(equation, method.forward) == policy.MOST_QUADRATURE_AXES
    if not (dear and method.expectation.exact) or method.regressor.interpolates:
        return method
    if equation.dim < LOW_DIM or _split(method) != "correction":
        return method
    by_formula = not Formula.lacks(equation, *parts) and suits_formulas(equation)
    return replace(method, targets="formula" if by_formula else "antithetic")


class Fit(NamedTuple):
    solution: Solution
    seconds: float
    readings: list[Reading]


class Fits:
    def __init__(self, method: Method, with_budget: bool, correction_paths: int) -> None:
        self.grid_method = _grid_method(method) if with_budget else None
        #: The entry `split` of a run.
        self.split = "grid" if self.grid_method else _split(method) if with_budget else None
        #: Whether Y^N_0 is corrected by the residuals, which is done where there is no grid.
        self.corrects = with_budget and self.grid_method is None and can_correct(method)
        self.method = replace(method, states=Coverage()) if self.corrects else method
        self._correction_paths = correction_paths
        self.checkpoints: Path | None = None
        self._own: dict[tuple[int, int], Fit] = {}
        self._flops: dict[int, int | None] = {}
        self._grids: dict[int, DiscreteFunctions] = {}
        self._errors: dict[tuple[int, int], FitErrors] = {}
        self._at_x0: dict[tuple[int, int], AtX0] = {}
        #: Gives a solution that was made earlier, by N and seed.
        self.stored: Callable[[int, int], Solution | None] = lambda steps, seed: None

    def forget_below(self, steps: int) -> None:
        self._own = {key: kept for key, kept in self._own.items() if key[0] >= steps}
        self._grids = {n: kept for n, kept in self._grids.items() if n >= steps}

    def own(
        self,
        steps: int,
        seed: int,
        report: Callable[[float], None] = unreported,
        listener: Listener | None = None,
    ) -> Fit:
        """The listener hears its readings, also if the fit was made earlier."""
        if (steps, seed) not in self._own:
            self._own[steps, seed] = self._made(steps, seed, report, listener)
        elif listener:
            for reading in self._own[steps, seed].readings:
                listener(reading)
        return self._own[steps, seed]

    def _made(
        self, steps: int, seed: int, report: Callable[[float], None], listener: Listener | None
    ) -> Fit:
        clock, readings = Stopwatch(), []

        def listen(reading: Reading) -> Any:
            readings.append(reading._replace(snapshot=None))
            with clock.stopped():
                return listener(reading) if listener else None

        checkpoint = self.checkpoints and self.checkpoints / f"steps{steps}_seed{seed}.pt"
        solution = fit(self.method, steps, seed, report, listen, checkpoint)
        trained = solution.training and solution.training.seconds
        return Fit(solution, trained or clock.seconds, readings)

    def flops(self, steps: int) -> int | None:
        """Of a scheme that does not count its own."""
        if steps not in self._flops:
            self._flops[steps] = sampled_flops(self.method, steps)
        return self._flops[steps]

    def grid(self, steps: int) -> DiscreteFunctions:
        assert self.grid_method is not None
        if steps not in self._grids:
            self._grids[steps] = functions_of(fit(self.grid_method, steps, 0))
        return self._grids[steps]

    def earlier(self, steps: int, seed: int) -> Solution:
        """The solution alone, which is not fitted again if it has been stored."""
        stored = (steps, seed) not in self._own and self.stored(steps, seed)
        return stored or self.own(steps, seed).solution

    def at_x0(self, level: DiscreteFunctions, seed: int) -> AtX0:
        if (key := (level.steps, seed)) not in self._at_x0:
            self._at_x0[key] = corrected_at_x0(level, self._correction_paths, seed)
        return self._at_x0[key]

    def regression_error(self, level: DiscreteFunctions, seed: int, p: float) -> FitErrors:
        """Where the scheme's exact solution is not at hand."""
        if (key := (level.steps, seed)) not in self._errors:
            if level.result.training:
                self._errors[key] = training_error(level, seed, p)
            elif self.corrects:
                self._errors[key] = from_fresh_paths(level, self.at_x0(level, seed), seed)
            else:
                self._errors[key] = from_held_out(level)
        return self._errors[key]
