"""Reading times and points from a CSV file, as spreadsheets save it."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from bsde_torch.core.errors import InputError
from bsde_torch.core.limits import MAX_POINTS

_TIME = ("t", "time")
_DELIMITERS = ",;\t|"
_MOST_BYTES = 2**28
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class PointsFile(NamedTuple):
    #: Of the coordinates, in their order.
    names: list[str]
    times: list[float]
    points: list[list[float]]
    #: Of each point in the file.
    lines: list[int]


def read_points(path: Path, dim: int) -> PointsFile:
    """The header is the first row with a column `t`. The others are the coordinates."""
    delimiter, header, rows = _table(path, _text(path))
    columns = [i for i, name in enumerate(header) if name]  # an index column has no name
    time = next(i for wanted in _TIME for i in columns if header[i].lower() == wanted)
    coordinates = [i for i in columns if i != time]
    numbered = [re.fullmatch(r"x[ _]?\[?(\d+)\]?", header[i].lower()) for i in coordinates]
    if all(numbered):
        coordinates = [
            i for _, i in sorted(zip((int(n[1]) for n in numbered if n), coordinates, strict=True))
        ]
    names = [header[i] for i in coordinates]
    if len(names) != dim:
        raise InputError(
            f"{path} needs a column t and one for each of the model's {dim} coordinates. Besides t "
            f"it has {len(names)}{': ' * bool(names)}{', '.join(names[:12])}."
        )
    if not rows or len(rows) > MAX_POINTS:
        raise InputError(f"{path} has {len(rows):,} points, and must have 1 to {MAX_POINTS:,}.")
    for line, cells in rows:
        if any(cells[len(header) :]) or any(
            cells[i] for i in range(1, len(cells[: len(header)])) if not header[i]
        ):
            hint = ". With decimal commas, separate the columns by semicolons" * (delimiter == ",")
            raise InputError(f"{path}, line {line}, has a value under no column's name{hint}.")
    wanted = [
        (line, header[i], _bare(cells[i]) if i < len(cells) else "")
        for line, cells in rows
        for i in (time, *coordinates)
    ]
    mark = _decimal_mark(path, wanted, delimiter)
    numbers = [_number(path, *cell, mark) for cell in wanted]
    table = [numbers[first : first + dim + 1] for first in range(0, len(numbers), dim + 1)]
    return PointsFile(
        names, [row[0] for row in table], [row[1:] for row in table], [n for n, _ in rows]
    )


def _text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"points: there is no file {path}.")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is too large to hold at most {MAX_POINTS:,} points.")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook; save its sheet as CSV.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _table(path: Path, text: str) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header, and each later row that is not empty, with its line."""
    found = []
    for delimiter in _DELIMITERS:
        reader = csv.reader(
            io.StringIO(text.rstrip("\x1a\0"), newline=None),
            delimiter=delimiter,
            skipinitialspace=True,
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        rows = [(n, cells) for n, cells in rows if any(cells) and not cells[0].startswith("# ")]
        for index, (_, cells) in enumerate(rows):
            if any(cell.lower() in _TIME for cell in cells):
                found.append(
                    (delimiter, cells, [row for row in rows[index + 1 :] if row[1] != cells])
                )
                break
    if not found:
        raise InputError(f"{path} has no header with a column t, as in the line: t,x1,x2")
    return max(found, key=lambda table: len(table[1]))


def _bare(cell: str) -> str:
    """Without the spaces and apostrophes that group digits or mark a cell as text."""
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|\s+(?=%$)|^'", "", cell).replace("−", "-")


def _decimal_mark(path: Path, cells: list[tuple[int, str, str]], delimiter: str) -> str:
    """The one that some number can only be read with, or else the delimiter's usual one."""
    usual = "," if delimiter == ";" else "."
    for _, _, cell in cells:
        if "," in cell and "." in cell:
            return max(",.", key=cell.rindex)
        for mark, other in (".,", ",."):
            if mark in cell and not _GROUPED[mark].fullmatch(cell.rstrip("%")):
                return mark
            if cell.count(mark) > 1:
                return other
    for line, name, cell in cells:
        if (other := ".,"[usual == "."]) in cell:
            raise InputError(
                f"{path}, line {line}: in {name} = {cell}, the '{other}' may be a decimal mark or "
                "may group thousands; write the numbers without groups, with one more decimal."
            )
    return usual


def _number(path: Path, line: int, name: str, cell: str, mark: str) -> float:
    whole, _, fraction = cell.removesuffix("%").partition(mark)
    if _GROUPED[other := ".,"[mark == "."]].fullmatch(whole):
        whole = whole.replace(other, "")
    plain = whole + "." * (mark in cell) + fraction
    if other in whole or not _NUMBER.fullmatch(plain) or abs(float(plain)) == float("inf"):
        came = f"is {cell!r}" if cell else "is empty"
        raise InputError(
            f"{path}, line {line}: {name} {came}, and must be a finite number with the decimal "
            f"mark '{mark}'."
        )
    return float(plain) / (100 if cell.endswith("%") else 1)
