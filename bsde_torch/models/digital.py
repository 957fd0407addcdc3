"""A digital payoff: a discontinuous Φ, which the hypotheses of Gobet and Labart exclude."""

import torch
from torch import Tensor

from bsde_torch.models.processes import Arithmetic


class Digital(Arithmetic):
    """The probability that a Brownian motion ends above zero.

    The driver is 0, Φ is 1 where x > 0 and 0 elsewhere, and u has a closed form.

    For example, `Digital(x0=0.5)`.
    """

    def __init__(self, x0: float = 0.0, horizon: float = 1.0) -> None:
        super().__init__(1, x0, horizon, sigma=1.0)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def terminal(self, x: Tensor) -> Tensor:
        return (x[:, 0] > 0).to(x.dtype)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        if t >= self.horizon:
            return self.terminal(x)
        return torch.special.ndtr(x[:, 0] / (self.horizon - t) ** 0.5)
