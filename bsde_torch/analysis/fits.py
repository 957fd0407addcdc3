"""The fits that a study needs, each made once: its own and the grid's."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bsde_torch.analysis.fit_errors import FitErrors, can_correct, from_fresh_paths, from_held_out
from bsde_torch.core.errors import InputError
from bsde_torch.regressors.grid import Grid
from bsde_torch.schemes.base import Method, unreported
from bsde_torch.schemes.monitor import Listener, Reading, Stopwatch
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import choose_method, fit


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


class Fit(NamedTuple):
    solution: Solution
    seconds: float
    readings: list[Reading]


class Fits:
    def __init__(self, method: Method, with_budget: bool, correction_paths: int) -> None:
        self.grid_method = _grid_method(method) if with_budget else None
        #: Whether Y^N_0 is corrected by the residuals, which is done where there is no grid.
        self.corrects = with_budget and self.grid_method is None and can_correct(method)
        self.method, self._correction_paths = replace(method, tilt=self.corrects), correction_paths
        self.checkpoints: Path | None = None
        self._own: dict[tuple[int, int], Fit] = {}
        self._grids: dict[int, DiscreteFunctions] = {}
        self._errors: dict[tuple[int, int], FitErrors] = {}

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

    def grid(self, steps: int) -> DiscreteFunctions:
        assert self.grid_method is not None
        if steps not in self._grids:
            self._grids[steps] = functions_of(fit(self.grid_method, steps, 0))
        return self._grids[steps]

    def regression_error(self, level: DiscreteFunctions, seed: int) -> FitErrors:
        if not self.corrects:
            return from_held_out(level)
        if (level.steps, seed) not in self._errors:
            found = from_fresh_paths(level, self._correction_paths, seed)
            self._errors[level.steps, seed] = found
        return self._errors[level.steps, seed]
