"""The tables of a convergence study."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from bsde_torch.analysis.orders import DRIFT, Point, pooled_points
from bsde_torch.analysis.study import SUCCESSIVE
from bsde_torch.problem.base import HYPOTHESES
from bsde_torch.report.folder import Results
from bsde_torch.report.text import Table, number

_HYPOTHESES = {
    "lipschitz": "Lipschitz b and σ",
    "H1": "H1 (bounded Lipschitz coefficients, elliptic σσ*, smooth Φ)",
    "H2": "H2 (H1 with three bounded derivatives)",
    "H3": "H3 (H1 with four bounded derivatives)",
}
_DIFFERENCED = "measured as the difference between two values of N, as the true one is not known"
_UNPROVED = "no proved order is known to hold for this scheme and equation, so there is no verdict"


_CORRECTED = (
    "the fit's errors leave no clear order, so this is that of the scheme with exact conditional "
    "expectations; 'fit' is their own slope"
)
_OF_TRAINING = (
    "The rest is what more training would not remove: the time step, unless the network is too "
    "small. The two add in squares."
)
_FEW_DATES = (
    "These take the largest error over six dates, at each quarter of the steps and the last two, "
    "and interpolate the integral of e_p between those."
)


def has_orders(results: Results) -> bool:
    return len({run["steps"] for run in results["runs"]}) > 1


def study_tables(results: Results) -> list[Table]:
    """The main one comes last: that of the orders, or of the errors for a single N."""
    errors, shares = _levels(results)
    laws = [_limit_law(results["limit_law"])] if results.get("limit_law") else []
    exact = _of_the_scheme(results)
    if not has_orders(results):
        return [_values(results), *laws, shares, *exact, errors]
    title = "As printed in the paper: Z between dates, with frozen coefficients"
    printed = [_orders(title, results["as_printed"])] if results.get("as_printed") else []
    orders = _orders("Orders in 1/N", results["rates"], _hypotheses(results["rates"]))
    orders = replace(orders, notes=[*_failures(results), *orders.notes])
    return [_values(results), errors, *exact, shares, *laws, *printed, orders]


def is_trained(results: Results) -> bool:
    return any(run.get("training") for run in results["runs"])


def _failures(results: Results) -> list[str]:
    """Why levels are missing from the orders."""
    seeds = len({run["seed"] for run in results["runs"]}) > 1
    return [
        f"N={run['steps']}{', seed {seed}'.format(**run) * seeds}"
        f"{' failed' * (run['status'] != 'ok')}: {run['reason']}"
        for run in results["runs"]
        if "reason" in run
    ]


def headline_table(results: Results) -> Table:
    """The main table, with few enough columns for a small picture."""
    table = study_tables(results)[-1]
    kept = [i for i, name in enumerate(table.header) if name not in ("95% interval", "limit")]
    header, *rows = ([row[i] for i in kept] for row in [table.header, *table.rows])
    return Table(f"{results['names']['model']}: {table.title}", header, rows)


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
    if truth := results["truth"]:
        notes.append(f"True value ({truth['source']}): Y_0 = {truth['y0']:.9g}")
    for entry, title in (
        ((results["runs"] or [{}])[-1], "At the last N"),
        (truth or {}, "In truth"),
    ):
        if components := entry.get("components"):
            shown = [f"{value:.7g}" for value in components[:8]] + ["..."] * (len(components) > 8)
            notes.append(f"{title}, all components of Y_0 are {', '.join(shown)}")
    values = ["Y_0", *["corrected", "s.e."] * corrected, "Z_0[0]"]
    header = ["N", "seed", "status", *values, "seconds"]
    return Table(f"{results['names']['model']}: the discrete solutions", header, rows, notes)


def _by_level(
    results: Results, title: str, cell: Callable[[Point], str], corrected: bool = False
) -> Table:
    """A row for each error, and a column for each N."""
    runs = results["runs"]
    points = {
        name: {p.steps: p for p in pooled_points(runs, name, corrected)}
        for name in results["rates"]
    }
    failed = {run["steps"] for run in runs if run["status"] != "ok"}
    ladder = sorted(failed.union(*points.values()))
    rows = [
        [name, *(cell(by[n]) if n in by else "diverged" if n in failed else "-" for n in ladder)]
        for name, by in points.items()
        if by or not corrected
    ]
    return Table(title, ["error", *(f"N={n}" for n in ladder)], rows)


def _marked(point: Point) -> str:
    return number(point.error) + (" " if point.counts or point.error <= point.rounding else "*")


def _has_marks(table: Table) -> bool:
    return any(cell.endswith("*") for row in table.rows for cell in row)


def _levels(results: Results) -> tuple[Table, Table]:
    """The fits' errors, and their shares."""

    def shares(point: Point) -> str:
        if point.error <= point.rounding:
            return "-"
        parts = [point.regression + point.training, point.sampling]
        return "/".join(
            _percent(p / point.error) for p in parts + [point.reference] * with_reference
        )

    points = (p for name in results["rates"] for p in pooled_points(results["runs"], name))
    with_reference, trained = any(p.reference for p in points), is_trained(results)
    others = "sampling" + " / reference" * with_reference
    sources = f"{'training' if trained else 'regression'} / {others}"
    errors = _by_level(results, "Errors of the fit", _marked)
    noisy = f"* So much of this error is due to {others if trained else sources} that no order is "
    noisy += "fitted to it."
    errors = replace(errors, notes=[noisy] * _has_marks(errors))
    if not has_orders(results):
        errors = replace(errors, notes=[*errors.notes, *_failures(results)])
    table = _by_level(results, f"Percent of each error due to {sources}", shares)
    return errors, replace(
        table, notes=[_OF_TRAINING if trained else "The rest is discretisation."]
    )


def _of_the_scheme(results: Results) -> list[Table]:
    """The errors without the fits', where those were measured by themselves."""
    table = _by_level(
        results, "Errors of the scheme, with exact conditional expectations", _marked, True
    )
    notes = ["* This is too noisy for an order to be fitted to it."] * _has_marks(table)
    if any(run.get("split") == "correction" for run in results["runs"]):
        notes.append(_FEW_DATES)
    return [replace(table, notes=notes)] * bool(table.rows)


def _percent(share: float) -> str:
    return (
        ">99" if share > 0.99 else f"{100 * share:.{0 if share >= 0.0995 or share < 5e-4 else 1}f}"
    )


def _orders(title: str, rates: dict[str, Any], last_notes: Sequence[str] = ()) -> Table:
    rows, grouped = [], defaultdict(list)
    corrected = any(rate.get("corrected") for rate in rates.values())
    for name, rate in rates.items():
        interval = "-" if rate["low"] is None else f"[{rate['low']:.2f}, {rate['high']:.2f}]"
        theory, order = number(rate["theory"], "g"), number(rate["order"], ".2f")
        limit = "-"
        if rate.get("limit_order") is not None:
            limit = f"{rate['limit_order']:.2f}±{rate['limit_high'] - rate['limit_order']:.2f}"
        rows.append([name, theory, order, interval, limit, rate["verdict"] or "-"])
        if rate.get("corrected"):
            grouped[_CORRECTED].append(name)
        if corrected:
            rows[-1].insert(2, number(rate.get("fit_order", rate["order"]), ".2f"))
        if rate["against"] == SUCCESSIVE:
            grouped[_DIFFERENCED].append(name)
        if rate["theory"] is None:
            grouped[_UNPROVED].append(name)
        if rate["reason"]:
            grouped[rate["reason"]].append(name)
    notes = [f"{', '.join(names)}: {note}." for note, names in grouped.items()]
    notes.append(
        "The order is the slope of log error against log 1/N, and the limit is where that slope "
        "tends as N grows. Slopes drift at small N, so the verdict is 'agrees' if the interval is "
        f"narrow and the theoretical order lies within {DRIFT} of it."
    )
    header = ["error", "theory", *["fit"] * corrected, "order", "95% interval", "limit", "verdict"]
    return Table(title, header, rows, [*notes, *last_notes])


def _hypotheses(rates: dict[str, Any]) -> list[str]:
    """Which of the theorems' hypotheses the model declares that it meets."""
    needed = defaultdict(list)
    for rate in rates.values():
        if rate["theory"] is not None:
            needed[rate["hypotheses"]].append(rate["needs"])
    sentences = []
    if needed[True]:
        strongest = _HYPOTHESES[max(needed[True], key=HYPOTHESES.index)]
        covered = ", ".join(n for n, r in rates.items() if r["hypotheses"] and r["theory"])
        covered = covered if needed[False] or needed[None] else "every order above"
        sentences.append(f"The model meets the hypothesis of {strongest}, which covers {covered}.")
    if needed[False]:
        weakest = _HYPOTHESES[min(needed[False], key=HYPOTHESES.index)]
        sentences.append(
            f"The {'other ' * bool(needed[True])}orders are proved under at least {weakest}, which "
            "the model does not meet. The hypotheses are sufficient, not necessary, so the orders "
            "may appear all the same."
        )
    if needed[None]:
        sentences.append(
            f"It is not known whether the model meets the hypotheses under which the "
            f"{'other ' * bool(needed[True])}orders are proved."
        )
    return [" ".join(sentences)] * bool(sentences)


def _limit_law(laws: list[dict[str, Any]]) -> Table:
    rows = []
    for law in laws:
        for name in "xyz":
            found = law[name]
            ratio, distances = "-", found["distances"][:1] + found["distances"][1:][-1:]
            if found["variance_ratio"] is not None:
                ratio = "{variance_ratio:.2f} [{low:.2f}, {high:.2f}]".format(**found)
            cells = [ratio, " to ".join(f"{d:.3f}" for d in distances), found["verdict"]]
            rows.append([f"{law['horizon']:g}", law["form"], name.upper(), *cells])
    header = ["T", "factor", "of", "variance ratio", "KS distance", "verdict"]
    notes = [
        "The limit law has a factor that the paper prints as 1/sqrt(2), and that we correct to "
        "sqrt(T/2). The ratio of the measured variance to the law's is at the largest N. The "
        "Kolmogorov–Smirnov distance is at the smallest N and at the largest."
    ]
    return Table("Limit law of sqrt(N) times the error", header, rows, notes)


def error_rows(results: Results) -> list[dict[str, Any]]:
    """The rows of errors.csv: one for each run."""
    rows = []
    for run in results["runs"]:
        row = {key: run[key] for key in ("steps", "seed", "status", "seconds")}
        row["fitted_y0"] = run["y0"]
        row |= {key: run[key] for key in ("y0_corrected", "y0_stderr") if key in run}
        row |= run["errors"]
        for name, parts in run.get("budget", {}).items():
            row |= {f"{name}_{part}": size for part, size in parts.items() if part != "rounding"}
        rows.append(row)
    return rows
