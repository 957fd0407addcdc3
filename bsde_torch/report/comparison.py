"""The leaderboard in four forms, and the work–precision plots."""

import re
from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console

from bsde_torch.core.files import write_atomically
from bsde_torch.report.events import Events
from bsde_torch.report.folder import RunFolder
from bsde_torch.report.leaderboard import COMPARED, Row, by_model, leaderboard_table
from bsde_torch.report.plots import legend, panels, publish
from bsde_torch.report.text import csv_text


def _work_precision(model: str, rows: list[Row]) -> Figure:
    shown = {
        f"{n}_error": title
        for n, title in COMPARED.items()
        if any(r.get(f"{n}_error") for r in rows)
    }
    figure, axes = panels(len(shown) or 1, 2, f"{model}: one point for each N, depth or tolerance")
    figure.set_figwidth(figure.get_figwidth() + 2)
    methods = defaultdict(list)
    for row in sorted(
        (row for row in rows if row["status"] == "ok"), key=lambda r: (r["method"], r["steps"])
    ):
        methods[row["method"]].append(row)
    handles = {}
    for axis, (key, title) in zip(axes, (shown or {"value": "Y_0"}).items(), strict=True):
        for index, (method, points) in enumerate(methods.items()):
            seconds, values, spread = (
                np.array([p[k] for p in points], dtype=float)
                for k in ("seconds", key, f"{key}_std")
            )
            spread = np.nan_to_num(spread)
            bars = [np.minimum(spread, 0.9 * values) if shown else spread, spread]
            style = {"color": f"C{index % 10}", "marker": "osD^v"[index // 10 % 5]}
            handles[method] = axis.errorbar(seconds, values, bars, ms=4, capsize=2, lw=1, **style)
        axis.set(xlabel="seconds", ylabel=title)
        if methods:
            axis.set(xscale="log", yscale="log" if shown else "linear")
        linear, truth = rows[0]["y0_without_driver"], rows[0]["true_y0"]
        if key in ("y0_error", "value") and linear is not None:
            handles["f = 0"] = axis.axhline(
                abs(linear - truth) if shown else linear, color="k", ls=":"
            )
    legend(figure, handles.values(), handles.keys(), loc="outside right center")
    return figure


def report_comparison(folder: RunFolder, console: Console) -> None:
    board, events = folder.results["leaderboard"], Events(folder.path)
    models = by_model(board)
    tables = [leaderboard_table(model, rows) for model, rows in models.items()]
    markdown = "\n".join(table.markdown() for table in tables)
    write_atomically(folder.path / "leaderboard.csv", csv_text(board))
    write_atomically(folder.path / "leaderboard.md", markdown)
    write_atomically(folder.path / "leaderboard.tex", "\n".join(table.latex() for table in tables))
    events.text("leaderboard", markdown)
    for row in sorted((row for row in board if row["status"] == "ok"), key=lambda r: r["steps"]):
        tags = {
            f"{name}_error/{row['model']}/{row['method']}": row[f"{name}_error"]
            for name in COMPARED
        }
        events.scalars(tags, row["steps"])
    figures = {
        f"work_precision_{index}_" + re.sub(r"\W+", "_", model)[:60]: _work_precision(model, rows)
        for index, (model, rows) in enumerate(models.items(), 1)
    }
    publish(figures, folder.path, events)
    for model, rows in models.items():
        leaderboard_table(model, rows, columns=3).print(console)
