"""`compare`: several methods on several problems, and the `Board` of their results."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure

from bsde_torch.analysis.entries import Entry, plan_comparison, run_entries
from bsde_torch.analysis.estimated_truth import add_reference, checked_tolerance
from bsde_torch.backward.base import Scheme
from bsde_torch.checks.probe import prepare
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import InputError, Mismatch, unknown
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor
from bsde_torch.report.board_figures import seconds_figure
from bsde_torch.report.board_table import board_table, explained_table
from bsde_torch.report.folder import Results, strict
from bsde_torch.report.leaderboard import (
    by_model,
    contestants,
    leaderboard,
    parameters_of,
    scores_of,
    training_of,
    uncertainties_of,
)


class Board:
    """The results of `compare`. Its repr is the table, as HTML in a notebook."""

    def __init__(self, all_results: list[Results]) -> None:
        self._lineup = contestants(all_results)
        self._rows = leaderboard(self._lineup)

    def records(self) -> list[dict[str, Any]]:
        """One flat row for each model, method, N and seed, for `pandas.DataFrame`.

        `y0`, `u` and `z` are the relative errors, and None where the truth is unknown. Against a
        `reference`, `y0_reference`, `u_reference` and `z_reference` are its own uncertainties.
        `value` is Y_0 itself. The other keys are `model`, `method`, `steps`, `seed`, `seconds`,
        `iterations`, `parameters`, `status` and the `reason` for a failure.
        """
        return [
            {"model": one.model, "method": one.method}
            | {key: run.get(key) for key in ("steps", "seed", "seconds")}
            | scores_of(run, one.truth)
            | {"value": run.get("y0"), "iterations": training_of(run).get("iterations")}
            | {"parameters": parameters_of(run)}
            | {key: run.get(key) for key in ("status", "reason")}
            | uncertainties_of(one)
            for one in self._lineup
            for runs in one.levels.values()
            for run in runs
        ]

    def latex(self) -> str:
        """A `table` environment that needs no package. A large table is continued in others."""
        return board_table(self._rows).latex()

    def plot(self) -> Figure:
        """The errors against seconds, with a band over the seeds. No file is written."""
        return seconds_figure(self._lineup, list(by_model(self._rows)))

    def __repr__(self) -> str:
        return explained_table(self._rows).text()

    def _repr_html_(self) -> str:
        return explained_table(self._rows).html()


@own_numerics()
def compare(
    models: Mapping[str, FBSDE],
    methods: Mapping[str, Scheme | Mapping[str, Any]],
    *,
    steps: Sequence[int] | int = 32,
    seconds: float | None = None,
    repeats: int = 3,
    seed: int = 0,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    spacing: str = "even",
    eval_paths: int = 2048,
    reference: float | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> Board:
    """Fit every method to every model, and measure the errors on the same fresh paths.

    Example:
        >>> board = compare({"hjb": models.HJB()}, {"mine": Mine(), "fbsnn": schemes.FBSNN()},
        ...                 steps=20, seconds=10)

    A fit that diverges or raises is a record with the status "failed", and the others go on. No
    file is written.

    Args:
        models: The equations, by the names that they have in the table.
        methods: The schemes, by name. A method with parts of its own is a dictionary of any of
            `solve`'s keywords `scheme`, `forward`, `regressor`, `targets`, `paths` and `nodes`.
        steps: N, or several values of it.
        seconds: The training time of each fit by a trained scheme, in the place of its
            `iterations`. Regression schemes take the time that they need.
        repeats: The number of seeds.
        seed: The first seed.
        forward: The forward step of the methods that do not name one.
        regressor: The regressor of the methods that do not name one.
        spacing: "even", or "graded" for dates that crowd towards T.
        eval_paths: The paths on which the errors are measured.
        reference: A relative tolerance such as 1e-3. For a model with no `solution`, `estimate_at`
            then gives the u, Z and Y_0 that the errors are measured against.
        device: Where to work; by default where each model is.
        dtype: torch.float32 or torch.float64; by default it follows from the problem.

    Raises:
        InputError: For a wrong model or setting, before anything is fitted. If every fit raises
            an exception, the first is raised again.
    """
    shared: dict[str, Any]
    shared = {"steps": steps, "seconds": seconds, "repeats": repeats, "seed": seed, "p": 2}
    shared |= {"spacing": spacing, "eval_paths": eval_paths}
    parts = {"scheme": None, "forward": forward, "regressor": regressor, "targets": "auto"}
    parts |= {"paths": None, "nodes": None}
    chosen = {name: _parts(one, parts) for name, one in _named("methods", methods).items()}
    entries, refused, tolerance = list[Entry](), [], checked_tolerance(reference)
    for title, model in (problems := _named("models", models)).items():
        equation = prepare(model, device, dtype)
        for name, own in chosen.items():
            results = _header(title, name)
            try:
                study = plan_comparison(model, equation, **own, **shared)
                entries.append(Entry(study, results | {"truth": study.truth}))
            except Mismatch as error:
                refused.append(results | {"refused": str(error)})
    if not entries:
        raise InputError(refused[0]["refused"])
    for title, model in problems.items():
        add_reference(
            model, [e for e in entries if e.results["names"]["model"] == title], tolerance
        )
    finished, raised = run_entries(entries)
    if not any(entry.results["runs"] for entry in entries):
        raise raised[0]
    return Board(strict(finished + refused))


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


def _header(model: str, method: str) -> Results:
    """The names stand for the settings, which objects do not have."""
    names = {"model": model, "scheme": method, "regressor": "", "forward": ""}
    return {"names": names, "settings": {"model": model, "scheme": method, "p": 2}, "runs": []}
