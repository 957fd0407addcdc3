"""European prices of lognormal assets: Black–Scholes, two rates, default risk and Barenblatt."""

import math

from torch import Tensor

from bsde_torch.core.errors import real_number
from bsde_torch.models.formulas import black_scholes_call, tabulated, time_left
from bsde_torch.models.processes import Geometric
from bsde_torch.problem.base import KnownValue


class GBM(Geometric):
    """A Black–Scholes call that has `remaining` years left at the horizon.

    The asset follows dX = μX dt + σX dW, and f = −ry − (μ − r)z/σ. Φ is the call's price at T,
    which is smooth unless `remaining` is 0. u has a closed form.

    For example, `GBM(sigma=0.2, remaining=0.0)`.
    """

    def __init__(
        self,
        x0: float = 100.0,
        mu: float = 0.1,
        sigma: float = 0.3,
        horizon: float = 1.0,
        rate: float = 0.05,
        strike: float = 100.0,
        remaining: float = 0.25,
    ) -> None:
        super().__init__(1, x0, horizon, sigma, mu)
        self.rate = real_number("rate", rate)
        self.strike = real_number("strike", strike, above=0)
        self.remaining = real_number("remaining", remaining, at_least=0)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y - (self.mu - self.rate) / self.sigma * z[:, 0]

    def terminal(self, x: Tensor) -> Tensor:
        return self._call(x, x.new_tensor(self.remaining))

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return self._call(x, time_left(self, t, x) + self.remaining)

    def _call(self, x: Tensor, left: Tensor) -> Tensor:
        return black_scholes_call(x[:, 0], self.strike, self.rate, self.sigma, left)


class _BorrowOrLend(Geometric):
    """A hedger who lends at `rate` and borrows at `borrow_rate` (Bergman 1995)."""

    def _set_rates(self, rate: float, borrow_rate: float) -> None:
        self.rate = real_number("rate", rate)
        self.borrow_rate = real_number("borrow_rate", borrow_rate, at_least=self.rate)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        stock = z.sum(-1) / self.sigma
        borrowing = (self.borrow_rate - self.rate) * (stock - y).relu()
        return -self.rate * y - (self.mu - self.rate) * stock + borrowing


class TwoRatesCall(_BorrowOrLend):
    """A call for a hedger who lends at `rate` and borrows at `borrow_rate` (Bergman 1995).

    With r and R for those rates, f = −ry − (μ − r)z/σ + (R − r)(z/σ − y)⁺. The hedge always
    borrows, so u is the Black–Scholes price at the rate R.

    For example, `TwoRatesCall(borrow_rate=0.08)`.
    """

    def __init__(
        self,
        x0: float = 100.0,
        mu: float = 0.06,
        sigma: float = 0.2,
        horizon: float = 0.5,
        rate: float = 0.04,
        borrow_rate: float = 0.06,
        strike: float = 100.0,
    ) -> None:
        super().__init__(1, x0, horizon, sigma, mu)
        self._set_rates(rate, borrow_rate)
        self.strike = real_number("strike", strike, above=0)

    def terminal(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        left = time_left(self, t, x)
        return black_scholes_call(x[:, 0], self.strike, self.borrow_rate, self.sigma, left)


class TwoRates(_BorrowOrLend):
    """One call bought and two sold on the best of `dim` assets (E, Han and Jentzen 2017).

    The driver is that of `TwoRatesCall` with Σz for z, so the hedger borrows at `borrow_rate`. Φ =
    (max x − `low_strike`)⁺ − 2 (max x − `high_strike`)⁺. The published 21.299 is not the value of
    this equation, so none is tabulated.

    For example, `TwoRates(dim=10)`.
    """

    def __init__(
        self,
        dim: int = 100,
        x0: float = 100.0,
        mu: float = 0.06,
        sigma: float = 0.2,
        horizon: float = 0.5,
        rate: float = 0.04,
        borrow_rate: float = 0.06,
        low_strike: float = 120.0,
        high_strike: float = 150.0,
    ) -> None:
        super().__init__(dim, x0, horizon, sigma, mu)
        self._set_rates(rate, borrow_rate)
        self.low_strike = real_number("low_strike", low_strike)
        self.high_strike = real_number("high_strike", high_strike)

    def terminal(self, x: Tensor) -> Tensor:
        best = x.max(-1).values
        return (best - self.low_strike).relu() - 2 * (best - self.high_strike).relu()


class TwoRatesSpread(TwoRates):
    """`TwoRates` on one asset (Gobet, Lemor and Warin 2005).

    The hedger borrows at `borrow_rate`, and Φ = (x − `low_strike`)⁺ − 2 (x − `high_strike`)⁺. Y_0
    is 2.958454 at the defaults.

    For example, `TwoRatesSpread(borrow_rate=0.08)`.
    """

    def __init__(
        self,
        x0: float = 100.0,
        mu: float = 0.05,
        sigma: float = 0.2,
        horizon: float = 0.25,
        rate: float = 0.01,
        borrow_rate: float = 0.06,
        low_strike: float = 95.0,
        high_strike: float = 105.0,
    ) -> None:
        super().__init__(1, x0, mu, sigma, horizon, rate, borrow_rate, low_strike, high_strike)

    def known_value(self) -> KnownValue | None:
        return tabulated(self, TwoRatesSpread, KnownValue(2.958454, uncertainty=1e-6))


class DefaultRisk(Geometric):
    """The worst of `dim` assets, from an issuer who may default (Han, Jentzen and E 2018).

    Φ = min x, and f = −((1 − `recovery`) λ(y) + r) y. The default intensity λ falls from
    `high_intensity` to `low_intensity` as the claim's value rises from `low_value` to `high_value`.
    At the defaults Y_0 is 57.3, a published figure that is taken as ± 0.05.

    For example, `DefaultRisk(dim=10)`.
    """

    def __init__(
        self,
        dim: int = 100,
        x0: float = 100.0,
        mu: float = 0.02,
        sigma: float = 0.2,
        horizon: float = 1.0,
        rate: float = 0.02,
        recovery: float = 2 / 3,
        low_value: float = 50.0,
        high_value: float = 70.0,
        low_intensity: float = 0.02,
        high_intensity: float = 0.2,
    ) -> None:
        super().__init__(dim, x0, horizon, sigma, mu)
        self.rate, self.recovery = real_number("rate", rate), real_number("recovery", recovery)
        self.low_value = real_number("low_value", low_value)
        self.high_value = real_number("high_value", high_value, above=low_value)
        self.low_intensity = real_number("low_intensity", low_intensity)
        self.high_intensity = real_number("high_intensity", high_intensity)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        health = ((y - self.low_value) / (self.high_value - self.low_value)).clamp(0, 1)
        intensity = self.high_intensity + (self.low_intensity - self.high_intensity) * health
        return -((1 - self.recovery) * intensity + self.rate) * y

    def terminal(self, x: Tensor) -> Tensor:
        return x.min(-1).values

    def known_value(self) -> KnownValue | None:
        # A Monte Carlo figure, published without an error bar: trusted to three digits.
        value = KnownValue(57.300, source="published", uncertainty=0.05)
        return tabulated(self, DefaultRisk, value)


class Barenblatt(Geometric):
    """The Black–Scholes–Barenblatt test of Raissi 2018, from x0 = (1, ½, 1, ½, …).

    dX = σX dW, f = −r(y − Σz/σ) and Φ = |x|², so that u = e^((r + σ²)(T − t)) |x|². Y_0 is
    77.104879 at the defaults.

    For example, `Barenblatt(dim=10)`.
    """

    def __init__(
        self, dim: int = 100, sigma: float = 0.4, rate: float = 0.05, horizon: float = 1.0
    ) -> None:
        super().__init__(dim, 1.0, horizon, sigma, 0.0)
        self.x0[1::2] = 0.5
        self.rate = real_number("rate", rate)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * (y - z.sum(-1) / self.sigma)

    def terminal(self, x: Tensor) -> Tensor:
        return (x * x).sum(-1)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        growth = math.exp(self.rate + self.sigma**2)
        return growth ** (self.horizon - t) * (x * x).sum(-1)
