"""What a trained fit tells about its training."""

from typing import NamedTuple


class TrainingRecord(NamedTuple):
    """The budget that a fit came to. A scheme with these counts repeats it exactly.

    Attributes:
        iterations: Steps of the optimiser; for a backward scheme, at each date but the last.
        first_iterations: A backward scheme's steps at the last date, and otherwise None.
        parameters: The trained numbers, of all dates together.
        continued_from: The iterations that had been made each time that the budget was raised.
            If there are any, the rate fell and rose again, which it does in no unbroken run.
        seconds: The time of the training, over all sessions, without warm-up, measuring and
            checkpoints. None once it has been saved and loaded.
    """

    iterations: int
    first_iterations: int | None
    parameters: int
    continued_from: tuple[int, ...] = ()
    seconds: float | None = None
