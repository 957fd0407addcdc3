"""One equation of each general kind: systems, full coupling, the Hessian and a mean field."""

# Each method names the arguments that it needs, unlike those of `FBSDE`.
# mypy: disable-error-code=override

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.integrate import quad, solve_ivp
from scipy.special import ndtr
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.core.errors import InputError, real_number, whole_number
from bsde_torch.general.model import GeneralFBSDE
from bsde_torch.models.processes import constant, correlation_root, parameter_stream, start_point
from bsde_torch.problem.base import KnownValue, has_defaults

_NODES = 48  # Chebyshev's, which give the Riccati equations' solutions to ten digits


def _riccati(rates: Callable[[np.ndarray], np.ndarray], last: np.ndarray, horizon: float) -> Tensor:
    """Chebyshev coefficients of the v with v' = rates(v) and v(T) = last."""
    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    times, limits = horizon * (nodes + 1) / 2, {"rtol": 1e-11, "atol": 1e-13}
    found = solve_ivp(lambda t, v: rates(v), (horizon, 0), last, t_eval=times, **limits)
    if not found.success:
        raise InputError("With these parameters the Riccati equation has no solution up to T.")
    return torch.from_numpy(np.polynomial.chebyshev.chebfit(nodes, found.y.T, _NODES - 1))


def _at(coefficients: Tensor, share: Tensor) -> Tensor:
    """Their function at the time t = share × T."""
    orders = torch.arange(_NODES, device=share.device, dtype=share.dtype)
    return (orders * (2 * share - 1).clamp(-1, 1).acos()).cos() @ coefficients


class Pontryagin(GeneralFBSDE):
    """The maximum principle for a regulator whose control a also scales the first noise.

    dX = (AX + Ba) dt + S dW + Da dW_1, at the cost ½∫(X·QX + a·a) dt + ½|X_T|². Y is the adjoint,
    of size d, and the best control is −B*Y − D*Z_1, so b and σ depend on Y and Z. `noisy` is
    about the norm of D. u is affine, with coefficients from a Riccati equation.

    For example, `Pontryagin(dim=10)`.
    """

    a: Tensor
    b: Tensor
    d: Tensor
    q: Tensor
    s: Tensor
    curves: Tensor

    def __init__(
        self, dim: int = 4, noisy: float = 0.4, seed: int = 0, horizon: float = 1.0
    ) -> None:
        stream = parameter_stream("pontryagin", whole_number("dim", dim, high=100), seed)
        super().__init__(0.5 + stream.uniform(dim), horizon, size=dim)
        sizes = {"a": 0.5, "b": 0.7, "d": real_number("noisy", noisy, at_least=0) / 2}
        matrices = {name: size * stream.normal(dim, dim) / dim**0.5 for name, size in sizes.items()}
        root = correlation_root(stream, dim)
        matrices |= {"q": root @ root.T, "s": 0.4 * correlation_root(stream, dim)}
        for name, matrix in matrices.items():
            self.register_buffer(name, matrix)
        a, b, d, q, s = (matrix.numpy() for matrix in matrices.values())

        def rates(flat: np.ndarray) -> np.ndarray:
            slope, shift = flat[:-dim].reshape(dim, dim), flat[-dim:]
            gain = np.linalg.solve(np.eye(dim) + d.T @ slope @ d, b.T @ slope).T
            of_slope = gain @ b.T @ slope - slope @ a - a.T @ slope - q
            return np.append(of_slope, gain @ (b.T @ shift + d.T @ slope @ s[:, 0]) - a.T @ shift)

        last = np.append(np.eye(dim), np.zeros(dim))
        self.register_buffer("curves", _riccati(rates, last, self.horizon))

    def control(self, y: Tensor, z: Tensor) -> Tensor:
        return -(y @ self.b + z[..., 0] @ self.d)

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return x @ self.a.T + self.control(y, z) @ self.b.T

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        first = self.control(y, z) @ self.d.T
        return self.s + pad(first[..., None], (0, x.shape[1] - 1))

    def driver(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return y @ self.a + x @ self.q

    def terminal(self, x: Tensor) -> Tensor:
        return x

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        rows = _at(self.curves, t / self.horizon).view(-1, x.shape[1])
        return x @ rows[:-1] + rows[-1]


class PriceImpact(GeneralFBSDE):
    """A mean-field game of traders whose common rate of trading moves the price.

    It is that of Carmona and Lacker 2015, in `dim` independent assets. The inventory X starts
    normal around `x0`, with the deviation `spread`. A trader pays `trading` × rate²/2 and
    `holding` × X²/2, and `final` × X²/2 at T. The price moves by `impact` times the mean rate.
    Y is the adjoint, and the mean field is E Y.

    For example, `PriceImpact(impact=1.0)`.
    """

    curves: Tensor

    def __init__(
        self,
        dim: int = 1,
        x0: float = 1.0,
        spread: float = 0.5,
        sigma: float = 0.7,
        trading: float = 2 / 3,
        holding: float = 2.0,
        final: float = 0.3,
        impact: float = 2.0,
        horizon: float = 1.0,
    ) -> None:
        centre = start_point(x0, dim)
        law = torch.distributions.Normal(centre, real_number("spread", spread, above=0))
        super().__init__(centre, horizon, size=dim, initial=law)
        self.sigma = real_number("sigma", sigma, above=0)
        self.trading = real_number("trading", trading, above=0)
        self.holding, self.impact = real_number("holding", holding), real_number("impact", impact)
        self.final = real_number("final", final)

        def rates(v: np.ndarray) -> np.ndarray:
            """Of the slope of Y in X, that of E Y in E X, and the logarithm of E X."""
            return np.array([v[0] ** 2, v[1] * (v[1] - impact), -v[1]]) / trading - [
                holding,
                holding,
                0,
            ]

        self.register_buffer("curves", _riccati(rates, np.array([final, final, 0.0]), self.horizon))

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return -y / self.trading

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x, self.sigma)

    def driver(self, t: Tensor, x: Tensor, mean: Tensor) -> Tensor:
        return self.holding * x + self.impact / self.trading * mean

    def terminal(self, x: Tensor) -> Tensor:
        return self.final * x

    def observed(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return y

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        own, common, log = _at(self.curves, t / self.horizon)
        return own * x + (common - own) * self.x0 * (log - _at(self.curves, 0 * t)[2]).exp()


class BurgersSystem(GeneralFBSDE):
    """The viscous Burgers system ∂_t u + (u·∇)u + ½σ²Δu = 0, of size d, from x0 = 0.

    Three uniform streams collide, the fastest at the speed 0.6. u is their weighted mean, by the
    transform of Cole and Hopf.

    For example, `BurgersSystem(dim=20)`.
    """

    streams: Tensor

    def __init__(
        self, dim: int = 3, sigma: float = 0.6, seed: int = 0, horizon: float = 1.0
    ) -> None:
        stream = parameter_stream("burgers system", dim, seed)
        super().__init__(start_point(0.0, dim), horizon, size=dim)
        self.sigma = real_number("sigma", sigma, above=0)
        streams = stream.normal(3, dim)
        self.register_buffer("streams", streams * 0.6 / streams.norm(dim=1).max())

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x, self.sigma)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return (z * y[:, None]).sum(2) / self.sigma

    def _weighted(self, left: Tensor | float, x: Tensor) -> Tensor:
        exponents = x @ self.streams.T + left * self.streams.square().sum(1) / 2
        return (exponents / self.sigma**2).softmax(1) @ self.streams

    def terminal(self, x: Tensor) -> Tensor:
        return self._weighted(0.0, x)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return self._weighted(self.horizon - t, x)


class CreditAdjustment(GeneralFBSDE):
    """A forward on the mean of `dim` normal assets at 100, and its credit valuation adjustment.

    The second component is the mean loss if the counterparty defaults, at the rate `hazard`, while
    the first is positive. Y_0 is a quadrature over the time of default.

    For example, `CreditAdjustment(hazard=0.1)`.
    """

    root: Tensor

    def __init__(
        self,
        dim: int = 10,
        strike: float = 98.0,
        sigma: float = 15.0,
        hazard: float = 0.05,
        seed: int = 0,
        horizon: float = 5.0,
    ) -> None:
        root = correlation_root(parameter_stream("credit", dim, seed), dim)
        super().__init__(start_point(100.0, dim), horizon, size=2)
        self.strike = real_number("strike", strike)
        self.hazard = real_number("hazard", hazard, at_least=0)
        self.register_buffer("root", real_number("sigma", sigma, above=0) * root)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.root.expand(len(x), -1, -1)

    def driver(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return pad(self.hazard * (y[:, :1].relu() - y[:, 1:]), (1, 0))

    def terminal(self, x: Tensor) -> Tensor:
        return pad(x.mean(1, keepdim=True) - self.strike, (0, 1))

    def known_value(self) -> KnownValue | None:
        if type(self) is not CreditAdjustment:
            return None
        value, sigma = float(self.x0.mean()) - self.strike, float(self.root.mean(0).norm())

        def loss(t: float) -> float:
            std, density = sigma * math.sqrt(t), self.hazard * math.exp(-self.hazard * t)
            bump = math.exp(-((value / std) ** 2) / 2) / math.sqrt(2 * math.pi)
            return density * (value * ndtr(value / std) + std * bump)

        return KnownValue([value, quad(loss, 0, self.horizon)[0]], source="quadrature")


class UncertainVolatility(GeneralFBSDE):
    """The dearest price of a 90–110 call spread, if the volatility lies between `low` and `high`.

    This is the fully non-linear equation of Avellaneda, Levy and Parás 1995. X moves with `high`,
    and the driver takes `low` instead wherever u is concave.

    For example, `UncertainVolatility(low=0.15)`.
    """

    def __init__(
        self, x0: float = 100.0, low: float = 0.1, high: float = 0.2, horizon: float = 1.0
    ) -> None:
        super().__init__(start_point(x0, 1), horizon)
        self.low = real_number("low", low, above=0)
        self.high = real_number("high", high, at_least=self.low)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.high * x

    def driver(self, t: Tensor, x: Tensor, hessian: Tensor) -> Tensor:
        return (self.high**2 - self.low**2) / 2 * (-x[:, 0].square() * hessian[:, 0, 0]).relu()

    def terminal(self, x: Tensor) -> Tensor:
        return (x[:, 0] - 90).clamp(0, 20)

    def known_value(self) -> KnownValue | None:
        known = KnownValue(11.2046, source="finite differences", uncertainty=1e-3)
        return known if has_defaults(self, UncertainVolatility) else None
