"""American and Bermudan options, a barrier option and an exit time: models with one event."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from bsde_torch.contracts.reflected import ReflectedFBSDE
from bsde_torch.contracts.stopped import StoppedFBSDE
from bsde_torch.core.calculus import dot
from bsde_torch.core.errors import InputError, real_number, whole_number
from bsde_torch.models.formulas import black_scholes_call, time_left
from bsde_torch.models.processes import Arithmetic, Geometric, start_point
from bsde_torch.problem.base import KnownValue


class _Option(ReflectedFBSDE):
    """Φ may be taken early: on `dates` even dates, or at any time. The assets are lognormal."""

    hypotheses = "lipschitz"
    sigma: Tensor
    #: Y_0 by (dim, x0, σ, rate, dividend, strike, horizon, dates).
    _table: ClassVar[dict[tuple[Any, ...], KnownValue]] = {}

    def __init__(
        self,
        dim: int,
        x0: Any,
        sigma: Any,
        rate: float,
        dividend: float,
        strike: float,
        horizon: float,
        dates: int | None,
    ) -> None:
        super().__init__(start_point(x0, dim), horizon)
        self.register_buffer("sigma", start_point(sigma, dim, "sigma").clone())
        if (self.x0 <= 0).any() or (self.sigma <= 0).any():
            raise InputError(f"x0 and sigma must be positive, got {x0} and {sigma}.")
        self.rate, self.dividend = real_number("rate", rate), real_number("dividend", dividend)
        self.strike, self.dates = real_number("strike", strike, above=0), dates

    def __setattr__(self, name: str, value: Any) -> None:
        """The exercise times follow `dates` and `horizon`, whenever those are set."""
        if name == "dates" and value is not None:
            value = whole_number(name, value, high=10_000)
        super().__setattr__(name, real_number(name, value, above=0) if name == "horizon" else value)
        if name in ("dates", "horizon") and (count := vars(self).get("dates")):
            self._exercise = tuple(self.horizon * k / count for k in range(1, count + 1))
        elif name == "dates":
            self._exercise = None

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.rate - self.dividend) * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        drift = (self.rate - self.dividend - self.sigma**2 / 2) * h
        return x * torch.addcmul(drift, dw, self.sigma).exp()

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal(x)

    def known_value(self) -> KnownValue | None:
        x0, sigma = (tuple(dict.fromkeys(v.tolist())) for v in (self.x0, self.sigma))
        terms = (self.rate, self.dividend, self.strike, self.horizon, self.dates)
        # A subclass has no table of its own.
        return vars(type(self)).get("_table", {}).get((len(self.x0), x0, sigma, *terms))


class AmericanPut(_Option):
    """A put (K − x)⁺ on a lognormal asset, with f = −ry.

    It may be exercised on `dates` evenly spaced dates after time 0, or at any time if that is None.
    Y_0 is 6.09037 at the defaults.

    For example, `AmericanPut(dates=12)`.
    """

    _table: ClassVar = {
        (1, (100,), (0.2,), 0.05, 0, 100, 1, None): KnownValue(6.09037, None, "tree", 1e-5),
        (1, (36,), (0.2,), 0.06, 0, 40, 1, 50): KnownValue(4.47781, None, "grid", 1e-5),
    }

    def __init__(
        self,
        x0: float = 100.0,
        strike: float = 100.0,
        rate: float = 0.05,
        sigma: float = 0.2,
        horizon: float = 1.0,
        dates: int | None = None,
    ) -> None:
        super().__init__(1, x0, sigma, rate, 0.0, strike, horizon, dates)

    def terminal(self, x: Tensor) -> Tensor:
        return (self.strike - x[:, 0]).relu()


class ProductPut(_Option):
    """A put (K − Π x_i)⁺ on independent lognormal assets (Huré, Pham and Warin 2020).

    The driver is f = −ry, and `sigma` may list one volatility for each asset. It may be exercised
    on `dates` evenly spaced dates after time 0, or at any time if that is None. Y_0 is tabulated
    for d = 5, 10, 20 and 40.

    For example, `ProductPut(dim=5)`.
    """

    _table: ClassVar = {
        (dim, (1,), (0.2,), 0.05, 0, 1, 1, None): KnownValue(value, None, "tree", 2e-6)
        for dim, value in {5: 0.107377, 10: 0.129970, 20: 0.151084, 40: 0.168028}.items()
    }

    def __init__(
        self,
        dim: int = 10,
        x0: Any = 1.0,
        strike: float = 1.0,
        rate: float = 0.05,
        sigma: Any = 0.2,
        horizon: float = 1.0,
        dates: int | None = None,
    ) -> None:
        super().__init__(dim, x0, sigma, rate, 0.0, strike, horizon, dates)

    def terminal(self, x: Tensor) -> Tensor:
        return (self.strike - x.prod(1)).relu()


_BECKER_INTERVALS = {
    5: (26.138, 26.174), 10: (38.300, 38.367), 20: (51.549, 51.803), 50: (69.560, 69.945),
    100: (83.357, 83.862),
}  # fmt: skip


class MaxCall(_Option):
    """A call (max x_i − K)⁺ on independent lognormal assets (Becker, Cheridito and Jentzen 2019).

    The driver is f = −ry, the assets pay the yield `dividend`, and `sigma` may list one volatility
    for each. It may be exercised on `dates` evenly spaced dates after time 0, or at any time if
    that is None. Y_0 is 13.9018 for d = 2, and the published intervals are tabulated for d = 5, 10,
    20, 50 and 100.

    For example, `MaxCall(dim=2, sigma=[0.08, 0.4])`.
    """

    _table: ClassVar = {
        (dim, (100,), sigma, 0.05, 0.1, 100, 3, 9): value
        for dim, sigma, value in [
            (2, (0.2,), KnownValue(13.9018, None, "grid", 2e-4)),
            (2, (0.08, 0.4), KnownValue(19.8075, None, "grid", 2e-4)),
            *(
                (dim, (0.2,), KnownValue((low + high) / 2, None, "published", (high - low) / 2))
                for dim, (low, high) in _BECKER_INTERVALS.items()
            ),
        ]
    }

    def __init__(
        self,
        dim: int = 5,
        x0: Any = 100.0,
        strike: float = 100.0,
        rate: float = 0.05,
        dividend: float = 0.1,
        sigma: Any = 0.2,
        horizon: float = 3.0,
        dates: int | None = 9,
    ) -> None:
        super().__init__(dim, x0, sigma, rate, dividend, strike, horizon, dates)

    def terminal(self, x: Tensor) -> Tensor:
        return (x.amax(1) - self.strike).relu()


class BarrierCall(Geometric, StoppedFBSDE):
    """A down-and-out call on a lognormal asset, with f = −ry and u in closed form.

    It is lost once x falls to the `barrier`, which is watched at all times and may not lie above
    the strike.

    For example, `BarrierCall(barrier=95.0)`.
    """

    def __init__(
        self,
        x0: float = 100.0,
        strike: float = 100.0,
        barrier: float = 90.0,
        rate: float = 0.03,
        sigma: float = 0.2,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(1, x0, horizon, sigma, real_number("rate", rate))
        self.rate, self.barrier = self.mu, real_number("barrier", barrier, above=0)
        self.strike = real_number("strike", strike, at_least=self.barrier)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def distance(self, t: Tensor, x: Tensor) -> Tensor:
        return x[:, 0] - self.barrier

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        """By reflection in the barrier."""
        spot, left = x[:, 0].clamp(min=self.barrier / 2), time_left(self, t, x)
        plain, mirrored = (
            black_scholes_call(price, self.strike, self.rate, self.sigma, left)
            for price in (spot, self.barrier**2 / spot)
        )
        return plain - (self.barrier / spot) ** (2 * self.rate / self.sigma**2 - 1) * mirrored


class ExitTime(Arithmetic, StoppedFBSDE):
    """The mean time for a Brownian motion to leave the unit ball, from its centre.

    The driver is f = 1, Y is 0 on the sphere, and u = Φ = (1 − |x|²)/d.

    For example, `ExitTime(dim=3)`.
    """

    def __init__(self, dim: int = 10, horizon: float = 0.2) -> None:
        super().__init__(dim, 0.0, horizon, sigma=1.0)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.ones_like(y)

    def terminal(self, x: Tensor) -> Tensor:
        return (1 - dot(x, x)) / self.dim

    def distance(self, t: Tensor, x: Tensor) -> Tensor:
        return 1 - x.norm(dim=1)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return (1 - dot(x, x)) / self.dim
