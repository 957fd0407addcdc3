"""The two test problems of Huré, Pham and Warin 2020."""

import math

import torch
from torch import Tensor

from bsde_torch.core.errors import whole_number
from bsde_torch.models.processes import Arithmetic
from bsde_torch.problem.manufactured import Manufactured


class HPWBounded(Arithmetic):
    """The bounded test problem of Huré, Pham and Warin 2020: u = exp((T − t)/2) cos Σx.

    The forward process is dX = 0.2 dt/d + dW/√d, and f is quadratic in y Σz. At the defaults, Y_0 =
    √e cos d.

    For example, `HPWBounded(dim=5)`.
    """

    def __init__(self, dim: int = 10, x0: float = 1.0, horizon: float = 1.0) -> None:
        super().__init__(dim, x0, horizon, sigma=whole_number("dim", dim) ** -0.5, mu=0.2 / dim)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        total, growth = x.sum(-1), math.e ** ((self.horizon - t) / 2)
        sine, cosine = growth * total.sin(), growth * total.cos()
        source = cosine + 0.2 * sine - 0.5 * (sine * cosine) ** 2
        return source + (y * z.sum(-1)) ** 2 / (2 * self.dim)

    def terminal(self, x: Tensor) -> Tensor:
        return x.sum(-1).cos()

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return math.e ** ((self.horizon - t) / 2) * x.sum(-1).cos()


class HPWUnbounded(Arithmetic, Manufactured):
    """The unbounded test problem of Huré, Pham and Warin 2020, on dX = dW/√d.

    u = (T − t) mean φ(x_i) + cos Σ i·x_i, where φ(x) is sin x below zero and x above. It oscillates
    faster as d grows, and is manufactured with y Σz/(2√d) + y²/2. Y_0 is 1.1603167 at the defaults.

    For example, `HPWUnbounded(dim=2)`.
    """

    ranks: Tensor

    def __init__(self, dim: int = 8, x0: float = 0.5, horizon: float = 1.0) -> None:
        super().__init__(dim, x0, horizon, sigma=whole_number("dim", dim) ** -0.5)
        self.register_buffer("ranks", torch.ones_like(self.x0).cumsum(0))

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.horizon - t) * x.sin().where(x < 0, x).mean(-1) + torch.cos(x @ self.ranks)

    def nonlinearity(self, y: Tensor, z: Tensor) -> Tensor:
        return y * z.sum(-1) / (2 * math.sqrt(self.dim)) + y**2 / 2

    def source(self, t: Tensor, x: Tensor) -> Tensor:
        left, angle, below = self.horizon - t, x @ self.ranks, x.clamp(max=0)
        bent = below.sin().mean(-1)
        mean = bent + x.relu().mean(-1)
        gradient = left / self.dim * below.cos() - angle.sin()[:, None] * self.ranks
        laplacian = -left * bent - angle.cos() * self.ranks.square().sum()
        at_solution = self.nonlinearity(left * mean + angle.cos(), self.sigma * gradient)
        return -at_solution + mean - laplacian / (2 * self.dim)
