"""The rows of a comparison: means over seeds for each problem, method and N, the best first."""

import json
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

from bsde_torch.analysis.entries import COMPARED
from bsde_torch.analysis.scores import SCORES, Scores, relative_y0
from bsde_torch.report.folder import Results, differing_keys, flattened

Row = dict[str, Any]
# Settings that tell neither one method from another nor one problem from another.
_INCIDENTAL = (
    "steps", "seed", "repeats", "errors", "eval_paths", "limit_law", "trainer", "p", "model",
    "reference",
)  # fmt: skip
_ESTIMATED = "estimate_at"
_UNTRAINED = (
    "It made a single iteration. Raise its iterations or seconds, or lower `paths`, since drawing "
    "them counts towards the seconds."
)


@dataclass(frozen=True)
class Contestant:
    """All runs of one method on one problem, which may come from several folders."""

    model: str
    method: str
    names: dict[str, str]
    #: By N, in rising order, with one run for each seed.
    levels: dict[int, list[Results]]
    truth: Results | None
    without_driver: Results
    #: Why the method cannot take this problem, if it cannot.
    refused: str | None
    #: What `estimate_at` found of the problem, if it was asked for.
    reference: Results | None = None


def contestants(all_results: list[Results]) -> list[Contestant]:
    problems, found = _grouped(all_results, _problem), []
    titles = _labels([p[0]["names"]["model"] for p in problems], [_problem(p[0]) for p in problems])
    for title, problem in zip(titles, problems, strict=True):
        methods = _grouped(problem, _method)
        truth = next((r["truth"] for r in problem if r.get("truth")), None)
        reference = next((r["reference"] for r in problem if r.get("reference")), None)
        if not truth and reference and reference["y0"] is not None:
            truth = {
                "y0": reference["y0"],
                "uncertainty": reference["y0_uncertainty"],
                "source": _ESTIMATED,
            }
        linear: Row = next((r["without_driver"] for r in problem if r.get("without_driver")), {})
        found += [
            Contestant(
                title,
                label,
                own[0]["names"],
                _levels(own),
                truth,
                linear,
                own[0].get("refused"),
                reference,
            )
            for label, own in zip(_method_labels(methods), methods, strict=True)
        ]
    return found


def _grouped(all_results: list[Results], identity: Callable[[Results], Any]) -> list[list[Results]]:
    groups = defaultdict(list)
    for results in all_results:
        known = {key: v for key, v in flattened(identity(results)).items() if v is not None}
        groups[json.dumps(known, sort_keys=True)].append(results)
    return list(groups.values())


def _problem(results: Results) -> dict[str, Any]:
    return {"model": results["settings"]["model"], "p": results["settings"]["p"]}


def _method(results: Results) -> dict[str, Any]:
    return {key: value for key, value in results["settings"].items() if key not in _INCIDENTAL}


def varied_parts(names: list[dict[str, str]]) -> list[str]:
    """The parts besides the scheme in which some methods differ, and which so name them."""
    return [key for key in ("regressor", "forward") if len({own[key] for own in names}) > 1]


def _method_labels(methods: list[list[Results]]) -> list[str]:
    """The scheme's name, with the regressor's and the forward step's where those vary."""
    firsts = [group[0] for group in methods]
    varied, names = varied_parts([results["names"] for results in firsts]), []
    for results in firsts:
        is_rival = any("rung" in run for run in results["runs"])  # it takes neither part
        names.append("/".join(results["names"][k] for k in ["scheme", *varied * (not is_rival)]))
    return _labels(names, [_method(results) for results in firsts])


def _labels(names: list[str], settings: list[dict[str, Any]]) -> list[str]:
    """Each name, followed by the settings that tell it from its namesakes."""
    labels = []
    for name, own in zip(names, settings, strict=True):
        namesakes = [other for same, other in zip(names, settings, strict=True) if same == name]
        keys = sorted({key for other in namesakes for key in differing_keys(own, other)})
        labels.append(" ".join([name, *(f"{key}={flattened(own).get(key)}" for key in keys)]))
    return labels


def _levels(group: list[Results]) -> dict[int, list[Results]]:
    runs = {(run["steps"], run["seed"]): run for results in group for run in results["runs"]}
    levels = defaultdict(list)
    for steps, seed in sorted(runs):
        levels[steps].append(runs[steps, seed])
    return dict(levels)


def scores_of(run: Results, truth: Results | None) -> Scores:
    """The relative errors of a run. One stored without them still has that of Y_0."""
    if run["status"] != "ok":
        return dict.fromkeys(SCORES)
    return dict.fromkeys(SCORES) | {"y0": relative_y0(run["y0"], truth)} | run.get("relative", {})


def uncertainties_of(one: Contestant) -> Row:
    """The relative half-widths of what the errors were measured against, if that was estimated."""
    if not one.reference:
        return {}
    truth = one.truth if one.truth and one.truth["source"] == _ESTIMATED else None
    of_y0 = abs(truth["uncertainty"] / truth["y0"]) if truth and truth["y0"] else None
    found = {"y0": of_y0, "u": one.reference["u"], "z": one.reference["z"]}
    return {f"{name}_reference": value for name, value in found.items()}


def training_of(run: Results) -> Results:
    return run.get("training") or {}


def parameters_of(run: Results) -> int | None:
    return training_of(run).get("parameters") or run.get("stored_numbers")


def _absolute_error(run: Results, name: str, truth: Results | None) -> float | None:
    """An error against the truth, of the fit as it is: no correction, no other level."""
    if name == "y0":
        return abs(run["y0"] - truth["y0"]) if truth else None
    return None if name in run.get("differenced", ()) else run["errors"].get(name)


def _statistics(name: str, values: list[float | None]) -> Row:
    known = [value for value in values if value is not None]
    return {
        name: fmean(known) if known else None,
        f"{name}_std": stdev(known) if len(known) > 1 else None,
    }


def _level_row(runs: list[Results], truth: Results | None) -> Row:
    good = [run for run in runs if run["status"] == "ok"]
    failures = [run["reason"] for run in runs if run["status"] != "ok"]
    notes = failures or [run["reason"] for run in good if "rung" in run and "reason" in run]
    row = {"steps": runs[0]["steps"], "status": "failed" if failures else "ok", "seeds": len(good)}
    row["rung"] = runs[0].get("rung")
    row |= _statistics("seconds", [run["seconds"] for run in good])
    row |= _statistics("value", [run["y0"] for run in good])
    for name in COMPARED:
        row |= _statistics(f"{name}_error", [_absolute_error(run, name, truth) for run in good])
    for name in SCORES:
        row |= _statistics(f"{name}_relative", [scores_of(run, truth)[name] for run in good])
    row["parameters"] = max((parameters_of(run) or 0 for run in good), default=0) or None
    if any(training_of(run).get("iterations") == 1 for run in good):
        notes.append(_UNTRAINED)
    return row | {"reason": notes[0] if notes else None}


def rows_of(one: Contestant) -> list[Row]:
    head = {"model": one.model, "method": one.method}
    head |= {key: one.names[key] for key in ("scheme", "regressor", "forward")}
    context = {
        "true_y0": one.truth and one.truth["y0"],
        "y0_without_driver": one.without_driver.get("y0"),
        "y0_without_driver_stderr": one.without_driver.get("stderr"),
    }
    if one.reference:
        context |= uncertainties_of(one) | {"reference_note": one.reference["reason"]}
    rows = [_level_row(runs, one.truth) for runs in one.levels.values()]
    rows = rows or [{"steps": None, "status": "refused", "reason": one.refused}]
    return [head | row | context for row in rows]


def _standing(row: Row) -> tuple[bool, float, float]:
    # By u first, since a method can hit Y_0 with a poor solution.
    u = row.get("u_relative")
    return row["status"] != "ok", math.inf if u is None else u, row.get("y0_error") or 0.0


def leaderboard(lineup: list[Contestant]) -> list[Row]:
    """One row for each problem, method and N, with the best first within a problem."""
    models = by_model([row for one in lineup for row in rows_of(one)])
    return [row for rows in models.values() for row in sorted(rows, key=_standing)]


def by_model(board: list[Row]) -> dict[str, list[Row]]:
    models = defaultdict(list)
    for row in board:
        models[row["model"]].append(row)
    return models


def overall_error(board: list[Row]) -> float:
    """What a tuning sweep minimises. It is infinite if no truth is known, as Optuna refuses NaN.

    It is the geometric mean over problems and methods of the relative error at the largest N:
    that of u where it is known, and otherwise that of Y_0.
    """
    good = sorted((row for row in board if row["status"] == "ok"), key=lambda row: row["steps"])
    finest = {(row["model"], row["method"]): row for row in good}.values()
    errors = [r["y0_relative"] if r["u_relative"] is None else r["u_relative"] for r in finest]
    known = [error for error in errors if error is not None]
    return math.prod(error ** (1 / len(known)) for error in known) if known else math.inf
