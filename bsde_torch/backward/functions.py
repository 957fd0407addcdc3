"""What a scheme keeps of one date, and of all."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from bsde_torch.regressors.base import State


@dataclass(frozen=True)
class DateFit:
    """A fit, the box that its states lay in, and how well it went."""

    state: State
    low: Tensor
    high: Tensor
    #: Mean square miss of Y on the training points, and root mean square miss on held-out ones.
    loss: float
    residual: float
    #: Quadrature nodes an axis behind the targets; 0 if they were sampled.
    nodes: int = 0


class TrainingRecord(NamedTuple):
    """The budget that a fit came to. Unless it was `replanned`, these counts repeat it exactly.

    Attributes:
        iterations: Steps of the optimiser; for a backward scheme, at each date but the last.
        first_iterations: A backward scheme's steps at the last date, and otherwise None.
        parameters: The trained numbers, of all dates together.
        continued_from: The iterations that had been made each time that the budget was raised.
            If there are any, the rate fell and rose again, which it does in no unbroken run.
        seconds: The time of the training, with its set-up and over all restarts, but without
            trials, measuring and checkpoints. None once it has been saved and loaded.
        flops: The floating-point operations of the training. Only `compare` counts them.
        replanned: Whether the counts were changed on the way, to keep a budget of seconds.
    """

    iterations: int
    first_iterations: int | None
    parameters: int
    continued_from: tuple[int, ...] = ()
    seconds: float | None = None
    flops: int | None = None
    replanned: bool = False


@dataclass(frozen=True)
class Result:
    """Y_0, Z_0, and the fits by date. Date 0 has one only if the start is spread out."""

    y0: float
    z0: Tensor
    fits: dict[int, DateFit]
    training: TrainingRecord | None = None
