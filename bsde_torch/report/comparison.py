"""Everything that the command `compare` leaves behind, besides results.json."""

import math
import re
from pathlib import Path

from rich.console import Console

from bsde_torch.analysis.scores import SCORES
from bsde_torch.core.files import write_atomically
from bsde_torch.report.board import Board
from bsde_torch.report.board_figures import cost_card, cost_figure, mean_curve
from bsde_torch.report.board_table import headline_table, row_label
from bsde_torch.report.folder import Results, RunFolder
from bsde_torch.report.leaderboard import Row, by_model, is_mixed, rows_of
from bsde_torch.report.lineup import Slot, contestants
from bsde_torch.report.plots import png, publish, table_card
from bsde_torch.report.tensorboard_log import EVENT_FILES, TensorBoardLog
from bsde_torch.report.text import csv_text

# TensorBoard opens on the first group of tags, with digits before letters. It shows no text there.
_FIRST_SCREEN = "0 leaderboard"
# With the method, as many as the HParams table shows at first.
_COLUMNS = {
    "u_relative": "u error", "z_relative": "Z error", "y0_relative": "Y_0 error",
    "seconds": "seconds",
}  # fmt: skip


def log_errors(log: TensorBoardLog, results: Results) -> None:
    """One method's relative errors, under tags that put a problem's methods in one chart."""
    for one in contestants([results]):
        rows = [row for row in rows_of(one) if row["status"] == "ok" and not row["rung"]]
        for row in rows:
            if len(rows) > 1:
                errors = {f"{one.model}/error of {n} by N": row[f"{n}_relative"] for n in SCORES}
                log.scalars(errors, row["steps"])
            for name in SCORES:
                curve = mean_curve(one.levels[Slot(row["steps"], row["budget"])], name)
                for seconds, error in zip(curve[0], curve[1].mean(0), strict=True) if curve else ():
                    _log_point(log, one.model, name, row["steps"], 1000 * seconds, float(error))


def _log_point(
    log: TensorBoardLog, model: str, name: str, steps: int, ms: float, error: float
) -> None:
    log.scalars({f"{model}/error of {name} by millisecond, N={steps}": error}, round(ms))
    # A chart's axes are linear until its reader changes them, and its steps are whole numbers.
    tag = f"1 log-log/{model}: log10 error of {name} by 100 log10 ms, N={steps}"
    log.scalars({tag: math.log10(error)}, max(0, round(100 * math.log10(ms))))


def report_comparison(
    folder: RunFolder, board: Board, log: TensorBoardLog, console: Console
) -> None:
    rows, lineup, tables = folder.results["leaderboard"], board._lineup, board._tables()
    markdown, x = "\n".join(t.markdown() for t in tables), "flops" if is_mixed(rows) else "seconds"
    board.save(folder.path / "board.json")
    write_atomically(folder.path / "leaderboard.csv", csv_text(rows))
    write_atomically(folder.path / "leaderboard.tex", board.latex())
    write_atomically(folder.path / "leaderboard.md", markdown)
    log.text("leaderboard", markdown)
    log.image(f"{_FIRST_SCREEN}/0 table", png(table_card(headline_table(rows))))
    for index, model in enumerate(by_model(rows), 1):
        log.image(f"{_FIRST_SCREEN}/{index} {model}", png(cost_card(lineup, x, model)))
        name = f"work_precision_{index}_" + re.sub(r"\W+", "_", model)[:60]
        publish({name: cost_figure(lineup, x, model)}, folder.path, log)
    _log_rows(log.folder, rows)
    for table in tables:
        table.print(console)
    console.print("leaderboard.csv also has the absolute errors of Y_0, Z_0, Y and Z.")


def _log_rows(folder: Path, rows: list[Row]) -> None:
    """The HParams table, whose rows are runs. As metrics, the errors would be cards of one dot."""
    for earlier in folder.glob(f"table/*/{EVENT_FILES}"):
        earlier.write_bytes(b"")
    for index, row in enumerate(rows, 1):
        place = folder / "table" / f"{index:03}"
        place.mkdir(parents=True, exist_ok=True)
        known = {title: row[key] for key, title in _COLUMNS.items() if row.get(key) is not None}
        label = row_label(rows, row) + f" on {row['model']}" * (len(by_model(rows)) > 1)
        TensorBoardLog(place).hparams({"method": label} | known, {})
