"""What an estimate leaves behind, besides results.json."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console

from bsde_torch.core.files import write_atomically
from bsde_torch.estimation.estimate import Estimate
from bsde_torch.report.folder import Results, RunFolder, strict
from bsde_torch.report.plots import publish
from bsde_torch.report.solution_figures import exercise_figure
from bsde_torch.report.tensorboard_log import TensorBoardLog
from bsde_torch.report.text import Table, csv_text, number

_MOST_ENTRIES = 10  # of one derivative that are printed


def look(estimate: Estimate) -> dict[str, Any]:
    """One row of the history of an estimate."""
    names = ("seconds", "y0", "low", "high", "half_width", "paths")
    row = {name: getattr(estimate, name) for name in names} | estimate.parts
    return strict(row | {"finest_steps": max(estimate.steps, default=0)})


def log_look(log: TensorBoardLog, row: dict[str, Any], index: int) -> None:
    log.scalars({f"estimate/{name}": value for name, value in row.items()}, index)


def progress_line(estimate: Estimate) -> str:
    steps = "/".join(map(str, estimate.steps))
    if estimate.half_width == float("inf"):
        return f"{estimate.seconds:6.1f} s  no interval yet: {estimate.reason}"
    value = f"{estimate.y0:.8g} ± {number(estimate.half_width, '.1e')}"
    return f"{estimate.seconds:6.1f} s  Y_0 = {value}  N = {steps}, {estimate.paths:,} paths"


def _table(results: Results) -> Table:
    found, truth = results["estimate"], results["truth"]
    bounded = found["low"] is not None
    interval = f"[{found['low']:.9g}, {found['high']:.9g}]" if bounded else "none can be trusted"
    rows = [["Y_0", number(found["y0"], ".9g")], ["95% interval", interval]]
    if (components := found.get("components")) and bounded:
        known = (truth or {}).get("components") or [None] * len(components["y0"])
        for index, (y0, high, true) in enumerate(
            zip(components["y0"], components["high"], known, strict=True)
        ):
            text = f"{y0:.9g} ± {number(high - y0, '.1e')}" + (
                "" if true is None else f", known {true:.9g}"
            )
            rows.append([f"component {index}", text])
    if found.get("bounds"):
        rows.append(["lower and upper bound", "{:.7g}, {:.7g}".format(*found["bounds"])])
    rows += [[f"  half-width from {n}", number(size, ".1e")] for n, size in found["parts"].items()]
    rows.append(["converged", "yes" if found["converged"] else "no"])
    for index, (z, error) in enumerate(zip(found["z0"][:3], found["z0_stderr"], strict=False)):
        value = f"{number(z, '.6g')} ± {number(error, '.1e')}"
        rows.append([f"Z_0[{index}] ± standard error", value])
    if truth:
        rows.append([f"known Y_0 ({truth['source']})", f"{truth['y0']:.9g}"])
    rows.append(["numbers of steps N", ", ".join(map(str, found["steps"]))])
    rows.append(["paths, seconds", f"{found['paths']:,}, {found['seconds']:.1f}"])
    return Table(f"{results['names']['model']}: the continuous equation", ["", "value"], rows)


def _derivatives(results: Results) -> Table:
    found, rows, notes = results["sensitivities"], [], []
    named = [(f"∂Y_0/∂{name}", one) for name, one in found["parameters"].items()]
    for label, one in (*named, ("∂u/∂x", found["gradient"])):
        columns = [np.array(one[key], dtype=object) for key in ("value", "half_width", "converged")]
        if columns[0].size > _MOST_ENTRIES:
            notes.append(f"{label} has {columns[0].size} entries; results.json has them all.")
        for index in list(np.ndindex(columns[0].shape))[:_MOST_ENTRIES]:
            value, width, converged = (column.item(*index) for column in columns)
            cells = [number(value, ".6g"), number(width, ".1e"), "yes" if converged else "no"]
            rows.append([label + (str(list(index)) if index else ""), *cells])
    return Table("Derivatives", ["", "value", "95% half-width", "converged"], rows, notes)


def _figure(results: Results) -> Figure:
    # A fixed layout and linear axes: this figure is drawn inside the timed run.
    figure = Figure(figsize=(6.4, 3.6))
    axis = figure.add_axes((0.16, 0.14, 0.8, 0.76))
    rows = [row for row in results["history"] if row["half_width"] is not None]
    seconds, values, widths = (
        [row[key] for row in rows] for key in ("seconds", "y0", "half_width")
    )
    axis.errorbar(seconds, values, widths, fmt="o", capsize=3)
    if results["truth"]:
        axis.axhline(results["truth"]["y0"], color="C1", ls="--")
    title = "Y_0 with its 95% interval" + (", and the known value" if results["truth"] else "")
    axis.set(xlabel="seconds", title=title, xlim=(0, 1.05 * results["estimate"]["seconds"]))
    axis.ticklabel_format(axis="y", useOffset=False)
    return figure


def report_estimate(folder: RunFolder, log: TensorBoardLog, console: Console) -> None:
    results, table = folder.results, _table(folder.results)
    write_atomically(folder.path / "errors.csv", csv_text(results["history"]))
    log.text("estimate", table.markdown())
    figures = {"interval": _figure(results)}
    if results.get("exercise"):
        figures["exercise"] = exercise_figure(results["exercise"])
    publish(figures, folder.path, log)
    table.print(console)
    if results["settings"].get("sensitivities"):
        derivatives = _derivatives(results)
        log.text("sensitivities", derivatives.markdown())
        derivatives.print(console)
    if method := results["estimate"].get("method"):
        console.print(f"Method: {method}.", markup=False, soft_wrap=True)
