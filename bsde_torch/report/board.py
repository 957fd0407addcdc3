"""`compare`: several methods on several problems, and the `Board` of their results."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from bsde_torch.analysis import entries as planning
from bsde_torch.analysis.entries import Entry, run_entries
from bsde_torch.analysis.estimated_truth import add_reference, checked_tolerance
from bsde_torch.analysis.scores import SCORES
from bsde_torch.analysis.time_step import add_time_step
from bsde_torch.backward.base import Scheme
from bsde_torch.checks.probe import prepare
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import InputError, Mismatch, unknown
from bsde_torch.forward.starts import Start
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor
from bsde_torch.report import board_file, leaderboard, verdicts
from bsde_torch.report.board_figures import AXES, cost_figure
from bsde_torch.report.board_table import at_equal_flops, board_table, explained_table
from bsde_torch.report.folder import Results, strict
from bsde_torch.report.lineup import contestants
from bsde_torch.report.text import Table
from bsde_torch.report.verdicts import Versus
from bsde_torch.training.checkpoint import settings_as_text
from bsde_torch.training.scheme import TrainedScheme


class Board:
    """The results of `compare`. Its repr is the table, as HTML in a notebook. `+` joins two."""

    def __init__(self, all_results: list[Results]) -> None:
        self._results, self._lineup = all_results, contestants(all_results)
        self._rows = leaderboard.leaderboard(self._lineup)

    def records(self) -> list[dict[str, Any]]:
        """One flat row for each model, method, N, budget and seed, for `pandas.DataFrame`.

        `y0`, `u` and `z` are the relative errors, and None where the truth is unknown. Against a
        `reference`, `y0_reference`, `u_reference` and `z_reference` are its own uncertainties.
        `value` is Y_0 itself, and `budget` the seconds that were asked. The other keys are
        `model`, `dim`, `method`, `steps`, `seed`, `seconds`, `flops`, `iterations`, `parameters`,
        `status` and the `reason` for a failure.
        """
        return [
            {"model": one.model, "method": one.method}
            | {key: run.get(key) for key in ("steps", "seed", "seconds")}
            | one.errors(run)
            | {"value": run.get("y0"), "iterations": leaderboard.training_of(run).get("iterations")}
            | {"parameters": leaderboard.parameters_of(run)}
            | {key: run.get(key) for key in ("status", "reason")}
            | {"dim": one.dim, "budget": leaderboard.budget_of(run, slot)}
            | {"flops": leaderboard.flops_of(run)}
            | leaderboard.uncertainties_of(one)
            for one in self._lineup
            for slot, runs in one.levels.items()
            for run in runs
        ]

    def scores(self) -> dict[str, float]:
        """By method, the best first. A method that is the best everywhere has the score 1.

        It is the geometric mean, over problems, N and budgets, of the method's median error over
        the best median. The error is that of u, or else of Y_0. It is capped at 100%, which is
        also what a method gets that fails or cannot take the problem.
        """
        self._warn_if_mixed(self._rows)
        return verdicts.scores(self._lineup)

    def versus(self, first: str, second: str, error: str | None = None) -> Versus:
        """The first method's error over the second's, paired by problem, N, budget and seed.

        Args:
            first: The name of a method.
            second: That of another.
            error: "u", "z" or "y0". By default it is u where that is known, and otherwise Y_0.
        """
        methods = dict.fromkeys(one.method for one in self._lineup)
        for name in (name for name in (first, second) if name not in methods):
            raise unknown("method", name, methods)
        if error not in (None, *SCORES):
            raise unknown("error", error, SCORES)
        if not (pairs := verdicts.pairs_of(self._lineup, first, second, error)):
            raise InputError(
                f"{first} and {second} have no fits with the same problem, N, budget and seed, and "
                f"a known error{f' of {error}' if error else ''}."
            )
        self._warn_if_mixed([row for row in self._rows if row["method"] in (first, second)])
        return verdicts.judged(pairs)

    def _warn_if_mixed(self, rows: list[leaderboard.Row]) -> None:
        if leaderboard.is_mixed(rows) and any(row.get("budget") for row in rows):
            warnings.warn(
                "These methods had their seconds on different machines, so equal budgets are not "
                'equal work; see the table at equal flops, or plot(x="flops").',
                stacklevel=3,
            )

    def latex(self) -> str:
        """A `table` environment that needs no package. A large table is continued in others."""
        return board_table(self._finished_rows()).latex()

    def plot(self, x: str = "seconds") -> Figure:
        """The errors against "seconds", "flops", "steps" or "dim". No file is written."""
        if x not in AXES:
            raise unknown("axis", x, AXES)
        self._finished_rows()
        return cost_figure(self._lineup, x)

    def save(self, path: str | Path) -> None:
        """Write it as JSON, atomically. It holds no solutions."""
        board_file.save(Path(path), self._results)

    @classmethod
    def load(cls, path: str | Path) -> "Board":
        """Read a stored board. Those named "suite" and "suite_general" come with the package.

        Raises:
            InputError: If the file is missing, is damaged, or is in a newer format.
        """
        return cls(board_file.load(path))

    def __add__(self, other: "Board") -> "Board":
        """Runs join a row only if the names, the settings, the code and the equation agree."""
        return Board(self._results + other._results) if isinstance(other, Board) else NotImplemented

    def _finished_rows(self) -> list[leaderboard.Row]:
        if not self._rows:
            raise InputError("No fit of this board has finished.")
        return self._rows

    def _tables(self) -> list[Table]:
        if not self._rows:
            return [Table("No fit has finished", ["method"], [])]
        main = explained_table(self._rows, verdicts.scores(self._lineup))
        return [table for table in (main, at_equal_flops(self._rows)) if table]

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())


@own_numerics()
def compare(
    models: Mapping[str, FBSDE],
    methods: Mapping[str, Scheme | Mapping[str, Any]],
    *,
    steps: Sequence[int] | int = 32,
    seconds: Sequence[float] | float | None = None,
    repeats: int = 3,
    seed: int = 0,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    spacing: str = "even",
    eval_paths: int = 2048,
    reference: float | None = None,
    start: Start | None = None,
    time_step: bool = False,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> Board:
    """Fit every method to every model, and measure the errors on the same fresh paths.

    Example:
        >>> board = compare({"hjb": models.HJB()}, {"mine": Mine(), "fbsnn": schemes.FBSNN()},
        ...                 steps=20, seconds=10)

    A fit that diverges or raises is a record with the status "failed", and the others go on.
    After Ctrl-C, the `KeyboardInterrupt` has what was finished as its `board`. No file is written.

    Args:
        models: The equations, by the names that they have in the table.
        methods: The schemes, by name. A method with parts of its own is a dictionary of any of
            `solve`'s keywords `scheme`, `forward`, `regressor`, `targets`, `paths` and `nodes`.
        steps: N, or several values of it.
        seconds: The training time of each fit by a trained scheme, in the place of its
            `iterations`, or a list for one fit at each. Regression schemes take what they need.
        repeats: The number of seeds.
        seed: The first seed.
        forward: The forward step of the methods that do not name one.
        regressor: The regressor of the methods that do not name one.
        spacing: "even", or "graded" for dates that crowd towards T.
        eval_paths: The paths on which the errors are measured.
        reference: A relative tolerance such as 1e-3. For a model with no `solution`, `estimate_at`
            then gives the u, Z and Y_0 that the errors are measured against.
        start: Other starts for the methods to fit on, as in `solve`. The errors are still
            measured on paths from x0.
        time_step: Whether to add a row with the errors that the time step alone leaves.
        device: Where to work; by default where each model is.
        dtype: torch.float32 or torch.float64; by default it follows from the problem.

    Raises:
        InputError: For a wrong model or setting, before anything is fitted. If every fit raises
            an exception, the first is raised again.
    """
    shared: dict[str, Any] = {"steps": steps, "repeats": repeats, "seed": seed, "p": 2}
    shared |= {"spacing": spacing, "eval_paths": eval_paths, "start": start}
    parts = {"scheme": None, "forward": forward, "regressor": regressor, "targets": "auto"}
    parts |= {"paths": None, "nodes": None}
    chosen = {name: _parts(one, parts) for name, one in _named("methods", methods).items()}
    entries, refused, tolerance = list[Entry](), [], checked_tolerance(reference)
    budgets = planning.checked_budgets(seconds)
    for title, model in (problems := _named("models", models)).items():
        equation = prepare(model, device, dtype)
        for name, own in chosen.items():
            header = _header(title, name, own | {"spacing": spacing, "start": start})
            try:
                known: Results = {}  # the same at every budget
                for budget in planning.budgets_for(own["scheme"], budgets):
                    study = planning.plan_comparison(
                        model, equation, seconds=budget, **own, **shared
                    )
                    known = known or planning.identity(study)
                    results: Results = header | known | {"truth": study.truth, "runs": []}
                    results["settings"] = header["settings"] | {"seconds": budget}
                    entries.append(Entry(study, results))
            except Mismatch as error:
                prints = [equation.traits.fingerprint]
                refused.append(header | {"fingerprint": prints, "refused": str(error)})
    if not entries:
        raise InputError(refused[0]["refused"])
    try:
        for title, model in problems.items():
            of_model = [entry for entry in entries if entry.results["names"]["model"] == title]
            add_reference(model, of_model, tolerance)
            add_time_step(of_model, time_step)
        raised = run_entries(entries)
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["board"] = Board(strict([e.with_crashes for e in entries] + refused))
        raise
    if not any(entry.results["runs"] for entry in entries):
        raise raised[0]
    return Board(strict([entry.with_crashes for entry in entries] + refused))


def _named(argument: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not given:
        example = "{'hjb': models.HJB()}" if argument == "models" else "{'mine': Mine()}"
        raise InputError(
            f"{argument} must be a dictionary by name with at least one entry, such as {example}, "
            f"got {type(given).__name__}."
        )
    return {str(name): value for name, value in given.items()}


def _parts(method: Any, defaults: dict[str, Any]) -> dict[str, Any]:
    own = dict(method) if isinstance(method, Mapping) else {"scheme": method}
    for key in own.keys() - defaults.keys():
        raise unknown("part of a method", key, defaults)
    return defaults | own


def _header(model: str, method: str, parts: dict[str, Any]) -> Results:
    """What stands for the settings that a command would have stored."""
    names = {"model": model, "scheme": method, "regressor": "", "forward": ""}
    settings = {key: _described(part) for key, part in parts.items()}
    return {"names": names, "settings": settings | {"model": model, "p": 2}, "runs": []}


def _described(part: Any) -> Any:
    if not hasattr(part, "__dict__"):
        return part if isinstance(part, int | str | None) else repr(part)
    if isinstance(part, TrainedScheme) and hasattr(part, "_last_fit"):
        part._last_fit.rewind()
    return {"class": type(part).__name__} | settings_as_text(part)
