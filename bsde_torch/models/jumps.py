"""Three equations with jumps: Merton's call, a spread on Vasicek processes, and plane waves."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from bsde_torch.core.errors import real_number
from bsde_torch.jumps.model import JumpFBSDE
from bsde_torch.models.formulas import exercise_chances, tabulated, wave_angles, wave_sum
from bsde_torch.models.processes import constant, correlation_root, parameter_stream, start_point
from bsde_torch.problem.base import KnownValue

_LEAST_TERM = 1e-13  # of Merton's series, relative to the spot
_WAVES, _FACTORS = 4, 3


def _doubles(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


class Merton(JumpFBSDE):
    """A call on an asset whose logarithm jumps by N(`jump_mean`, `jump_std`²) (Merton 1976).

    The jumps come at the rate `intensity`, f = −ry, and u is Merton's series. The defaults are
    those of Gnoatto, Patacca and Picarelli, with Y_0 = 0.2272662. The config `merton_frequent` has
    those of Alasseur, Bensaid, Dumitrescu and Warin, with Y_0 = 0.2714569.

    For example, `Merton(intensity=1.0)`.
    """

    def __init__(
        self,
        x0: float = 1.0,
        strike: float = 0.9,
        horizon: float = 1.0,
        rate: float = 0.05,
        sigma: float = 0.25,
        intensity: float = 0.3,
        jump_mean: float = 0.5,
        jump_std: float = 0.25,
    ) -> None:
        self.jump_mean = real_number("jump_mean", jump_mean)
        self.jump_std = real_number("jump_std", jump_std, above=0)
        marks = Normal(*_doubles(self.jump_mean, self.jump_std))
        super().__init__(real_number("x0", x0, above=0), horizon, intensity, marks)
        self.strike, self.rate = real_number("strike", strike, above=0), real_number("rate", rate)
        self.sigma = real_number("sigma", sigma, above=0)

    @property
    def _log_growth(self) -> float:
        """Of the mean factor of a jump."""
        return self.jump_mean + self.jump_std**2 / 2

    @property
    def _mu(self) -> float:
        """The drift between jumps that makes the discounted asset a martingale."""
        return self.rate - self.intensity * math.expm1(self._log_growth)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._mu * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return x * mark[:, None].expm1()

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        return x * ((self._mu - self.sigma**2 / 2) * h + self.sigma * dw).exp()

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:  # type: ignore[override]
        return -self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        """A Black–Scholes price for each number of jumps, weighed by its chance."""
        left = self.horizon - float(t)
        if left <= 0:
            return self.terminal(x)
        counts, chances = x.new_tensor(self._counts(self.intensity * left)).T
        spread = (self.sigma**2 * left + counts * self.jump_std**2).sqrt()
        growth = self._mu * left + counts * self._log_growth
        spot = x.clamp(min=1e-12 * self.strike)  # an Euler path can cross zero
        d1 = ((spot / self.strike).log() + growth) / spread + spread / 2
        held, owed = exercise_chances(d1, spread)
        value = spot[:, 0] * (held @ (chances * growth.exp())) - self.strike * (owed @ chances)
        return math.exp(-self.rate * left) * value

    def _counts(self, mean: float) -> list[tuple[int, float]]:
        """The numbers of jumps that matter, with their chances."""
        terms, growth = [(0, math.exp(-mean))], max(math.exp(self._log_growth), 1.0)
        size = terms[0][1]
        while (n := len(terms)) <= mean * growth or size > _LEAST_TERM:
            terms.append((n, terms[-1][1] * mean / n))
            size *= mean * growth / n
        return terms


class VasicekJumps(JumpFBSDE):
    """A call spread on the least of `dim` Vasicek processes, with counterparty risk.

    Each reverts to `mean` at the speed `reversion`. All jump at once at the rate `intensity`, by
    compensated amounts that are uniform on [0, 1] (Neufeld, Schmocker and Wu). Φ is the spread from
    `low_strike` to `high_strike`, less the `premium`, and f = −`default_rate` × min(y, 0). At the
    defaults Φ stays positive, so that the driver's kink is never reached, and Y_0 is 11.4453 ±
    0.0013 by Monte Carlo.

    For example, `VasicekJumps(dim=10)`.
    """

    def __init__(
        self,
        dim: int = 100,
        x0: float = 100.0,
        horizon: float = 0.5,
        reversion: float = 0.01,
        mean: float = 100.0,
        sigma: float = 2.0,
        intensity: float = 0.5,
        default_rate: float = 0.03,
        low_strike: float = 80.0,
        high_strike: float = 100.0,
        premium: float = 5.0,
    ) -> None:
        start = start_point(x0, dim)
        marks = Uniform(*_doubles(0.0, 1.0)[:, None].expand(2, dim))
        super().__init__(start, horizon, intensity, marks)
        self.reversion, self.mean = real_number("reversion", reversion), real_number("mean", mean)
        self.sigma = real_number("sigma", sigma, at_least=0)
        self.default_rate = real_number("default_rate", default_rate)
        self.low_strike = real_number("low_strike", low_strike)
        self.high_strike = real_number("high_strike", high_strike, at_least=self.low_strike)
        self.premium = real_number("premium", premium)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.reversion * (self.mean - x) - self.intensity / 2

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x, self.sigma)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return mark

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:  # type: ignore[override]
        return -self.default_rate * y.clamp(max=0)

    def terminal(self, x: Tensor) -> Tensor:
        least = x.amin(1)
        return (least - self.low_strike).relu() - (least - self.high_strike).relu() - self.premium

    def known_value(self) -> KnownValue | None:
        return tabulated(self, VasicekJumps, KnownValue(11.4453, None, "Monte Carlo", 1.3e-3))


class JumpWaves(JumpFBSDE):
    """Four plane waves as u, under jumps and a driver that is non-linear in the jump term U.

    Each coordinate reverts at its own rate, on correlated noise. At the rate `intensity`, a jump
    moves them along three factors, by an amount that depends on the state. All of that is drawn
    from `seed`. The driver is manufactured with ¼ sin(y + Σz/√d) + ¼ sin(1 + 3U).

    For example, `JumpWaves(dim=5)`.
    """

    rates: Tensor
    root: Tensor
    loadings: Tensor
    w: Tensor
    orders: Tensor

    def __init__(
        self, dim: int = 50, intensity: float = 2.0, horizon: float = 1.0, seed: int = 0
    ) -> None:
        stream = parameter_stream("jump waves", dim, seed)
        self._mark_mean = 0.5
        marks = Normal(_doubles(*[self._mark_mean] * _FACTORS), 1.0)
        super().__init__(2 * stream.uniform(dim) - 1, horizon, intensity, marks)
        self.register_buffer("rates", 0.1 + 0.4 * stream.uniform(dim))
        sizes = 0.3 + 0.4 * stream.uniform(dim, 1)
        self.register_buffer("root", sizes * correlation_root(stream, dim))
        self.register_buffer("loadings", 0.3 * stream.normal(_FACTORS, dim))
        self.register_buffer("w", stream.normal(dim, _WAVES) / dim**0.5)
        self.register_buffer("orders", torch.arange(1, _WAVES + 1, dtype=torch.float64))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -self.rates * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.root.expand(len(x), -1, -1)

    def _size(self, x: Tensor) -> Tensor:
        return 1 + 0.3 * x.cos()

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return self._size(x) * (mark @ self.loadings)

    def _nonlinearity(self, y: Tensor, z_sum: Tensor, jump_term: Tensor) -> Tensor:
        return 0.25 * (y + z_sum / len(self.x0) ** 0.5).sin() + 0.25 * (1 + 3 * jump_term).sin()

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:  # type: ignore[override]
        angles, noise = wave_angles(t, x, self.w, self.orders), self.w.T @ self.root
        sine, cosine = angles.sin(), angles.cos()
        moves = 0.1 * self.orders + self.drift(t, x) @ self.w
        generator = (cosine * moves - sine * noise.square().sum(1) / 2).mean(1)
        # A jump adds a Gaussian to each angle, so the mean of the sine after it is a formula.
        by_factor = (self.loadings.T[:, :, None] * self.w[:, None]).flatten(1)
        shifts = (self._size(x) @ by_factor).view(len(x), _FACTORS, _WAVES)
        after = (angles + self._mark_mean * shifts.sum(1)).sin()
        own = self.intensity * (after * (-shifts.square().sum(1) / 2).exp() - sine).mean(1)
        at_solution = self._nonlinearity(2 + sine.mean(1), cosine @ noise.sum(1) / _WAVES, own)
        return self._nonlinearity(y, z.sum(1), jump_term) - at_solution - generator - own

    def terminal(self, x: Tensor) -> Tensor:
        return wave_sum(wave_angles(self.horizon, x, self.w, self.orders))

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return wave_sum(wave_angles(t, x, self.w, self.orders))
