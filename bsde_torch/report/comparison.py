"""Everything that the command `compare` leaves behind, besides results.json."""

import re

from rich.console import Console

from bsde_torch.analysis.scores import SCORES
from bsde_torch.core.files import write_atomically
from bsde_torch.report.board_figures import mean_curve, seconds_card, seconds_figure
from bsde_torch.report.board_table import board_table, explained_table, headline_table
from bsde_torch.report.folder import Results, RunFolder
from bsde_torch.report.leaderboard import Contestant, by_model, contestants, rows_of
from bsde_torch.report.plots import png, publish, table_card
from bsde_torch.report.tensorboard_log import TensorBoardLog
from bsde_torch.report.text import csv_text

# TensorBoard opens on the first group of tags, with digits before letters. It shows no text there.
_FIRST_SCREEN = "0 leaderboard"


def log_errors(log: TensorBoardLog, results: Results) -> None:
    """One method's relative errors, under tags that put a problem's methods in one chart."""
    for one in contestants([results]):
        for row in (row for row in rows_of(one) if row["status"] == "ok"):
            if not row["rung"]:
                errors = {f"{one.model}/error of {n} by N": row[f"{n}_relative"] for n in SCORES}
                log.scalars(errors, row["steps"])
            for name in SCORES:
                curve = mean_curve(one.levels[row["steps"]], name)
                tag = f"{one.model}/error of {name} by millisecond, N={row['steps']}"
                for seconds, error in zip(curve[0], curve[1].mean(0), strict=True) if curve else ():
                    log.scalars({tag: float(error)}, round(1000 * seconds))


def report_comparison(
    folder: RunFolder, lineup: list[Contestant], log: TensorBoardLog, console: Console
) -> None:
    board = folder.results["leaderboard"]
    table, models = explained_table(board), list(by_model(board))
    write_atomically(folder.path / "leaderboard.csv", csv_text(board))
    write_atomically(folder.path / "leaderboard.tex", board_table(board).latex())
    write_atomically(folder.path / "leaderboard.md", table.markdown())
    log.text("leaderboard", table.markdown())
    log.image(f"{_FIRST_SCREEN}/0 table", png(table_card(headline_table(board))))
    for index, model in enumerate(models, 1):
        log.image(f"{_FIRST_SCREEN}/{index} {model}", png(seconds_card(lineup, model)))
        name = f"work_precision_{index}_" + re.sub(r"\W+", "_", model)[:60]
        publish({name: seconds_figure(lineup, [model])}, folder.path, log)
    table.print(console)
    console.print("leaderboard.csv also has the absolute errors of Y_0, Z_0, Y and Z.")
