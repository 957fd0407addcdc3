"""One table, written for the terminal, Markdown, LaTeX or CSV. Cells stay plain text."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from bsde_torch.report.signs import latex_text, markdown_text

_TERMINAL_WIDTH = 80
# What a page of the class `article` holds in \footnotesize: characters in a line, and rows.
_PAGE_WIDTH, _PAGE_ROWS = 78, 44


def csv_text(rows: Sequence[dict[str, Any]]) -> str:
    def inert(value: Any) -> Any:
        # A spreadsheet would run a name that begins like a formula.
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    out = io.StringIO()
    writer = csv.DictWriter(
        out, list({key: None for row in rows for key in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)
    return out.getvalue()


def number(value: float | None, form: str = ".2e") -> str:
    return "-" if value is None else re.sub(r"e([+-])0(\d)", r"e\1\2", format(value, form))


def plain_console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


class Best(str):
    """A cell that is set in bold."""


@dataclass(frozen=True)
class Table:
    """A row with a single cell, in a table of several columns, is the heading of a block."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def print(self, console: Console) -> None:
        """Columns that do not fit go on in a table below, so that none is cut or dropped."""
        width = min(_TERMINAL_WIDTH, console.width)
        console.print()
        console.print(Text(self.title, style="bold"), width=width)
        for index, panel in enumerate(self._panels(width)):
            if index:
                console.print(Text("\ncontinued"))
            console.print(panel._for_terminal(), width=width)
        for note in self._notes("The best is marked *."):
            console.print(Text(note), width=width)

    def text(self) -> str:
        out = io.StringIO()
        self.print(Console(file=out, width=_TERMINAL_WIDTH, force_jupyter=False))
        return out.getvalue().strip("\n")

    def markdown(self) -> str:
        def line(row: Sequence[str]) -> str:
            if self._is_heading(row):
                return f"| *{markdown_text(row[0])}* " + "| " * (len(self.header) - 1) + "|"
            cells = (
                ("**{}**" if isinstance(c, Best) else "{}").format(markdown_text(c)) for c in row
            )
            return "| " + " | ".join(cells) + " |"

        lines = [line(self.header), "|" + "---|" * len(self.header), *map(line, self.rows)]
        notes = map(markdown_text, self._notes())
        return "\n\n".join([f"### {markdown_text(self.title)}", "\n".join(lines), *notes]) + "\n"

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            if self._is_heading(row):
                return f'<tr><th colspan="{len(self.header)}">{escape(row[0])}</th></tr>'
            cells = (f"<b>{escape(c)}</b>" if isinstance(c, Best) else escape(c) for c in row)
            return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

        rows = line(self.header, "th") + "".join(line(row, "td") for row in self.rows)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes())
        return f"<table><caption>{escape(self.title)}</caption>{rows}</table>{notes}"

    def latex(self) -> str:
        """One float that needs no package, and more of them if a page cannot hold it."""
        pieces = [panel for page in self._pages() for panel in page._panels(_PAGE_WIDTH)]
        captions = [" ".join([f"{self.title}.", *self._notes()])]
        captions += [f"{self.title}, continued."] * (len(pieces) - 1)
        return "\n".join(map(Table._float, pieces, captions))

    def _is_heading(self, row: Sequence[str]) -> bool:
        return len(row) == 1 < len(self.header)

    def _notes(self, of_best: str = "The best is in bold.") -> list[str]:
        marked = any(isinstance(cell, Best) for row in self.rows for cell in row)
        return [of_best] * marked + list(self.notes)

    def _panels(self, width: int) -> list["Table"]:
        """The columns in groups that fit a width, each behind the first column."""
        rows = [row for row in [self.header, *self.rows] if not self._is_heading(row)]
        sizes = [
            max(cell_len(_marked(c)) for c in column) + 2 for column in zip(*rows, strict=True)
        ]
        room, groups = width - min(sizes[0] - 2, width // 2), [list[int]()]
        for index in range(1, len(sizes)):
            if groups[-1] and sum(sizes[i] for i in groups[-1]) + sizes[index] > room:
                groups.append([])
            groups[-1].append(index)

        def cut(row: Sequence[str], group: list[int]) -> Sequence[str]:
            return row if self._is_heading(row) else [row[i] for i in (0, *group)]

        return [
            replace(self, header=cut(self.header, group), rows=[cut(r, group) for r in self.rows])
            for group in groups
        ]

    def _pages(self) -> list["Table"]:
        """The rows in groups that fit a page, broken between blocks where there are some."""
        blocks: list[list[Sequence[str]]] = []
        for row in self.rows:
            if not blocks or self._is_heading(row) or len(blocks[-1]) == _PAGE_ROWS:
                blocks.append([])
            blocks[-1].append(row)
        pages: list[list[Sequence[str]]] = [[]]
        for block in blocks:
            if len(pages[-1]) + len(block) > _PAGE_ROWS:
                pages.append([])
            pages[-1] += block
        return [replace(self, rows=rows) for rows in pages]

    def _for_terminal(self) -> RichTable:
        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
        table.add_column(Text(self.header[0]), overflow="fold")
        for name in self.header[1:]:
            table.add_column(Text(f" {name}"), justify="right", overflow="fold")
        for index, (first, *cells) in enumerate(self.rows):
            if self._is_heading([first, *cells]):
                table.add_row(Text("\n" * bool(index) + first, style="italic"))
            else:
                styled = (Text(f" {_marked(c)}", "bold" * isinstance(c, Best)) for c in cells)
                table.add_row(Text(first), *styled)
        return table

    def _float(self, caption: str) -> str:
        def line(row: Sequence[str]) -> str:
            if self._is_heading(row):
                heading = (
                    rf"\multicolumn{{{len(self.header)}}}{{l}}{{\emph{{{latex_text(row[0])}}}}}"
                )
                return "\\hline\n" * (row is not self.rows[0]) + heading + r" \\"
            cells = (
                (r"\textbf{\boldmath %s}" if isinstance(c, Best) else "%s") % latex_text(c)
                for c in row
            )
            return " & ".join(cells) + r" \\"

        lines = [
            r"\begin{table}[htbp]", r"\centering", rf"\caption{{{latex_text(caption)}}}",
            r"\smallskip\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            r"\hline", line(self.header), r"\hline", *map(line, self.rows), r"\hline",
            r"\end{tabular}", r"\end{table}",
        ]  # fmt: skip
        return "\n".join(lines) + "\n"


def _marked(cell: str) -> str:
    """Bold is lost in a pipe or a log, so the terminal marks the best too."""
    return f"*{cell}" if isinstance(cell, Best) else cell
