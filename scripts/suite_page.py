"""Write the tables of docs/suite.md from the package's boards, or first replace one of them.

python scripts/suite_page.py [board.json [suite_general]]
"""

import sys
from pathlib import Path
from statistics import median

from bsde_torch import Board
from bsde_torch.report import board_file
from bsde_torch.report.board_table import percent
from bsde_torch.report.text import Best, Table

PAGE = Path(__file__).parents[1] / "docs" / "suite.md"
#: The errors that the page shows of each board.
SHOWN = {"suite": {"u": "u", "z": "Z"}, "suite_general": {"y0": "Y_0", "u": "u"}}
_LEFT_OUT = ("curve", "errors")  # which would make the file several times as large


def ship(source: str, name: str = "suite") -> None:
    entries = board_file.load(source)
    for run in (run for entry in entries for run in entry["runs"]):
        run |= {key: type(run[key])() for key in _LEFT_OUT if key in run}
        run["machine"] |= {"id": "suite"}
    board_file.save(board_file.SHIPPED / f"{name}.json", entries)


def table(board: Board, name: str, title: str) -> Table:
    records, largest = board.records(), max(row["budget"] for row in board._rows)
    rows = {(r["method"], r["model"]): r for r in board._rows if r["budget"] == largest}
    models = list(dict.fromkeys(r["model"] for r in records if r[name] is not None))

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
    for label, key in (("time step", "time_step"), ("reference ±", "reference")):
        if set(cells := of_problems(f"{name}_{key}")) != {"-"}:
            lines.append([label, "", *cells])
    return Table(title, ["method", "score", *models], lines)


def filled(page: str) -> str:
    for name, errors in SHOWN.items():
        board = Board.load(name)
        tables = (table(board, key, f"The error of {symbol}") for key, symbol in errors.items())
        text = "\n".join(one.markdown().replace("\nThe best is in bold.\n", "") for one in tables)
        before, rest = page.split(start := f"<!-- {name} -->\n")
        page = f"{before}{start}\n{text}{rest[rest.index('<!-- end -->') :]}"
    return page


if __name__ == "__main__":
    if sys.argv[1:]:
        ship(*sys.argv[1:])
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
