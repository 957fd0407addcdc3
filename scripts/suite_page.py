"""Write the tables of docs/suite.md from the package's board, or first replace that board.

python scripts/suite_page.py [board.json]
"""

import re
import sys
from pathlib import Path
from statistics import median

from bsde_torch import Board
from bsde_torch.report import board_file
from bsde_torch.report.board_table import percent
from bsde_torch.report.text import Best, Table

PAGE = Path(__file__).parents[1] / "docs" / "suite.md"
TABLES = re.compile(r"(?<=<!-- suite -->\n).*?(?=<!-- end -->)", re.S)
_LEFT_OUT = ("curve", "errors")  # which would make the file several times as large


def ship(source: str) -> None:
    entries = board_file.load(source)
    for run in (run for entry in entries for run in entry["runs"]):
        run |= {key: type(run[key])() for key in _LEFT_OUT if key in run}
        run["machine"] |= {"id": "suite"}
    board_file.save(board_file.SHIPPED / "suite.json", entries)


def table(board: Board, name: str, title: str) -> Table:
    records, largest = board.records(), max(row["budget"] for row in board._rows)
    rows = {(r["method"], r["model"]): r for r in board._rows if r["budget"] == largest}
    models = list(dict.fromkeys(model for _, model in rows))

    def cell(row: dict) -> str:
        keys = ("method", "model", "budget")
        errors = [r[name] for r in records if all(r[key] == row[key] for key in keys)]
        if row["status"] != "ok":
            return "failed"
        text = percent(median(1.0 if error is None else error for error in errors))
        text += "!" * (row["budget_kept"] is False)
        return Best(text) if name in row["best"].split() else text

    def of_problems(key: str) -> list[str]:
        values = (
            next(r for r in rows.values() if r["model"] == model).get(key) for model in models
        )
        return ["-" if value is None else percent(value) for value in values]

    lines = [
        [method, f"{score:.3g}", *(cell(rows[method, model]) for model in models)]
        for method, score in board.scores().items()
    ]
    lines += [["time step", "", *of_problems(f"{name}_time_step")]]
    lines += [["reference ±", "", *of_problems(f"{name}_reference")]]
    return Table(title, ["method", "score", *models], lines)


def filled(page: str) -> str:
    board = Board.load("suite")
    tables = (table(board, *own) for own in (("u", "The error of u"), ("z", "The error of Z")))
    text = "\n".join(one.markdown().replace("\nThe best is in bold.\n", "") for one in tables)
    return TABLES.sub(lambda _: f"\n{text}", page)


if __name__ == "__main__":
    if sys.argv[1:]:
        ship(sys.argv[1])
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
