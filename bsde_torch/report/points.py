"""What an estimate at many points leaves behind, besides results.json."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console

from bsde_torch.core.files import write_atomically
from bsde_torch.report.folder import Results, RunFolder
from bsde_torch.report.plots import legend, panels, publish
from bsde_torch.report.tensorboard_log import TensorBoardLog
from bsde_torch.report.text import Table, csv_text, number

_RESULTS = ("value", "half_width", "low", "high", "converged")
_MOST_ROWS, _MOST_COLUMNS = 12, 4  # of the table that is printed
_MOST_CURVES, _MOST_LABELS = 40, 12


def _columns(found: Results) -> dict[str, np.ndarray]:
    """Of the input, by names that no other column has."""
    columns = {"t": np.array(found["times"])}
    for name, column in zip(found["names"], np.array(found["x"]).T, strict=True):
        while name in columns or name in _RESULTS:
            name += "_"
        columns[name] = column
    return columns


def _rows(found: Results) -> list[dict[str, Any]]:
    columns, rows = _columns(found), []
    for row, (value, width) in enumerate(zip(found["value"], found["half_width"], strict=True)):
        ends = (None, None) if width is None else (value - width, value + width)
        results = zip(_RESULTS, (value, width, *ends, found["converged"][row]), strict=True)
        rows.append({name: float(column[row]) for name, column in columns.items()} | dict(results))
    return rows


def _varying(found: Results) -> dict[str, np.ndarray]:
    return {name: column for name, column in _columns(found).items() if np.ptp(column)}


def _table(results: Results) -> Table:
    found = results["points"]
    names, rows = list(_varying(found))[:_MOST_COLUMNS] or ["t"], _rows(found)
    cells = [
        [*(f"{row[name]:g}" for name in names), number(row["value"], ".7g"),
         number(row["half_width"], ".1e"), "yes" if row["converged"] else "no"]
        for row in rows[:_MOST_ROWS]
    ]  # fmt: skip
    count = (
        f"{sum(found['converged'])} of {len(rows)} points converged in {found['seconds']:.1f} s."
    )
    notes = [f"{count} values.csv has them all."]
    if 1 < len(found["names"]) <= _MOST_LABELS:
        notes.append(f"The coordinates were read in this order: {', '.join(found['names'])}.")
    notes += [f"Method: {found['method']}."] * bool(found["method"])
    header = [*names, "u", "95% half-width", "converged"]
    return Table(f"{results['names']['model']}: the continuous equation", header, cells, notes)


def _figure(results: Results) -> Figure:
    """Curves along the column with the most values, or the points by row if they form none."""
    found, curves = results["points"], defaultdict(list)
    value, width = (np.array(found[key], dtype=float) for key in ("value", "half_width"))
    varying = _varying(found)
    name = max(varying, key=lambda name: len(set(varying[name])), default="row")
    x = varying.pop(name, np.ones(len(value)))
    # Columns that move with the axis, as the assets of a basket may, make no curves of their own.
    varying = {
        key: v for key, v in varying.items() if len(set(zip(x, v, strict=True))) > len(set(x))
    }
    for row in np.argsort(x):
        curves[", ".join(f"{key}={column[row]:g}" for key, column in varying.items())].append(row)
    figure, (values, widths) = panels(2, 2, f"{results['names']['model']}: u with its 95% band")
    if len(curves) > min(_MOST_CURVES, len(value) / 2):
        name, x = "row", np.arange(1, len(value) + 1)
        values.errorbar(x, value, width, fmt=".", capsize=2)
        widths.plot(x, width, ".")
    else:
        for label, rows in curves.items():
            (line,) = values.plot(x[rows], value[rows], ".-", lw=1, ms=3, label=label)
            band = (value - width)[rows], (value + width)[rows]
            values.fill_between(x[rows], *band, color=line.get_color(), alpha=0.3, lw=0)
            widths.plot(x[rows], width[rows], ".-", lw=1, ms=3)
        if 1 < len(curves) <= _MOST_LABELS:
            figure.set_figwidth(figure.get_figwidth() + 2)
            legend(figure, loc="outside right center")
    for axis, label in ((values, "u"), (widths, "half-width of the band")):
        axis.set_xlabel(name, parse_math=False)
        axis.set_ylabel(label)
    widths.set_ylim(bottom=0)
    return figure


def report_points(folder: RunFolder, log: TensorBoardLog, console: Console) -> None:
    table = _table(folder.results)
    write_atomically(folder.path / "values.csv", csv_text(_rows(folder.results["points"])))
    log.text("estimate", table.markdown())
    publish({"values": _figure(folder.results)}, folder.path, log)
    table.print(console)
