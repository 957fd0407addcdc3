"""What all figures share. Matplotlib's global state is left alone."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from bsde_torch.core.files import write_atomically
from bsde_torch.report.events import Events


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
