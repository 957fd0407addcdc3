"""The tables of a convergence study."""

from collections import defaultdict
from typing import Any

from bsde_torch.analysis.orders import DRIFT, Point, pooled_points
from bsde_torch.analysis.study import SUCCESSIVE
from bsde_torch.report.folder import Results
from bsde_torch.report.text import Table, number

_LEVELS_PER_TABLE = 5


def study_tables(results: Results) -> list[Table]:
    tables = [_values(results), *_levels(results)]
    if results.get("limit_law"):
        tables.append(_limit_law(results["limit_law"]))
    if results.get("as_printed"):
        tables.append(
            _orders(
                "As printed in the paper: Z between dates, with frozen coefficients",
                results["as_printed"],
            )
        )
    return [*tables, _orders("Orders in 1/N", results["rates"])]


def _values(results: Results) -> Table:
    corrected = any("y0_corrected" in run for run in results["runs"])
    rows = []
    for run in results["runs"]:
        row = [str(run["steps"]), str(run["seed"]), run["status"], number(run["y0"], ".9g")]
        if corrected:
            row += [number(run.get("y0_corrected"), ".8g"), number(run.get("y0_stderr"), ".1e")]
        rows.append([*row, number(run["z0"] and run["z0"][0], ".6g"), f"{run['seconds']:.1f}"])
    notes = [run["reason"] for run in results["runs"] if "reason" in run]
    if results["extrapolated_y0"] is not None:
        notes.append(f"Extrapolated in N: Y_0 = {results['extrapolated_y0']:.9g}")
    if results["truth"]:
        notes.append(
            f"True value ({results['truth']['source']}): Y_0 = {results['truth']['y0']:.9g}"
        )
    header = ["N", "seed", "status", "Y_0", *(["corrected", "s.e."] * corrected), "Z_0[0]", "fit s"]
    return Table(f"{results['names']['model']}: the discrete solutions", header, rows, notes)


def _levels(results: Results) -> list[Table]:
    points = {
        name: {p.steps: p for p in pooled_points(results["runs"], name)}
        for name in results["rates"]
    }
    ladder = sorted({steps for by_level in points.values() for steps in by_level})

    def value(point: Point) -> str:
        return number(point.error) + (" " if point.counts or point.error <= point.rounding else "*")

    def shares(point: Point) -> str:
        if point.error <= point.rounding:
            return "-"
        parts = [point.regression, point.sampling] + [point.reference] * with_reference
        return "/".join(_percent(part / point.error) for part in parts)

    with_reference = any(p.reference for by_level in points.values() for p in by_level.values())
    drowned = any(value(p).endswith("*") for by_level in points.values() for p in by_level.values())
    sources = "regression / sampling" + " / reference" * with_reference
    kinds = [
        ("Errors", value, ["* drowned in noise, and left out of the slope."] * drowned),
        (f"Percent of each error due to {sources}", shares, ["The rest is discretisation."]),
    ]
    tables = []
    for title, cell, notes in kinds:
        for first in range(0, len(ladder), _LEVELS_PER_TABLE):
            shown = ladder[first : first + _LEVELS_PER_TABLE]
            rows = [
                [name, *(cell(by[n]) if n in by else "-" for n in shown)]
                for name, by in points.items()
            ]
            tables.append(Table(title, ["error", *(f"N={n}" for n in shown)], rows, notes))
    return tables


def _percent(share: float) -> str:
    return (
        ">99" if share > 0.99 else f"{100 * share:.{0 if share >= 0.0995 or share < 5e-4 else 1}f}"
    )


def _orders(title: str, rates: dict[str, Any]) -> Table:
    rows, grouped = [], defaultdict(list)
    for name, rate in rates.items():
        interval = "-" if rate["low"] is None else f"[{rate['low']:.2f}, {rate['high']:.2f}]"
        holds = {True: "hold", False: "do not hold", None: "not declared"}[rate["hypotheses"]]
        theory, order = number(rate["theory"], "g"), number(rate["order"], ".2f")
        limit = "-"
        if rate.get("limit_order") is not None:
            limit = f"{rate['limit_order']:.2f}±{rate['limit_high'] - rate['limit_order']:.2f}"
        rows.append([name, theory, order, interval, limit, rate["verdict"] or "-", holds])
        if rate["against"] == SUCCESSIVE:
            grouped[
                "from differences between successive levels, as no closed form is known"
            ].append(name)
        if rate["theory"] is None:
            grouped[
                "no order is proved for this scheme and equation, so there is no verdict"
            ].append(name)
        if rate["reason"]:
            grouped[rate["reason"]].append(name)
    notes = [f"{', '.join(names)}: {note}." for note, names in grouped.items()]
    notes.append(
        "The order is the slope over these N, and the limit is where the slope tends as N grows. "
        f"Slopes drift at small N, so a verdict allows the order {DRIFT} beyond its interval."
    )
    if any(rate["hypotheses"] is False for rate in rates.values()):
        notes.append(
            "The paper's hypotheses, such as bounded coefficients, are sufficient, not necessary: "
            "a model that does not meet them may show the orders all the same."
        )
    return Table(
        title,
        ["error", "theory", "order", "95% interval", "limit", "verdict", "hypotheses"],
        rows,
        notes,
    )


def _limit_law(laws: list[dict[str, Any]]) -> Table:
    rows = []
    for law in laws:
        for name in "xyz":
            found = law[name]
            ratio = (
                "-"
                if found["variance_ratio"] is None
                else "{variance_ratio:.2f} [{low:.2f}, {high:.2f}]".format(**found)
            )
            distances = " > ".join(
                f"{d:.3f}" for d in found["distances"][:1] + found["distances"][1:][-1:]
            )
            rows.append(
                [
                    f"{law['horizon']:g}",
                    law["form"],
                    name.upper(),
                    ratio,
                    distances.replace(">", "to"),
                    found["verdict"],
                ]
            )
    header = ["T", "factor", "of", "variance ratio", "KS distance", "verdict"]
    notes = [
        "The factor is 1/sqrt(2) as printed and sqrt(T/2) corrected. The ratio is at the finest N; "
        "the distance is at the coarsest and the finest."
    ]
    return Table("Limit law of sqrt(N) times the error", header, rows, notes)


def error_rows(results: Results) -> list[dict[str, Any]]:
    """The rows of errors.csv: one for each run."""
    rows = []
    for run in results["runs"]:
        row = {key: run[key] for key in ("steps", "seed", "status", "seconds")}
        row |= {"fitted_y0": run["y0"]} | {
            k: run[k] for k in ("y0_corrected", "y0_stderr") if k in run
        }
        row |= run["errors"]
        for name, parts in run.get("budget", {}).items():
            row |= {f"{name}_{part}": size for part, size in parts.items() if part != "rounding"}
        rows.append(row)
    return rows
