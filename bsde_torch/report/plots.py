"""What all figures share. Matplotlib's global state is left alone."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D

from bsde_torch.core.files import write_atomically
from bsde_torch.report.events import Events
from bsde_torch.report.text import Best, Table

# TensorBoard shows an image about 400 pixels wide, so type on a figure this wide keeps its size.
_CARD_INCHES = (4.2, 3.6)
_CARD_ROWS, _CARD_COLUMNS = 16, 9  # more would need type too small to read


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
    return Figure(figsize=_CARD_INCHES, dpi=150, layout="constrained")


def table_card(table: Table) -> Figure:
    """A table as a card, since TensorBoard's first screen shows images and no text."""
    header, *rows = (row[:_CARD_COLUMNS] for row in [table.header, *table.rows[:_CARD_ROWS]])
    is_cut = len(header) < len(table.header) or len(rows) < len(table.rows)
    figure, (width, height) = card(), (72 * inches for inches in _CARD_INCHES)  # in points
    figure.set_layout_engine("none")
    widths = np.array([max(map(len, column)) + 1.5 for column in zip(header, *rows, strict=True)])
    slanted = widths.sum() > 60  # characters that fit in a line
    if slanted:
        widths = np.array([max(map(len, column)) + 1.5 for column in zip(*rows, strict=True)])
    top = 0.72 if slanted else 0.84
    line = min(0.08, top / (len(rows) + 0.5))
    size = min(11, 0.8 * line * height, 1.65 * width / widths.sum())
    edges = 0.02 + 0.96 * widths.cumsum() / widths.sum()
    title = table.title + " (the rest is under Text)" * is_cut
    figure.text(0.5, 0.98, title, ha="center", va="top", size=10, parse_math=False)
    for index, row in enumerate([header, *rows]):
        for column, cell in enumerate(row):
            style: dict[str, Any] = {"ha": "right" if column else "left", "size": size}
            if index == 0 and slanted:
                style |= {"rotation": -40, "rotation_mode": "anchor"}
            if isinstance(cell, Best):
                style |= {"weight": "bold", "color": "C0"}
            x = edges[column] if column else 0.02
            figure.text(x, top - line * (index - 0.3), cell, parse_math=False, **style)
    figure.add_artist(Line2D([0.02, 0.98], [top, top], color="k", lw=0.6))
    return figure


def legend(owner: Any, *handles_and_labels: Any, **options: Any) -> None:
    for label in owner.legend(*handles_and_labels, fontsize=8, **options).get_texts():
        label.set_parse_math(False)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer)
    return buffer.getvalue()


def cut_out(figure: Figure) -> list[bytes]:
    """Each panel of a figure that has been drawn, which is far quicker than drawing it alone."""
    assert isinstance(figure.canvas, FigureCanvasAgg)
    pixels, pictures = np.asarray(figure.canvas.buffer_rgba())[::-1], []
    for box in filter(None, (axis.get_tightbbox() for axis in figure.axes)):
        left, bottom, right, top = (max(0, round(edge)) for edge in box.padded(3).extents)
        imsave(buffer := io.BytesIO(), pixels[bottom:top, left:right][::-1].copy(), format="png")
        pictures.append(buffer.getvalue())
    return pictures


def publish(figures: dict[str, Figure], folder: Path, events: Events) -> dict[str, bytes]:
    """Each figure as a PNG file and as a TensorBoard image."""
    pictures = {name: png(figure) for name, figure in figures.items()}
    for name, picture in pictures.items():
        write_atomically(folder / "figures" / f"{name}.png", picture)
        events.image(f"figures/{name}", picture)
    return pictures
