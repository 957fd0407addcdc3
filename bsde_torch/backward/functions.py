"""What a scheme keeps of one date, and of all."""

from dataclasses import dataclass

from torch import Tensor

from bsde_torch.backward.record import TrainingRecord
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


@dataclass(frozen=True)
class Result:
    """Y_0, Z_0, and the fits by date. Date 0 has one only if the start is spread out."""

    y0: float
    z0: Tensor
    fits: dict[int, DateFit]
    training: TrainingRecord | None = None
