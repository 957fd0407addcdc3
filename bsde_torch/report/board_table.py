"""The table of a comparison: methods against problems, in one block for each quantity."""

import math
from collections import defaultdict
from dataclasses import replace
from statistics import fmean, geometric_mean

import numpy as np

from bsde_torch.report.leaderboard import Row, by_model, is_mixed, ranking_error
from bsde_torch.report.text import Best, Table, number
from bsde_torch.training.pace import KEPT_WITHIN

_ERRORS = {"y0_relative": "Y_0 error", "u_relative": "u error", "z_relative": "Z error"}
_COSTS = {"seconds": "seconds", "flops": "GFLOP", "parameters": "parameters"}
_TITLES = {"value": "Y_0", **_ERRORS, **_COSTS}
NO_DRIVER, _REFERENCE, _TIME_STEP = "f = 0", "reference ±", "time step"
_MOST_NAME_LETTERS = 36  # in the header of a table that is drawn on a card
_STATUS = {"failed": "failed", "refused": "n/a"}
_OFF_BUDGET = "!"
_FURTHEST = 1.5  # the factor in flops by which a row may stand for a cost beyond its method's range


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


def at_equal_flops(board: list[Row]) -> Table | None:
    """For a board from several machines: each method at the cost of this machine's dearest row."""
    counted = [row for row in board if row["status"] == "ok" and row["flops"]]
    columns, costs = dict[str, dict[str, float]](), []
    for model, rows in by_model([row for row in counted if ranking_error(row)]).items():
        if own := [row for row in rows if not row["machine"]]:
            target = max(own, key=lambda row: row["flops"])
            columns[model] = _interpolated(rows, target["flops"])
            costs.append(_cell("flops", target["flops"], None))
    if not is_mixed(board) or not columns:
        return None
    methods = sorted(_relative_to_best(list(columns.values())).items(), key=lambda item: item[1])
    cells = [{name: percent(error) for name, error in own.items()} for own in columns.values()]
    note = (
        "The error of u, or else of Y_0, in percent. It is interpolated between a method's rows on "
        "logarithmic axes, and left out where they do not reach these flops."
    )
    lines = [["GFLOP", *costs], *_block([name for name, _ in methods], cells)]
    return Table("At equal flops", ["method", *columns], lines, [note])


def _interpolated(rows: list[Row], flops: float) -> dict[str, float]:
    points, found = defaultdict(list), {}
    for row in rows:
        points[row["method"]].append((row["flops"], ranking_error(row)))
    for method, own in points.items():
        costs, errors = np.log(np.array(sorted(own), float)).T
        if costs[0] - math.log(_FURTHEST) <= math.log(flops) <= costs[-1] + math.log(_FURTHEST):
            found[method] = math.exp(np.interp(math.log(flops), costs, errors))
    return found


def _relative_to_best(columns: list[dict[str, float]]) -> dict[str, float]:
    """By label, the geometric mean over the columns of its entry over their least."""
    ratios = defaultdict(list)
    for column in columns:
        for label, error in column.items():
            ratios[label].append(error / min(column.values()))
    return {label: geometric_mean(own) for label, own in ratios.items()}


def headline_table(board: list[Row]) -> Table:
    """The means of the errors, or with several problems those of the one that ranks them."""
    models, keys = by_model(board), _quantities(board)
    if len(models) == 1:
        keys = [key for key in keys if key not in ("flops", "parameters")]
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


def explained_table(board: list[Row], scores: dict[str, float]) -> Table:
    """With the scores, why methods failed or were refused, and what they say of their results."""
    places = defaultdict(list)
    for row in board:
        if row.get("reason"):
            places[row["reason"]].append(f"{row_label(board, row)} on {row['model']}")
    reasons = [f"{'; '.join(where)}: {reason}" for reason, where in places.items()]
    notes = {model: rows[0].get("reference_note") for model, rows in by_model(board).items()}
    reasons += [f"{model}: {note}" for model, note in notes.items() if note]
    if len(scores) > 1 and not is_mixed(board):
        listed = ", ".join(f"{method} {score:.3g}" for method, score in scores.items())
        reasons.insert(0, f"Scores, as factors on the least error: {listed}.")
    table = board_table(board)
    return replace(table, notes=[*table.notes, *reasons])


def _steps(board: list[Row]) -> set[int]:
    return {row["steps"] for row in board if row["steps"] and not row.get("rung")}


def _title(board: list[Row]) -> str:
    models, steps = by_model(board), _steps(board)
    title = next(iter(models)) if len(models) == 1 else "Methods against problems"
    return f"{title}, N = {min(steps)}" if len(steps) == 1 else title


def row_label(board: list[Row], row: Row) -> str:
    if row.get("rung"):
        return f"{row['method']}, {row['rung']}"
    several_budgets = len({other.get("budget") for other in board} - {None}) > 1
    budget = f", {row['budget']:g} s" if several_budgets and row.get("budget") else ""
    return _at_steps(board, row["method"], row) + budget


def _at_steps(board: list[Row], name: str, row: Row) -> str:
    return f"{name}, N={row['steps']}" if row["steps"] and len(_steps(board)) > 1 else name


def _ranked(board: list[Row]) -> list[str]:
    """The labels of the rows, the best first; or the cheapest first, from several machines."""
    labelled, columns = defaultdict(list), []
    for rows in by_model(board).values():
        errors = {
            row_label(board, r): ranking_error(r) if r["status"] == "ok" else 1.0 for r in rows
        }
        if any(row["status"] == "ok" and ranking_error(row) is not None for row in rows):
            columns.append({k: min(max(e, 1e-12), 1.0) for k, e in errors.items() if e is not None})
        for row in rows:
            labelled[row_label(board, row)].append(row)
    merits = _relative_to_best(columns)

    def standing(label: str) -> tuple[float, ...]:
        good = [row for row in labelled[label] if row["status"] == "ok"]
        if is_mixed(board):
            return (fmean([math.log(r["flops"]) for r in good if r["flops"]] or [math.inf]),)
        # By u first, since a method can hit Y_0 with a poor solution.
        lacks_u = all(row["u_relative"] is None for row in good)
        refused = all(row["status"] == "refused" for row in labelled[label])
        return refused, not good, lacks_u, merits.get(label, math.inf)

    by_steps = sorted((row for row in board if row["steps"]), key=lambda row: row["steps"])
    floors = dict.fromkeys(_at_steps(board, _TIME_STEP, row) for row in by_steps)
    return [*sorted(labelled, key=standing), *floors, NO_DRIVER, _REFERENCE]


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
    name = key.removesuffix("_relative")
    cells = {row_label(board, row): _STATUS[row["status"]] for row in rows if row["status"] != "ok"}
    for row in known:
        text = _cell(key, row[key], row.get(f"{key}_std") if spread else None)
        if row["failed_seeds"] and key not in _COSTS:
            text += f" ({row['seeds']} of {row['seeds'] + row['failed_seeds']})"
        if key == "seconds" and row["budget_kept"] is False:
            text += _OFF_BUDGET
        cells[row_label(board, row)] = Best(text) if name in row["best"].split() else text
        if (floor := row.get(f"{name}_time_step")) is not None:
            cells[_at_steps(board, _TIME_STEP, row)] = percent(floor)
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
    if key == "flops":
        return number(float(f"{mean / 1e9:.1e}"), "g")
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
    machines = " and ".join(sorted({row["machine"] for row in board if row.get("machine")}))
    notes = {
        "Errors are relative, in percent.": any(key in _ERRORS for key in keys),
        "Those of u and Z are in L² along paths.": "u_relative" in keys,
        f"Each is a mean ± a standard deviation over {count} seeds.": seeds[-1] > 1,
        "A count in brackets is that of the seeds that did not fail.": any(
            row["status"] == "ok" and row["failed_seeds"] for row in board
        ),
        "The seconds are those of one fit.": "seconds" in keys,
        f"{_OFF_BUDGET}: a fit missed its budget of seconds by more than {KEPT_WITHIN:.0%}.": any(
            row.get("budget_kept") is False for row in board
        ),
        f"The seconds of the stored rows come from another machine: {machines}.": bool(machines),
        "So the rows are in the order of their flops, and none is marked best.": is_mixed(board),
        "Within each problem, N and budget, the marks go to the least error and to all that the "
        "seeds cannot tell from it.": any(row["best"] for row in board),
        "One seed tells none apart; raise repeats.": seeds == [1]
        and any(row["best"] for row in board),
        f"The row {_TIME_STEP} is what the explicit scheme leaves with exact expectations.": any(
            "y0_time_step" in row for row in board
        ),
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
