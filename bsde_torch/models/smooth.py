"""Four smooth problems in low dimension, on which the orders of Gobet and Labart can be seen."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from bsde_torch.core.errors import real_number
from bsde_torch.models.processes import Arithmetic, constant, kepler_root, start_point, within_one
from bsde_torch.problem.manufactured import Manufactured


class _Sine(Manufactured):
    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.sin(x[:, 0] + 0.1 * t)

    def nonlinearity(self, y: Tensor, z: Tensor) -> Tensor:
        return 0.25 * torch.sin(y + z[:, 0])


class Kepler(_Sine):
    """A bounded model with an exact step, which meets every hypothesis of Gobet and Labart.

    σ = `s`/(1 + `a` cos x) with |a| < 1, and b = σσ′/2, so that X + a sin X is a Brownian motion. u
    = sin(x + t/10), manufactured with ¼ sin(y + z).

    For example, `Kepler(a=0.3)`.
    """

    hypotheses = "H3"

    def __init__(
        self, a: float = 0.5, s: float = 0.8, x0: float = 1.0, horizon: float = 1.0
    ) -> None:
        super().__init__(start_point(x0, 1), horizon)
        self.a, self.s = within_one("a", a), real_number("s", s, above=0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.5 * self.s**2 * self.a * x.sin() / (1 + self.a * x.cos()) ** 3

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.s / (1 + self.a * x.cos())

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        return kepler_root(x + self.a * x.sin() + self.s * dw, self.a)


class OU(_Sine):
    """The Ornstein–Uhlenbeck process dX = `k` (`m` − X) dt + `s` dW.

    u = sin(x + t/10), manufactured with ¼ sin(y + z).

    For example, `OU(k=2.0)`.
    """

    hypotheses = "lipschitz"
    extra_noise = 1

    def __init__(
        self, k: float = 1.0, m: float = 0.0, s: float = 0.5, x0: float = 1.0, horizon: float = 1.0
    ) -> None:
        super().__init__(start_point(x0, 1), horizon)
        self.k, self.m = real_number("k", k), real_number("m", m)
        self.s = real_number("s", s, above=0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.k * (self.m - x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x, self.s)

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        def mean_decay(rate: float) -> float:
            return -math.expm1(-rate * h) / (rate * h) if rate else 1.0

        # ∫ e^{−k(h−s)} dW_s, split into its regression on ΔW and an independent rest.
        along = mean_decay(self.k)
        across = math.sqrt(max(mean_decay(2 * self.k) - along**2, 0.0))
        integral = along * dw[:, :1] + across * dw[:, 1:]
        return self.m + (x - self.m) * math.exp(-self.k * h) + self.s * integral


class Torus(Manufactured):
    """Two states with periodic coefficients, driven by three noises that do not commute.

    It meets every hypothesis of Gobet and Labart, and has no exact step. u = sin(x₁ + t/10) cos x₂,
    manufactured with ¼ sin(y + z₁ − z₂ + z₃/2).

    For example, `Torus(x0=[0.0, 1.0])`.
    """

    hypotheses = "H3"

    def __init__(self, x0: Sequence[float] = (1.0, 0.5), horizon: float = 1.0) -> None:
        super().__init__(start_point(x0, 2), horizon)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        sine = x.sin()
        return 0.2 * torch.stack([sine[:, 1], -sine[:, 0]], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        cosine, sine = x[:, 0].contiguous().cos(), x[:, 1].contiguous().sin()
        tenth = constant(sine, 0.1)
        entries = [0.6 + 0.3 * sine, 0.2 * cosine, tenth, -tenth, 0.6 + 0.3 * cosine, 0.2 * sine]
        return torch.stack(entries).T.view(-1, 2, 3)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.sin(x[:, 0] + 0.1 * t) * torch.cos(x[:, 1])

    def nonlinearity(self, y: Tensor, z: Tensor) -> Tensor:
        return 0.25 * torch.sin(y + z[:, 0] - z[:, 1] + z[:, 2] / 2)


class Logistic(Arithmetic):
    """A cubic driver with a logistic solution, on dX = dW (Zhao, Chen and Peng 2006).

    f = −y³ + 2.5y² − 1.5y, and u = 1/(1 + e^−(t + x)).

    For example, `Logistic(x0=0.5)`.
    """

    def __init__(self, x0: float = 0.0, horizon: float = 1.0) -> None:
        super().__init__(1, x0, horizon, sigma=1.0)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -(y**3) + 2.5 * y**2 - 1.5 * y

    def terminal(self, x: Tensor) -> Tensor:
        return torch.sigmoid(self.horizon + x[:, 0])

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.sigmoid(t + x[:, 0])
