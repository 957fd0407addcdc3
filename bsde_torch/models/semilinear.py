"""The semilinear PDEs of E, Han and Jentzen 2017 and Han, Jentzen and E 2018."""

import math

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.calculus import dot
from bsde_torch.core.errors import real_number
from bsde_torch.models.formulas import tabulated
from bsde_torch.models.processes import Arithmetic
from bsde_torch.problem.base import KnownValue
from bsde_torch.problem.manufactured import Manufactured


class HJB(Arithmetic):
    """A Hamilton–Jacobi–Bellman equation on X = √2 W (Han, Jentzen and E 2018).

    f = −λ|z|²/2 with λ = `lam`, and Φ = ln((1 + |x|²)/2). The Cole–Hopf integral gives Y_0 for any
    parameters, and it is 4.59016172 at the defaults.

    For example, `HJB(dim=10, lam=2.0)`.
    """

    def __init__(self, dim: int = 100, lam: float = 1.0, horizon: float = 1.0) -> None:
        super().__init__(dim, 0.0, horizon, sigma=math.sqrt(2))
        self.lam = real_number("lam", lam, above=0)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.lam / 2 * dot(z, z)

    def terminal(self, x: Tensor) -> Tensor:
        return torch.log((1 + dot(x, x)) / 2)

    def known_value(self) -> KnownValue | None:
        """−ln E[exp(−λΦ)]/λ, where |X_T|²/2T is χ² with d degrees of freedom."""
        if type(self) is not HJB:
            return None
        log_chi2 = np.linspace(-80.0, math.log(10.0 * self.dim + 200), 40_001)
        log_density = self.dim / 2 * log_chi2 - np.exp(log_chi2) / 2
        terminal = np.log(0.5 + self.horizon * np.exp(log_chi2))
        log_mean = np.logaddexp.reduce(log_density - self.lam * terminal)
        y0 = float(np.logaddexp.reduce(log_density) - log_mean) / self.lam
        return KnownValue(y0, [0.0] * self.dim, "Cole-Hopf integral")


class AllenCahn(Arithmetic):
    """The Allen–Cahn equation on X = √2 W (Han, Jentzen and E 2018).

    f = y − y³ and Φ = 1/(2 + 0.4|x|²). At the defaults Y_0 is 0.05278136, from the radial PDE.

    For example, `AllenCahn(dim=10)`.
    """

    def __init__(self, dim: int = 100, horizon: float = 0.3) -> None:
        super().__init__(dim, 0.0, horizon, sigma=math.sqrt(2))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return y - y**3

    def terminal(self, x: Tensor) -> Tensor:
        return 1 / (2 + 0.4 * dot(x, x))

    def known_value(self) -> KnownValue | None:
        value = KnownValue(0.05278136, [0.0] * self.dim, "radial PDE", 1e-8)
        return tabulated(self, AllenCahn, value)


class Burgers(Arithmetic):
    """A travelling front of Burgers type, on X = d·W.

    f = (y − (2 + d)/(2d)) Σz and u = 1/(1 + e^−(t + Σx/d)), so that Y_0 = ½.

    For example, `Burgers(dim=10)`.
    """

    def __init__(self, dim: int = 50, horizon: float = 0.2) -> None:
        super().__init__(dim, 0.0, horizon, sigma=dim)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return (y - (2 + self.dim) / (2 * self.dim)) * z.sum(-1)

    def terminal(self, x: Tensor) -> Tensor:
        return torch.sigmoid(self.horizon + x.mean(-1))

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.sigmoid(t + x.mean(-1))


class QuadraticGradient(Arithmetic, Manufactured):
    """A driver that is quadratic in z, on X = W.

    u = sin((T − t + |x|²/d)^`power`), manufactured with |z|². Y_0 is sin 1 at the defaults.

    For example, `QuadraticGradient(dim=10)`.
    """

    def __init__(self, dim: int = 100, power: float = 0.4, horizon: float = 1.0) -> None:
        super().__init__(dim, 0.0, horizon, sigma=1.0)
        self.power = real_number("power", power, above=0)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.sin((self.horizon - t + dot(x, x) / self.dim) ** self.power)

    def nonlinearity(self, y: Tensor, z: Tensor) -> Tensor:
        return dot(z, z)

    def source(self, t: Tensor, x: Tensor) -> Tensor:
        radius = dot(x, x) / self.dim
        base = self.horizon - t + radius
        angle = base**self.power
        turn = self.power * angle / base
        first = angle.cos() * turn
        second = first * (self.power - 1) / base - angle.sin() * turn**2
        # ∂_t u cancels the first-derivative part of ½Δu.
        return -(4 * first**2 + 2 * second) * radius / self.dim


class ReactionDiffusion(Arithmetic):
    """An oscillating solution under the driver min(1, (y − u)²), on X = W.

    u = `level` + sin(Σx/√d) e^((t − T)/2), so that Y_0 is the level.

    For example, `ReactionDiffusion(dim=10)`.
    """

    hypotheses = "H1"

    def __init__(self, dim: int = 100, level: float = 1.6, horizon: float = 1.0) -> None:
        super().__init__(dim, 0.0, horizon, sigma=1.0)
        self.level = real_number("level", level)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return (y - self._wave(t, x)).square().clamp(max=1)

    def terminal(self, x: Tensor) -> Tensor:
        return self._wave(self.horizon, x)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return self._wave(t, x)

    def _wave(self, t: Tensor | float, x: Tensor) -> Tensor:
        damping = math.e ** ((t - self.horizon) / 2)
        return self.level + torch.sin(x.sum(-1) / math.sqrt(self.dim)) * damping
