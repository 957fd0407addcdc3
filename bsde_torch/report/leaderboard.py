"""The rows of a comparison, from the results of its runs."""

import json
from collections import defaultdict
from statistics import fmean, stdev
from typing import Any

from bsde_torch.report.folder import Results, differing_keys, flattened
from bsde_torch.report.text import Table, number

Row = dict[str, Any]
COMPARED = {
    "y0": "Y_0 error",
    "z0": "Z_0 error",
    "y_strong": "Y on paths",
    "z_strong": "Z on paths",
}
# Settings that tell neither one method from another nor one problem from another.
_INCIDENTAL = (
    "steps",
    "seed",
    "repeats",
    "errors",
    "eval_paths",
    "limit_law",
    "trainer",
    "p",
    "model",
)


def _grouped(all_results: list[Results], identity: Any) -> list[list[Results]]:
    groups = defaultdict(list)
    for results in all_results:
        groups[json.dumps(identity(results), sort_keys=True)].append(results)
    return list(groups.values())


def _problem(results: Results) -> dict[str, Any]:
    return {"model": results["settings"]["model"], "p": results["settings"]["p"]}


def _method(results: Results) -> dict[str, Any]:
    return {key: value for key, value in results["settings"].items() if key not in _INCIDENTAL}


def _labels(names: list[str], settings: list[dict[str, Any]]) -> list[str]:
    """Each name, followed by the settings that tell it from its namesakes."""
    labels = []
    for name, own in zip(names, settings, strict=True):
        namesakes = [other for same, other in zip(names, settings, strict=True) if same == name]
        keys = sorted({key for other in namesakes for key in differing_keys(own, other)})
        labels.append(" ".join([name, *(f"{key}={flattened(own).get(key)}" for key in keys)]))
    return labels


def _statistics(name: str, values: list[float | None]) -> Row:
    known = [value for value in values if value is not None]
    return {
        name: fmean(known) if known else None,
        f"{name}_std": stdev(known) if len(known) > 1 else None,
    }


def _has_parts(group: list[Results]) -> bool:
    """Whether the method uses the regressor and the forward step that it is listed with."""
    return not any("rung" in run for run in group[0]["runs"])


def _method_rows(group: list[Results]) -> list[Row]:
    levels: dict[int, dict[int, Results]] = defaultdict(dict)
    for results in group:
        for run in results["runs"]:
            levels[run["steps"]][run["seed"]] = run
    rows = []
    for steps, seeds in sorted(levels.items()):
        good = [run for run in seeds.values() if run["status"] == "ok"]
        failures = [run["reason"] for run in seeds.values() if run["status"] != "ok"]
        row: Row = {"steps": steps, "status": "failed" if failures else "ok", "seeds": len(good)}
        row["rung"] = next((run["rung"] for run in seeds.values() if "rung" in run), None)
        notes = failures or [run["reason"] for run in good if "rung" in run and "reason" in run]
        row |= _statistics("seconds", [run["seconds"] for run in good])
        row |= _statistics("value", [run["y0"] for run in good])
        for name in COMPARED:
            row |= _statistics(
                f"{name}_error", [_error(run, name, group[0]["truth"]) for run in good]
            )
        rows.append(row | {"reason": notes[0] if notes else None})
    return rows or [{"steps": None, "status": "refused", "reason": group[0].get("refused")}]


def _error(run: Results, name: str, truth: Results | None) -> float | None:
    """An error against the truth, of the fit as it is: no correction, no other level."""
    if name == "y0":
        return abs(run["y0"] - truth["y0"]) if truth else None
    return None if name in run.get("differenced", ()) else run["errors"].get(name)


def leaderboard(all_results: list[Results]) -> list[Row]:
    """One row for each problem, method and N, with the best Y_0 first within a problem."""
    problems, board = _grouped(all_results, _problem), []
    titles = _labels([p[0]["names"]["model"] for p in problems], [_problem(p[0]) for p in problems])
    for title, problem in zip(titles, problems, strict=True):
        methods = _grouped(problem, _method)
        varied = [
            key for key in ("regressor", "forward") if len({r["names"][key] for r in problem}) > 1
        ]
        names = [
            "/".join(group[0]["names"][key] for key in ("scheme", *varied * _has_parts(group)))
            for group in methods
        ]
        truth = next((r["truth"] for r in problem if r.get("truth")), None)
        linear: Row = next((r["without_driver"] for r in problem if r.get("without_driver")), {})
        context = {
            "true_y0": truth and truth["y0"],
            "y0_without_driver": linear.get("y0"),
            "y0_without_driver_stderr": linear.get("stderr"),
        }
        rows = [
            {"model": title, "method": label}
            | {key: group[0]["names"][key] for key in ("scheme", "regressor", "forward")}
            | row
            | context
            for label, group in zip(
                _labels(names, [_method(g[0]) for g in methods]), methods, strict=True
            )
            for row in _method_rows(group)
        ]
        board += sorted(rows, key=lambda row: (row["status"] != "ok", row.get("y0_error") or 0.0))
    return board


def by_model(board: list[Row]) -> dict[str, list[Row]]:
    models = defaultdict(list)
    for row in board:
        models[row["model"]].append(row)
    return models


def leaderboard_table(model: str, rows: list[Row], columns: int = 4) -> Table:
    def with_spread(row: Row, key: str, form: str) -> str:
        spread = row.get(f"{key}_std")
        return number(row.get(key), form) + (f"±{number(spread, '.0e')}" if spread else "")

    shown = [(f"{name}_error", title, ".1e") for name, title in COMPARED.items()]
    shown = [column for column in shown if any(row.get(column[0]) is not None for row in rows)]
    if len(shown) < columns:
        shown.insert(0, ("value", "Y_0", ".6g"))
    shown = shown[:columns]
    body = []
    for row in rows:
        cells = [with_spread(row, key, form) for key, _, form in shown]
        if row["status"] != "ok":
            cells = [row["status"]] + ["-"] * (len(shown) - 1)
        body.append(
            [
                row["method"],
                str(row.get("rung") or row["steps"] or "-"),
                number(row.get("seconds"), ".1f"),
                *cells,
            ]
        )
    first, notes = rows[0], ["Means ± standard deviations over seeds."]
    if first["true_y0"] is not None:
        notes.append(f"True Y_0 = {first['true_y0']:.7g}.")
    if first["y0_without_driver"] is not None:
        linear, error = first["y0_without_driver"], first["y0_without_driver_stderr"]
        note = f"With f = 0, Y_0 = {linear:.5g} ± {number(error, '.0e')}"
        if first["true_y0"] is not None:
            note += f", an error of {number(abs(first['true_y0'] - linear), '.1e')}"
        notes.append(note + ".")
    notes += [f"{row['method']}: {row['reason']}" for row in rows if row.get("reason")]
    return Table(model, ["method", "N", "seconds", *(title for _, title, _ in shown)], body, notes)
