"""A progress bar with the time left."""

import sys
import time
from collections.abc import Callable
from typing import Self

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from bsde_torch.report.text import plain_console

_SECONDS_A_LINE = 10.0  # a sign of life that does not flood a cluster's log


class WorkBar:
    """Work is counted in dates. Where there is no terminal, each piece prints a line
    as it begins, and then one every `_SECONDS_A_LINE`.
    """

    def __init__(self, total: int, shown: bool = True) -> None:
        console = plain_console(stderr=True)
        self._lines = shown and not console.is_terminal
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            TextColumn("left"),
            console=console,
            transient=True,
            speed_estimate_period=600,
            refresh_per_second=4,
            disable=not (shown and console.is_terminal),
        )
        self._task = self._bar.add_task("", total=total)
        self._total, self._done, self._started = total, 0, time.monotonic()

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def piece(self, label: str, size: int) -> Callable[[float], None]:
        """Begin a piece of work, and return the function that takes the fraction of it done."""
        before, self._done = self._done, self._done + size
        self._bar.update(self._task, description=label, completed=before)
        self._print(label, before)

        def report(fraction: float) -> None:
            self._bar.update(self._task, completed=before + fraction * size)
            if time.monotonic() - self._printed > _SECONDS_A_LINE:
                self._print(label, before + fraction * size)

        return report

    def _print(self, label: str, done: float) -> None:
        self._printed = time.monotonic()
        if self._lines:
            spent = self._printed - self._started
            rest = f", about {spent * (self._total / done - 1):.0f} s left" if done else ""
            print(f"{label}: {done / self._total:.0%} done{rest}", file=sys.stderr, flush=True)
