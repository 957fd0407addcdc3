"""The table of a comparison: methods against problems, in one block for each quantity."""

import math
from collections import defaultdict
from dataclasses import replace
from statistics import fmean

from bsde_torch.report.leaderboard import Row, by_model
from bsde_torch.report.text import Best, Table, number

_ERRORS = {"y0_relative": "Y_0 error", "u_relative": "u error", "z_relative": "Z error"}
_TITLES = {"value": "Y_0", **_ERRORS, "seconds": "seconds", "parameters": "parameters"}
NO_DRIVER, _REFERENCE = "f = 0", "reference ±"
_MOST_NAME_LETTERS = 36  # in the header of a table that is drawn on a card
_STATUS = {"failed": "failed", "refused": "n/a"}


def board_table(board: list[Row]) -> Table:
    """With a single problem the quantities are the columns."""
    models, keys = by_model(board), _quantities(board)
    methods = _ranked(board)
    if len(models) == 1:
        header = ["method", *(_TITLES[key] for key in keys)]
        rows = _block(methods, [_column(board, board, key) for key in keys])
    else:
        header, rows = ["method", *models], []
        for key in keys:
            columns = [_column(board, own, key) for own in models.values()]
            rows += [[_TITLES[key]], *_block(methods, columns)]
    return Table(_title(board), header, rows, _notes(board, keys))


def headline_table(board: list[Row]) -> Table:
    """The means of the errors, or with several problems those of the one that ranks them."""
    models, keys = by_model(board), _quantities(board)
    if len(models) == 1:
        keys = [key for key in keys if key != "parameters"]
        columns = {_TITLES[key]: _column(board, board, key, spread=False) for key in keys}
        title = _title(board) + ": errors in %" * any(key in _ERRORS for key in keys)
    else:
        key = next(key for key in ("u_relative", "y0_relative", *keys) if key in keys)
        columns = {name: _column(board, own, key, spread=False) for name, own in models.items()}
        title = _TITLES[key] + " in %" * (key in _ERRORS)
        if len("".join(models)) > _MOST_NAME_LETTERS:
            columns = {str(index): column for index, column in enumerate(columns.values(), 1)}
            title += f" on the problems of cards 1 to {len(models)}"
    return Table(title, ["", *columns], _block(_ranked(board), list(columns.values())))


def explained_table(board: list[Row]) -> Table:
    """With notes on why methods failed or were refused, and what they say of their own results."""
    places = defaultdict(list)
    for row in board:
        if row.get("reason"):
            places[row["reason"]].append(f"{_label(board, row)} on {row['model']}")
    reasons = [f"{'; '.join(where)}: {reason}" for reason, where in places.items()]
    notes = {model: rows[0].get("reference_note") for model, rows in by_model(board).items()}
    reasons += [f"{model}: {note}" for model, note in notes.items() if note]
    table = board_table(board)
    return replace(table, notes=[*table.notes, *reasons])


def _steps(board: list[Row]) -> set[int]:
    return {row["steps"] for row in board if row["steps"] and not row.get("rung")}


def _title(board: list[Row]) -> str:
    models, steps = by_model(board), _steps(board)
    title = next(iter(models)) if len(models) == 1 else "Methods against problems"
    return f"{title}, N = {min(steps)}" if len(steps) == 1 else title


def _label(board: list[Row], row: Row) -> str:
    if row.get("rung"):
        return f"{row['method']}, {row['rung']}"
    shown = row["steps"] and len(_steps(board)) > 1
    return f"{row['method']}, N={row['steps']}" if shown else row["method"]


def _ranked(board: list[Row]) -> list[str]:
    """The labels of the rows, by their mean place over the problems."""
    places = defaultdict(list)
    for rows in by_model(board).values():
        for place, row in enumerate(rows):
            places[_label(board, row)].append(place)
    return [*sorted(places, key=lambda label: fmean(places[label])), NO_DRIVER, _REFERENCE]


def _quantities(board: list[Row]) -> list[str]:
    """Those that some method has. Y_0 itself stands in where its relative error is unknown."""
    good = [row for row in board if row["status"] == "ok"]
    keys = [key for key in _TITLES if any(row[key] is not None for row in good)]
    all_known = all(row["y0_relative"] is not None for row in good)
    return [key for key in keys if key != "value" or not all_known] or ["value"]


def _block(methods: list[str], columns: list[dict[str, str]]) -> list[list[str]]:
    shown = [label for label in methods if any(label in column for column in columns)]
    return [[label, *(column.get(label, "-") for column in columns)] for label in shown]


def _column(board: list[Row], rows: list[Row], key: str, spread: bool = True) -> dict[str, str]:
    """One quantity on one problem, by the label of the row."""
    known = [row for row in rows if row["status"] == "ok" and row[key] is not None]
    best = min(row[key] for row in known) if key in _ERRORS and len(known) > 1 else None
    cells = {_label(board, row): _STATUS[row["status"]] for row in rows if row["status"] != "ok"}
    for row in known:
        text = _cell(key, row[key], row.get(f"{key}_std") if spread else None)
        is_best = best is not None and percent(row[key]) == percent(best)  # to the digits shown
        cells[_label(board, row)] = Best(text) if is_best else text
    linear, truth = rows[0]["y0_without_driver"], rows[0]["true_y0"]
    if linear is not None and key == "value":
        cells[NO_DRIVER] = number(linear, ".4g")
    elif linear is not None and key == "y0_relative" and truth:
        cells[NO_DRIVER] = percent(abs(linear / truth - 1))
    if (uncertainty := rows[0].get(key.replace("relative", "reference"))) and key in _ERRORS:
        cells[_REFERENCE] = percent(uncertainty)
    return cells


def _cell(key: str, mean: float, spread: float | None) -> str:
    if key in _ERRORS:
        return percent(mean, spread)
    if key == "value":
        return number(mean, ".6g") + (f"±{number(spread, '.1g')}" if spread else "")
    return f"{mean:.{1 if mean >= 0.95 else 2}f}" if key == "seconds" else f"{mean:,}"


def percent(share: float, spread: float | None = None) -> str:
    """To two digits, with the spread to the same decimal place."""
    mean = float(f"{100 * share:.1e}")
    if not 1e-4 <= mean < 1e4:
        return number(mean, ".0e") if mean else "0"
    decimals = max(0, 1 - math.floor(math.log10(mean)))
    return "±".join(f"{100 * v:.{decimals}f}" for v in (share, spread) if v is not None)


def _notes(board: list[Row], keys: list[str]) -> list[str]:
    seeds = sorted({row["seeds"] for row in board if row["status"] == "ok"}) or [1]
    count = " to ".join(map(str, sorted({seeds[0], seeds[-1]})))
    notes = {
        "Errors are relative, in percent.": any(key in _ERRORS for key in keys),
        "Those of u and Z are in L² along paths.": "u_relative" in keys,
        f"Each is a mean ± a standard deviation over {count} seeds.": seeds[-1] > 1,
        "The seconds are those of one fit.": "seconds" in keys,
        f"The row {NO_DRIVER} is what leaving out the driver gives.": any(
            row["y0_without_driver"] is not None for row in board
        ),
        f"The row {_REFERENCE} is the 95% uncertainty of the estimated values that the errors are "
        "measured against; smaller errors cannot be told apart.": any(
            row.get("u_reference") or row.get("y0_reference") for row in board
        ),
        "n/a: the method cannot take the problem.": any(r["status"] == "refused" for r in board),
    }
    truths = {row["true_y0"] for row in board}
    if len(by_model(board)) == 1 and None not in truths:
        kind = "estimated" if board[0].get("y0_reference") else "true"
        notes[f"The {kind} Y_0 is {number(truths.pop(), '.7g')}."] = True
    return [" ".join(note for note, applies in notes.items() if applies)]
