"""Two coupled equations: one whose σ depends on Y, and one whose drift depends on Z."""

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.errors import real_number
from bsde_torch.models.formulas import riccati_value
from bsde_torch.models.processes import start_point
from bsde_torch.problem.base import KnownValue
from bsde_torch.problem.coupled import CoupledFBSDE


class BenderZhang(CoupledFBSDE):
    """The coupled equation dX = σ Y dW of Bender and Zhang 2008, from x_i = π/2.

    Φ = `size` × Σ sin x_i, and f = σ²u³/2 − ry, where u = e^(−r(T−t)) Φ is the solution.

    For example, `BenderZhang(dim=4)`.
    """

    def __init__(
        self,
        dim: int = 10,
        sigma: float = 0.3,
        rate: float = 0.1,
        size: float = 0.1,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(start_point(np.pi / 2, dim), horizon)
        self.sigma, self.rate = real_number("sigma", sigma, above=0), real_number("rate", rate)
        self.size = real_number("size", size)

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:  # type: ignore[override]
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:  # type: ignore[override]
        return self.sigma * y[:, None].expand_as(x)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.sigma**2 / 2 * (self._decay(t) * self.terminal(x)) ** 3 - self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return self.size * x.sin().sum(1)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return self._decay(t) * self.terminal(x)

    def _decay(self, t: Tensor) -> Tensor:
        return np.e ** (self.rate * (t - self.horizon))


class SmallNoiseRegulator(CoupledFBSDE):
    """Six states under two controls, with little noise (Andersson, Andersson and Oosterlee 2023).

    The cost is E[∫ x·Qx + |a|² dt + X_T·G X_T] under dX = (A(c − X) + Ba) dt + S dW, and the best
    control a is put into the drift. Y_0 comes from the Riccati equation.

    For example, `SmallNoiseRegulator(horizon=0.25)`.
    """

    a: Tensor
    b: Tensor
    c: Tensor
    s: Tensor
    q: Tensor
    g: Tensor

    def __init__(self, horizon: float = 0.5) -> None:
        super().__init__([0.1] * 6, horizon)
        parts = {
            "a": [1, 2, 3] * 2, "c": [-0.2, -0.1, 0, 0, 0.1, 0.2], "s": [0.05, 0.25] * 3,
            "b": [[1, -1], [1, 1], [0.5, 1], [1, -1], [0, -1], [0, 1]],
            "q": [25, 1] * 3, "g": [1, 25] * 3,
        }  # fmt: skip
        for name, values in parts.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64))

    def control(self, z: Tensor) -> Tensor:
        return -(z / self.s) @ self.b / 2

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:  # type: ignore[override]
        return self.a * (self.c - x) + self.control(z) @ self.b.T

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:  # type: ignore[override]
        return self.s.expand_as(x)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return x.square() @ self.q + self.control(z).square().sum(1)

    def terminal(self, x: Tensor) -> Tensor:
        return x.square() @ self.g

    def known_value(self) -> KnownValue | None:
        if type(self) is not SmallNoiseRegulator:
            return None
        matrices = (-self.a.diag(), self.b, self.s.diag(), self.q.diag(), self.g.diag())
        parts = (*matrices, self.x0, self.a * self.c)
        return riccati_value(*parts, horizon=self.horizon)
