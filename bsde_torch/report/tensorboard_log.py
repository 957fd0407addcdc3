"""A folder's scalars, images and text, in TensorBoard's event files."""

import io
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from bsde_torch.report.folder import flattened

EVENT_FILES = "events.out.tfevents.*.bsde"


class TensorBoardLog:
    """Writes at once and in the calling thread, so that a full disk is an ordinary error.

    The folder's earlier events are superseded: callers log all that the results hold. Their
    files stay, since a TensorBoard that is running stops at a file that has gone.
    """

    def __init__(self, folder: Path) -> None:
        # TensorBoard reads the files in the order of their names.
        stamps = (path.name.split(".")[3] for path in folder.glob(EVENT_FILES))
        stamp = max([int(time.time()), *(int(s) + 1 for s in stamps if s.isdigit())])
        self.folder = folder
        self._path = folder / EVENT_FILES.replace("*", str(stamp))
        self._first_points: dict[tuple[str, ...], tuple[dict[str, float | None], int] | None] = {}
        # A reader drops what came before any start but the first that it sees.
        start = Event(wall_time=time.time(), session_log=SessionLog(status=SessionLog.START))
        self._write([Event(wall_time=time.time(), file_version="brain.Event:2"), start, start])

    def _write(self, events: list[Any]) -> None:
        buffer = io.BytesIO()
        for event in events:
            RecordWriter(buffer).write(event.SerializeToString())
        with self._path.open("ab") as file:
            file.write(buffer.getvalue())

    def _add(self, content: Any, step: int = 0) -> None:
        self._write([Event(wall_time=time.time(), step=step, summary=content)])

    def scalars(self, values: dict[str, float | None], step: int) -> None:
        known = [
            Summary.Value(tag=tag, simple_value=v) for tag, v in values.items() if v is not None
        ]
        self._add(Summary(value=known), step)

    def course(self, values: dict[str, float | None], step: int) -> None:
        """The same, but a first point waits for a second, since one dot makes no chart."""
        first = self._first_points.setdefault(key := tuple(values), (values, step))
        if first and first[0] is values:
            return
        if first:
            self.scalars(*first)
            self._first_points[key] = None
        self.scalars(values, step)

    def image(self, tag: str, png: bytes) -> None:
        width, height = (int.from_bytes(png[i : i + 4]) for i in (16, 20))
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._add(Summary(value=[Summary.Value(tag=tag, image=image)]))

    def text(self, tag: str, markdown: str) -> None:
        self._add(summary.text(tag, markdown))

    def hparams(self, settings: dict[str, Any], metrics: dict[str, float | None]) -> None:
        values = {
            key: value if isinstance(value, bool | int | float | str) else str(value)
            for key, value in flattened(settings).items()
        }
        # TensorBoard keeps the first that it reads of a run, even one that is superseded.
        for earlier in set(self.folder.glob(EVENT_FILES)) - {self._path}:
            earlier.write_bytes(b"")
        # The first summary would fix the columns. Without it, TensorBoard shows those of all runs.
        for content in summary.hparams(values, metrics)[1:]:
            self._add(content)
        if metrics:
            self.scalars(metrics, 0)
