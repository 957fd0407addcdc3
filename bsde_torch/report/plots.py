"""What all figures share. Matplotlib's global state is left alone."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from bsde_torch.core.files import write_atomically
from bsde_torch.report.tensorboard_log import TensorBoardLog
from bsde_torch.report.text import Best, Table

# The pixels that a card of TensorBoard's default size shows. It shrinks a larger image by leaving
# pixels out, which breaks the letters.
_CARD_WIDTH, _CARD_HEIGHT, _CARD_DPI = 390, 210, 100
_CARD_ROWS, _CARD_COLUMNS = 14, 10  # more would need type too small to read


def panels(count: int, columns: int, title: str = "") -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(
        figsize=(max(3.7 * columns, 5.5 * bool(title)), 3.2 * rows + 0.3), layout="constrained"
    )
    if title:
        figure.suptitle(title, parse_math=False)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axis in axes:
        axis.grid(alpha=0.25)
    return figure, axes


def card() -> Figure:
    """A figure that is legible as a card of TensorBoard's default size."""
    return Figure(figsize=(_CARD_WIDTH / _CARD_DPI, _CARD_HEIGHT / _CARD_DPI), dpi=_CARD_DPI)


def card_axes(right: float = 0.98) -> tuple[Figure, Any]:
    """A card with one panel, which ends at the share `right` of its width."""
    figure = card()
    axis = figure.add_axes((0.15, 0.19, right - 0.15, 0.7))
    axis.grid(alpha=0.25)
    return figure, axis


def table_card(table: Table) -> Figure:
    """A table as a card, since TensorBoard's first screen shows images and no text."""
    header, *rows = (row[:_CARD_COLUMNS] for row in [table.header, *table.rows[:_CARD_ROWS]])
    is_cut = len(header) < len(table.header) or len(rows) < len(table.rows)
    figure, points = card(), 72 / _CARD_DPI  # in a pixel
    widths = np.array([max(map(len, column)) + 1.2 for column in zip(header, *rows, strict=True)])
    line = min(0.1, 0.9 / (len(rows) + 1))
    size = points * min(13, 0.85 * line * _CARD_HEIGHT, 1.6 * _CARD_WIDTH / widths.sum())
    edges = 0.01 + 0.98 * widths.cumsum() / widths.sum()
    title = table.title + " (more under Text)" * is_cut
    figure.text(0.5, 0.99, title, ha="center", va="top", size=9, parse_math=False)
    for index, row in enumerate([header, *rows]):
        for column, cell in enumerate(row):
            style: dict[str, Any] = {"ha": "right" if column else "left", "size": size}
            if isinstance(cell, Best):
                style |= {"weight": "bold", "color": "C0"}
            x = edges[column] if column else 0.01
            figure.text(x, 0.9 - line * (index + 0.75), cell, parse_math=False, **style)
    figure.add_artist(Line2D([0.01, 0.99], [0.9 - 0.95 * line] * 2, color="k", lw=0.6))
    return figure


def log_ticks(axis: Axis, percent: bool = False) -> None:
    """A few plain numbers on a log axis, however many decades it spans."""
    low, high = axis.get_view_interval()
    steps = (1.0,) if high > 100 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=steps) if high > 6 * low else MaxNLocator(4))
    axis.set_major_formatter(lambda value, _: f"{100 * value:g}%" if percent else f"{value:g}")
    axis.set_minor_locator(NullLocator())
    axis.set_tick_params(labelsize=8)


def legend(owner: Any, *handles_and_labels: Any, **options: Any) -> None:
    for label in owner.legend(*handles_and_labels, **{"fontsize": 8} | options).get_texts():
        label.set_parse_math(False)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer)
    return buffer.getvalue()


def publish(figures: dict[str, Figure], folder: Path, log: TensorBoardLog) -> None:
    """Each figure as a PNG and a PDF file, and as a TensorBoard image."""
    for name, figure in figures.items():
        picture = png(figure)
        write_atomically(folder / "figures" / f"{name}.png", picture)
        log.image(f"figures/{name}", picture)
        document = io.BytesIO()
        # Without its date, so that one figure always gives one file.
        figure.savefig(document, format="pdf", metadata={"CreationDate": None})
        write_atomically(folder / "figures" / f"{name}.pdf", document.getvalue())
