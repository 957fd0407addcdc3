"""The rows of a comparison: means over seeds for each problem, method, N and budget."""

import math
from collections import defaultdict
from statistics import fmean, stdev
from typing import Any

from bsde_torch.analysis.entries import COMPARED
from bsde_torch.analysis.scores import SCORES
from bsde_torch.analysis.truth import components_of
from bsde_torch.report.board_file import this_machine
from bsde_torch.report.folder import Results
from bsde_torch.report.lineup import ESTIMATED, Contestant, Slot, by_problem
from bsde_torch.report.verdicts import best_rows
from bsde_torch.training.pace import is_kept

Row = dict[str, Any]
_UNTRAINED = (
    "It made a single iteration. Raise its iterations or seconds, or lower `paths`, since drawing "
    "them counts towards the seconds."
)


def uncertainties_of(one: Contestant) -> Row:
    """The relative half-widths of what the errors were measured against, if that was estimated."""
    if not one.reference:
        return {}
    truth = one.truth if one.truth and one.truth["source"] == ESTIMATED else None
    of_y0 = abs(truth["uncertainty"] / truth["y0"]) if truth and truth["y0"] else None
    found = {"y0": of_y0, "u": one.reference["u"], "z": one.reference["z"]}
    return {f"{name}_reference": value for name, value in found.items()}


def training_of(run: Results) -> Results:
    return run.get("training") or {}


def parameters_of(run: Results) -> int | None:
    return training_of(run).get("parameters") or run.get("stored_numbers")


def flops_of(run: Results) -> int | None:
    return training_of(run).get("flops", run.get("flops"))


def budget_of(run: Results, slot: Slot) -> float | None:
    """The seconds that were asked, by the comparison or by the scheme itself."""
    return run.get("asked_seconds") or slot.budget


def _absolute_error(run: Results, name: str, truth: Results | None) -> float | None:
    """An error against the truth, of the fit as it is: no correction, no other level."""
    if name == "y0":
        return math.dist(components_of(run), components_of(truth)) if truth else None
    return None if name in run.get("differenced", ()) else run["errors"].get(name)


def _statistics(name: str, values: list[float | None]) -> Row:
    known = [value for value in values if value is not None]
    return {
        name: fmean(known) if known else None,
        f"{name}_std": stdev(known) if len(known) > 1 else None,
    }


def _level_row(one: Contestant, slot: Slot) -> Row:
    runs, truth = one.levels[slot], one.truth
    good = [run for run in runs if run["status"] == "ok"]
    failures = [run["reason"] for run in runs if run["status"] != "ok"]
    notes = failures or [run["reason"] for run in good if "rung" in run and "reason" in run]
    row: Row = {"steps": slot.steps, "status": "ok" if good else "failed", "seeds": len(good)}
    row["rung"] = runs[0].get("rung")
    row |= _statistics("seconds", [run["seconds"] for run in good])
    row |= _statistics("value", [run["y0"] for run in good])
    for name in COMPARED:
        row |= _statistics(f"{name}_error", [_absolute_error(run, name, truth) for run in good])
    for name in SCORES:
        row |= _statistics(f"{name}_relative", [one.errors(run)[name] for run in good])
    row["parameters"] = max((parameters_of(run) or 0 for run in good), default=0) or None
    if any(training_of(run).get("iterations") == 1 for run in good):
        notes.append(_UNTRAINED)
    asked, machine = budget_of(runs[0], slot), runs[0].get("machine") or this_machine()
    return row | {
        "reason": notes[0] if notes else None,
        "failed_seeds": len(failures),
        "budget": slot.budget,
        "budget_kept": asked and all(is_kept(run["seconds"], asked) for run in good),
        "flops": _statistics("flops", [flops_of(run) for run in good])["flops"],
        "machine": None if machine == this_machine() else "{processor} ({id})".format(**machine),
    }


def rows_of(one: Contestant) -> list[Row]:
    head = {"model": one.model, "method": one.method}
    head |= {key: one.names[key] for key in ("scheme", "regressor", "forward")}
    context = {
        "dim": one.dim,
        "true_y0": one.truth and one.truth["y0"],
        "y0_without_driver": one.without_driver.get("y0"),
        "y0_without_driver_stderr": one.without_driver.get("stderr"),
    }
    if one.reference:
        context |= uncertainties_of(one) | {"reference_note": one.reference["reason"]}
    rows = [_level_row(one, slot) for slot in one.levels]
    for row in (row for row in rows if not row["rung"]):
        own = one.time_step.get(str(row["steps"]), {})
        row |= {f"{name}_time_step": error for name, error in own.items()}
    rows = rows or [{"steps": None, "status": "refused", "reason": one.refused}]
    return [head | row | context for row in rows]


def _standing(row: Row) -> tuple[bool, float, float]:
    # By u first, since a method can hit Y_0 with a poor solution.
    u = row.get("u_relative")
    return row["status"] != "ok", math.inf if u is None else u, row.get("y0_error") or 0.0


def leaderboard(lineup: list[Contestant]) -> list[Row]:
    """The best first within a problem. `best` names the errors in which a row is marked so."""
    board = []
    for problem in by_problem(lineup).values():
        rows = [row for one in problem for row in rows_of(one)]
        # Equal seconds on different machines are no fair match.
        best = {name: set() if is_mixed(rows) else best_rows(problem, name) for name in SCORES}
        for row in rows:
            key = row["method"], Slot(row["steps"], row.get("budget"))
            row["best"] = " ".join(n for n in SCORES if row["status"] == "ok" and key in best[n])
        board += sorted(rows, key=_standing)
    return board


def is_mixed(board: list[Row]) -> bool:
    """Whether its seconds come from several machines."""
    return len({row["machine"] for row in board if row["steps"]}) > 1


def by_model(board: list[Row]) -> dict[str, list[Row]]:
    models = defaultdict(list)
    for row in board:
        models[row["model"]].append(row)
    return models


def overall_error(board: list[Row]) -> float:
    """What a tuning sweep minimises. It is infinite if no truth is known, as Optuna refuses NaN.

    It is the geometric mean over problems and methods of the relative error at the largest N and
    budget: that of u where it is known, and otherwise that of Y_0. A failed seed counts as 100%.
    """
    good = [row for row in board if row["status"] == "ok"]
    good.sort(key=lambda row: (row["steps"], row["budget"] or 0))
    finest = {(row["model"], row["method"]): row for row in good}.values()
    known = [error for error in map(ranking_error, finest) if error is not None]
    return math.prod(error ** (1 / len(known)) for error in known) if known else math.inf


def ranking_error(row: Row) -> float | None:
    error = row["y0_relative"] if row["u_relative"] is None else row["u_relative"]
    return error and error ** (row["seeds"] / (row["seeds"] + row["failed_seeds"]))
