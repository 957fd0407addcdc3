"""What a scheme keeps of one date."""

from dataclasses import dataclass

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
