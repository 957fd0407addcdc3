"""Models that pass `events=`: a call with a dividend, a callable note, and a PDE behind walls."""

from typing import Any

import torch
from torch import Tensor

from bsde_torch import events
from bsde_torch.core.errors import real_number, whole_number
from bsde_torch.models.formulas import tabulated
from bsde_torch.models.processes import constant, start_point
from bsde_torch.problem.base import FBSDE, KnownValue


class _OnAStock(FBSDE):
    """A claim on one lognormal stock that earns the `rate`."""

    hypotheses = "lipschitz"

    def __init__(self, x0: float, rate: float, sigma: float, horizon: float, terms: Any) -> None:
        super().__init__(real_number("x0", x0, above=0), horizon, events=terms)
        self.rate, self.sigma = real_number("rate", rate), real_number("sigma", sigma, above=0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y


class DividendCall(_OnAStock):
    """An American call on a stock that pays `cash` at `ex_date`, but at most half its price.

    The stock is lognormal, and f = −ry. At the defaults Y_0 is 10.131613, by quadrature.

    For example, `DividendCall(cash=3.0)`.
    """

    def __init__(
        self,
        x0: float = 100.0,
        strike: float = 100.0,
        cash: float = 6.0,
        ex_date: float = 0.6,
        rate: float = 0.05,
        sigma: float = 0.25,
        horizon: float = 1.0,
    ) -> None:
        terms = [events.Exercise(self.payoff), events.Reset(self.ex_dividend, times=[ex_date])]
        super().__init__(x0, rate, sigma, horizon, terms)
        self.strike = real_number("strike", strike)
        self.cash = real_number("cash", cash, at_least=0)
        self._ex_date = ex_date

    @property
    def ex_date(self) -> float:
        """It cannot be set, since the event keeps its own time."""
        return self._ex_date

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal(x)

    def ex_dividend(self, t: Tensor, x: Tensor) -> Tensor:
        return x - (x / 2).clamp(max=self.cash)

    def terminal(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def known_value(self) -> KnownValue | None:
        return tabulated(self, DividendCall, KnownValue(10.131613, None, "quadrature", 1e-6))


class CallableNote(_OnAStock):
    """A note on 100 that pays a `coupon` each quarter in which the stock is above `protection`.

    The issuer may redeem it for 100 after each year's last coupon. After `years` years it pays 100,
    or the stock's price if that is below `protection`. The stock is lognormal, and f = −ry. At the
    defaults Y_0 is 102.389, from a grid.

    For example, `CallableNote(years=2)`.
    """

    def __init__(
        self,
        x0: float = 100.0,
        coupon: float = 2.5,
        protection: float = 70.0,
        rate: float = 0.03,
        sigma: float = 0.25,
        years: int = 3,
    ) -> None:
        quarters = [k / 4 for k in range(1, 4 * whole_number("years", years, high=100) + 1)]
        terms = [events.Payment(self.amount, quarters), events.Cancel(self.par, quarters[3:-1:4])]
        super().__init__(x0, rate, sigma, years, terms)
        self.coupon = real_number("coupon", coupon)
        self.protection = real_number("protection", protection)

    @property
    def years(self) -> float:
        return self.horizon

    def amount(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coupon * (x[:, 0] > self.protection).to(x)

    def par(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x[:, 0], 100.0)

    def terminal(self, x: Tensor) -> Tensor:
        return x[:, 0].where(x[:, 0] <= self.protection, 100.0)

    def known_value(self) -> KnownValue | None:
        return tabulated(self, CallableNote, KnownValue(102.38915, None, "grid", 2e-3))


class FisherKPP(FBSDE):
    """∂v/∂t = D Δv + r v (1 − v) in the unit cube, with no flux through its sides.

    D is the `diffusivity` and r the `growth`. It starts from v = exp(−4|x|²)/2, and Y_0 is v at
    time T and the point x0. At the defaults that is 0.232608, by a cosine series.

    For example, `FisherKPP(dim=1)`.
    """

    hypotheses = "lipschitz"

    def __init__(
        self,
        dim: int = 2,
        x0: Any = 0.8,
        diffusivity: float = 0.1,
        growth: float = 2.0,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(start_point(x0, dim), horizon, events=[events.Wall(self.distance)])
        self.diffusivity = real_number("diffusivity", diffusivity, above=0)
        self.growth = real_number("growth", growth)

    def distance(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.minimum(x, 1 - x).amin(1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x, 0.0)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x, (2 * self.diffusivity) ** 0.5)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.growth * y * (1 - y)

    def terminal(self, x: Tensor) -> Tensor:
        return (-4 * x.square().sum(1)).exp() / 2

    def known_value(self) -> KnownValue | None:
        return tabulated(self, FisherKPP, KnownValue(0.2326082, None, "cosine series", 1e-6))
