"""Problems with no symmetry: a dense regulator, Heston's call, a basket call and plane waves."""

import math

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.calculus import dot
from bsde_torch.core.errors import real_number, whole_number
from bsde_torch.models.formulas import riccati_value, wave_angles, wave_sum
from bsde_torch.models.processes import (
    MOST_DENSE_DIM,
    CorrelatedGeometric,
    correlation_root,
    kepler_root,
    parameter_stream,
    within_one,
)
from bsde_torch.problem.base import FBSDE, KnownValue
from bsde_torch.problem.manufactured import Manufactured


class Regulator(FBSDE):
    """The least cost E[∫ x·Qx + |a|² dt + X_T·G X_T] under dX = (AX + Ba) dt + S dW.

    The matrices are dense, and drawn from `seed`. B is `gain` times one of norm about 1. The
    control a enters through the driver, so the equation is not coupled. Y_0 comes from the Riccati
    equation.

    For example, `Regulator(dim=6, gain=2.0)`.
    """

    hypotheses = "lipschitz"
    a: Tensor
    s: Tensor
    q: Tensor
    g: Tensor
    reach: Tensor

    def __init__(
        self, dim: int = 10, gain: float = 0.7, horizon: float = 1.0, seed: int = 0
    ) -> None:
        stream = parameter_stream("regulator", dim, seed)
        super().__init__(2 * stream.uniform(dim) - 1, horizon)

        def dense() -> Tensor:
            return stream.normal(dim, dim) / dim**0.5

        def cost() -> Tensor:
            axes = torch.linalg.qr(dense()).Q
            return axes * torch.logspace(-1, 0, dim, dtype=axes.dtype) @ axes.T

        self.register_buffer("a", 0.6 * dense() - 0.5 * torch.eye(dim))
        self.register_buffer(
            "s", correlation_root(stream, dim) * (0.3 + 0.4 * stream.uniform(dim, 1))
        )
        self.register_buffer("q", cost())
        self.register_buffer("g", cost())
        # S⁻¹B, so that the best control is −z·reach/2.
        self.register_buffer(
            "reach", torch.linalg.solve(self.s, real_number("gain", gain) * dense())
        )

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return x @ self.a.T

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.s.expand(len(x), -1, -1)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return dot(x @ self.q, x) - (z @ self.reach).square().sum(1) / 4

    def terminal(self, x: Tensor) -> Tensor:
        return dot(x @ self.g, x)

    def known_value(self) -> KnownValue | None:
        if type(self) is not Regulator:
            return None
        parts = (self.a, self.s @ self.reach, self.s, self.q, self.g, self.x0, 0 * self.x0)
        return riccati_value(*parts, horizon=self.horizon)


class Heston(FBSDE):
    """A call on x_1 in Heston's model, with f = −ry.

    X starts at (`spot`, `variance`). The variance x_2 reverts to `mean` at the speed `kappa`, with
    a volatility `xi` of its own and the correlation `rho` with the stock. Y_0 comes from the
    characteristic function.

    For example, `Heston(rho=-0.3)`.
    """

    def __init__(
        self,
        spot: float = 100.0,
        variance: float = 0.06,
        kappa: float = 2.0,
        mean: float = 0.05,
        xi: float = 0.4,
        rho: float = -0.6,
        rate: float = 0.02,
        strike: float = 95.0,
        horizon: float = 1.0,
    ) -> None:
        start = [real_number("spot", spot, above=0), real_number("variance", variance, above=0)]
        super().__init__(start, horizon)
        self.kappa = real_number("kappa", kappa, above=0)
        self.mean = real_number("mean", mean, above=0)
        self.xi, self.rho = real_number("xi", xi, above=0), within_one("rho", rho)
        self.rate, self.strike = real_number("rate", rate), real_number("strike", strike, above=0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([self.rate * x[:, 0], self.kappa * (self.mean - x[:, 1])], 1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        factors = x.new_tensor([[1, 0], [self.rho, math.sqrt(1 - self.rho**2)]])
        sizes = torch.stack([x[:, 0], torch.full_like(x[:, 0], self.xi)], 1)
        return (x[:, 1:].clamp(min=0).sqrt() * sizes)[:, :, None] * factors

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def known_value(self) -> KnownValue | None:
        """Lewis's integral of the characteristic function, by the midpoint rule."""
        if type(self) is not Heston:
            return None
        (spot, variance), horizon, width = self.x0.tolist(), self.horizon, 0.05
        v = width * (np.arange(40_000) + 0.5)
        beta = self.kappa - self.rho * self.xi * (0.5 + 1j * v)
        root = np.sqrt(beta**2 + self.xi**2 * (v**2 + 0.25))
        ratio, decay = (beta - root) / (beta + root), np.exp(-root * horizon)
        level = (beta - root) * horizon - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        slope = (beta - root) * (1 - decay) / (1 - ratio * decay)
        law = np.exp((self.kappa * self.mean * level + variance * slope) / self.xi**2)
        strike = self.strike * math.exp(-self.rate * horizon)
        waves = (np.exp(1j * v * math.log(spot / strike)) * law).real / (v**2 + 0.25)
        price = spot - math.sqrt(spot * strike) / math.pi * width * waves.sum()
        return KnownValue(float(price), None, "characteristic function", 1e-8)


class Basket(CorrelatedGeometric):
    """A call on a basket of correlated lognormal assets that is worth 100, with f = −ry.

    The prices, volatilities, correlations and weights are drawn from `seed`. Y_0 comes from
    quasi-Monte Carlo.

    For example, `Basket(dim=3, strike=95.0)`.
    """

    weights: Tensor

    def __init__(
        self,
        dim: int = 5,
        strike: float = 100.0,
        rate: float = 0.03,
        horizon: float = 1.0,
        seed: int = 0,
    ) -> None:
        stream = parameter_stream("basket", dim, seed)
        super().__init__((2 + 4 * stream.uniform(dim)).exp(), horizon)
        self.strike, self.rate = real_number("strike", strike), real_number("rate", rate)
        self.register_buffer(
            "root", correlation_root(stream, dim) * (0.12 + 0.38 * stream.uniform(dim, 1))
        )
        shares = 0.2 + stream.uniform(dim)
        self.register_buffer("weights", 100 * shares / shares.sum() / self.x0)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return (x @ self.weights - self.strike).relu()

    def known_value(self) -> KnownValue | None:
        """By eight scrambled Sobol sets under the exact law, the first axis along the basket."""
        if type(self) is not Basket:
            return None
        root = self.root.double().cpu() * self.horizon**0.5
        values = (self.weights * self.x0).double().cpu()
        root = root @ torch.linalg.qr((values @ root)[:, None], mode="complete").Q
        strike, prices = self.strike * math.exp(-self.rate * self.horizon), []
        for seed in range(8):
            sobol = torch.quasirandom.SobolEngine(len(root), True, seed)
            noise = torch.special.ndtri(sobol.draw(2**14, dtype=root.dtype).clamp(1e-12, 1 - 1e-12))
            logs = noise @ root.T - root.square().sum(1) / 2
            put = (strike - logs.exp() @ values).relu().mean()
            prices.append(float(put + values.sum() - strike))
        return KnownValue(float(np.mean(prices)), None, "quasi-Monte Carlo", float(np.std(prices)))


class Waves(Manufactured):
    """`Kepler` in each coordinate, on correlated noise. It meets every hypothesis too.

    u is a sum of four plane waves, manufactured with ¼ sin(y + Σz/√d).

    For example, `Waves(dim=4)`.
    """

    hypotheses = "H3"
    a: Tensor
    s: Tensor
    root: Tensor
    w: Tensor
    orders: Tensor

    def __init__(self, dim: int = 10, horizon: float = 1.0) -> None:
        i = torch.arange(1, whole_number("dim", dim, high=MOST_DENSE_DIM) + 1, dtype=torch.float64)
        super().__init__(i.cos(), horizon)
        self.register_buffer("a", 0.3 + 0.3 * i / dim)
        self.register_buffer("s", 0.9 - 0.4 * i / dim)
        self.register_buffer("root", torch.linalg.cholesky(0.5 ** (i[:, None] - i).abs()))
        self.register_buffer("orders", m := torch.arange(1, 5, dtype=torch.float64))
        self.register_buffer("w", 2 * torch.cos(m * i[:, None] ** 2 + m**2) / dim**0.5)

    def _size(self, x: Tensor) -> Tensor:
        return self.s / (1 + self.a * x.cos())

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._size(x) ** 3 * self.a * x.sin() / (2 * self.s)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._size(x)[:, :, None] * self.root

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        return kepler_root(x + self.a * x.sin() + self.s * (dw @ self.root.T), self.a)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return wave_sum(wave_angles(t, x, self.w, self.orders))

    def nonlinearity(self, y: Tensor, z: Tensor) -> Tensor:
        return 0.25 * torch.sin(y + z.sum(1) / len(self.x0) ** 0.5)

    def source(self, t: Tensor, x: Tensor) -> Tensor:
        angles = wave_angles(t, x, self.w, self.orders)
        sine, cosine = angles.sin(), angles.cos()
        loadings = (self._size(x)[:, None] * self.w.T) @ self.root  # σ*w for each wave
        moves = 0.1 * self.orders + self.drift(t, x) @ self.w
        generator = (cosine * moves - sine * loadings.square().sum(2) / 2).mean(1)
        z = (cosine[:, :, None] * loadings).mean(1)
        return -self.nonlinearity(2 + sine.mean(1), z) - generator
