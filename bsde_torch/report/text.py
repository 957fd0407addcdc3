"""One table, written for the terminal, Markdown, LaTeX or CSV. Cells stay plain text."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from bsde_torch.report.signs import latex_text, markdown_text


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


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def print(self, console: Console) -> None:
        table, width = (
            RichTable(box=box.SIMPLE_HEAD, show_edge=False, padding=0),
            min(80, console.width),
        )
        for index, name in enumerate(self.header):
            table.add_column(
                Text(f" {name}" if index else name),
                justify="right" if index else "left",
                overflow="fold",
            )
        for row in self.rows:
            table.add_row(*(Text(f" {cell}" if index else cell) for index, cell in enumerate(row)))
        console.print()
        console.print(Text(self.title, style="bold"), width=width)
        console.print(table, width=width)
        for note in self.notes:
            console.print(Text(note), width=width)

    def markdown(self) -> str:
        lines = [
            "| " + " | ".join(map(markdown_text, row)) + " |" for row in [self.header, *self.rows]
        ]
        lines.insert(1, "|" + "---|" * len(self.header))
        blocks = [
            f"### {markdown_text(self.title)}",
            "\n".join(lines),
            *map(markdown_text, self.notes),
        ]
        return "\n\n".join(blocks) + "\n"

    def html(self) -> str:
        rows = [
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in [("th", self.header), *(("td", row) for row in self.rows)]
        ]
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<table><caption>{escape(self.title)}</caption>{''.join(rows)}</table>{notes}"

    def latex(self) -> str:
        header, *rows = (
            " & ".join(map(latex_text, row)) + r" \\" for row in [self.header, *self.rows]
        )
        caption = latex_text(" ".join([self.title + ".", *self.notes]))
        lines = [
            r"\begin{table}", r"\centering", rf"\caption{{{caption}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}", r"\hline", header, r"\hline",
            *rows, r"\hline", r"\end{tabular}", r"\end{table}",
        ]  # fmt: skip
        return "\n".join(lines) + "\n"
