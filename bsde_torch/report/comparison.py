"""Everything that the command `compare` leaves behind, besides results.json."""

import re
from dataclasses import replace

from rich.console import Console

from bsde_torch.analysis.scores import SCORES
from bsde_torch.core.files import write_atomically
from bsde_torch.report.board_figures import mean_curve, seconds_card, seconds_figure
from bsde_torch.report.board_table import board_table, headline_table, reasons
from bsde_torch.report.events import Events
from bsde_torch.report.folder import Results, RunFolder
from bsde_torch.report.leaderboard import Contestant, by_model, contestants, rows_of
from bsde_torch.report.plots import png, publish, table_card
from bsde_torch.report.text import csv_text

# TensorBoard opens on the first group of tags, with digits before letters. It shows no text there.
_FIRST_SCREEN = "0 leaderboard"


def log_errors(events: Events, results: Results) -> None:
    """One method's relative errors, under tags that put a problem's methods in one chart."""
    for one in contestants([results]):
        for row in (row for row in rows_of(one) if row["status"] == "ok"):
            if not row["rung"]:
                errors = {f"{one.model}/error of {n} by N": row[f"{n}_relative"] for n in SCORES}
                events.scalars(errors, row["steps"])
            for name in SCORES:
                curve = mean_curve(one.levels[row["steps"]], name)
                tag = f"{one.model}/error of {name} by millisecond, N={row['steps']}"
                for seconds, error in zip(curve[0], curve[1].mean(0), strict=True) if curve else ():
                    events.scalars({tag: float(error)}, round(1000 * seconds))


def report_comparison(
    folder: RunFolder, field: list[Contestant], events: Events, console: Console
) -> None:
    board = folder.results["leaderboard"]
    table, models = board_table(board), list(by_model(board))
    write_atomically(folder.path / "leaderboard.csv", csv_text(board))
    write_atomically(folder.path / "leaderboard.tex", table.latex())
    table = replace(table, notes=[*table.notes, *reasons(board)])
    write_atomically(folder.path / "leaderboard.md", table.markdown())
    events.text("leaderboard", table.markdown())
    events.image(f"{_FIRST_SCREEN}/0 table", png(table_card(headline_table(board))))
    for index, model in enumerate(models, 1):
        events.image(f"{_FIRST_SCREEN}/{index} {model}", png(seconds_card(field, model)))
        name = f"work_precision_{index}_" + re.sub(r"\W+", "_", model)[:60]
        publish({name: seconds_figure(field, [model])}, folder.path, events)
    table.print(console)
    console.print("leaderboard.csv also has the absolute errors of Y_0, Z_0, Y and Z.")
