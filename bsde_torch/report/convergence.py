"""`convergence`: what the command `train` measures, from Python."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from bsde_torch.analysis.snapshots import along_paths, exercise_region
from bsde_torch.analysis.study import plan_study
from bsde_torch.backward.base import Scheme
from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.checks.probe import prepare
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import InputError, whole_number
from bsde_torch.forward.starts import Start
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE, defines
from bsde_torch.regressors.base import Regressor
from bsde_torch.report.folder import Results, strict
from bsde_torch.report.solution_figures import exercise_figure, paths_figure
from bsde_torch.report.study_figures import orders_figure
from bsde_torch.report.study_tables import error_rows, study_tables
from bsde_torch.solver.solution import Solution, functions_of


class Fields(dict[str, Any]):
    """An entry of `results.json`, whose keys can be read as attributes too."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"no field {name!r}; there are {', '.join(self)}") from None


class Convergence:
    """A convergence study. Its repr is the table of orders, or of errors for a single N.

    Attributes:
        rates: By error: `order`, `limit_order`, their intervals, `theory`, `verdict` and so on.
        runs: One dictionary for each N and seed.
        solutions: The fitted `Solution` by (N, seed), unless the fit diverged.
        results: All of it, laid out as in `results.json`.
    """

    def __init__(self, results: Results, solutions: dict[tuple[int, int], Solution]) -> None:
        self.results, self.solutions = results, solutions
        self.rates = {name: Fields(rate) for name, rate in results["rates"].items()}
        self.runs = [Fields(run) for run in results["runs"]]

    def records(self) -> list[dict[str, Any]]:
        """One flat row for each run, for `pandas.DataFrame`."""
        return error_rows(self.results)

    def plot(self) -> Figure:
        """Each error against N beside its theoretical slope. No file is written."""
        return orders_figure(self.results, self.results["rates"])

    def __repr__(self) -> str:
        return study_tables(self.results)[-1].text()

    def _repr_html_(self) -> str:
        return study_tables(self.results)[-1].html()


@own_numerics()
def convergence(
    model: FBSDE,
    steps: Sequence[int] | int | str = "auto",
    *,
    scheme: Scheme | None = None,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    spacing: str = "even",
    seed: int = 0,
    repeats: int = 1,
    targets: str = "auto",
    paths: int | str | None = None,
    nodes: int | str | None = None,
    start: Start | None = None,
    errors: Sequence[str] | str = "default",
    p: float = 2.0,
    eval_paths: int | str | None = None,
    limit_law: bool = False,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    checkpoints: str | Path | None = None,
) -> Convergence:
    """Solve for each N in `steps`, and set the measured orders against the theory.

    It gives the numbers of the command `train`. A level that diverges is a run with the status
    "failed". The arguments that are not listed here are those of `solve`.

    Args:
        model: The equation.
        steps: The values of N; "auto" follows from the dimension.
        repeats: Fits for each N, with the seeds from `seed` on.
        errors: "default", "all", or a list of names such as "y0" and "y_strong".
        p: The errors along paths are L^p norms.
        eval_paths: The fresh paths on which they are measured.
        limit_law: Whether to test the limit law of √N times the error too.
        checkpoints: A folder in which trained fits keep their checkpoints, so that the same call
            goes on from them. Without it no file is written.

    Raises:
        InputError: For a wrong model or setting.
    """
    study = plan_study(
        model, prepare(model, device, dtype), steps, scheme=scheme, forward=forward,
        regressor=regressor, spacing=spacing, seed=seed, repeats=repeats, targets=targets,
        paths=paths, nodes=nodes, start=start, errors=errors, p=p, eval_paths=eval_paths,
        limit_law=limit_law,
    )  # fmt: skip
    if checkpoints is not None:
        study.keep_checkpoints(Path(checkpoints))
    done = {(n, seed): study.run(n, seed) for n in study.ladder for seed in study.seeds}
    runs = strict([run for run, _ in done.values()])
    solutions = {key: solution for key, (_, solution) in done.items() if solution is not None}
    parts = {key: getattr(study.method, key) for key in ("scheme", "forward", "regressor")}
    names = {key: type(part).__name__ for key, part in ({"model": model} | parts).items()}
    results = {"names": names, "truth": study.truth, "runs": runs}
    levels = [functions_of(found) for (_, own), found in solutions.items() if own == seed]
    return Convergence(strict(results | study.rates(runs) | study.pictures(levels)), solutions)


@own_numerics()
def plot_paths(solution: Solution, paths: int = 5, seed: int = 0) -> Figure:
    """Y and Z's first component along a few paths, beside the model's `solution` if it has one.

    Args:
        solution: What `solve` returned.
        paths: How many to draw, up to 100.
        seed: The same seed gives the same paths.
    """
    level = functions_of(solution)
    closed = ClosedForm(level.equation) if defines(level.equation.original, "solution") else None
    return paths_figure(along_paths(level, closed, whole_number("paths", paths, high=100), seed))


@own_numerics()
def plot_exercise(solution: Solution) -> Figure:
    """The exercise region: over time if d = 1, and at three dates if d = 2.

    Raises:
        InputError: For a model with d > 2, or with no exercise time between 0 and T.
    """
    if not (regions := exercise_region(functions_of(solution))):
        raise InputError("An exercise region needs d <= 2 and an exercise time between 0 and T.")
    return exercise_figure(regions)
