"""Options as a user would write them, with their derivatives from closed forms."""

import math

import numpy as np
import torch
from scipy.stats import norm, poisson

from bsde_torch import FBSDE, JumpFBSDE


class Lognormal(FBSDE):
    """A call, or any `payoff(spot, strike)`. No graph leads from its arguments to its methods."""

    def __init__(self, vol=0.2, rate=0.05, strike=100.0, spot=100.0, horizon=1.0, **more):
        self.payoff = more.pop("payoff", lambda spot, strike: (spot - strike).relu())
        super().__init__(x0=[spot], horizon=horizon, **more)
        self.variance, self.growth, self.strike = np.square(vol), math.exp(rate), strike

    def drift(self, t, x):
        return math.log(self.growth) * x

    def diffusion(self, t, x):
        return math.sqrt(self.variance) * x

    def driver(self, t, x, y, z):
        return -math.log(self.growth) * y

    def terminal(self, x):
        return self.payoff(x[:, 0], self.strike)


def call(vol=0.2, rate=0.05, strike=100.0, spot=100.0, horizon=1.0):
    spread, paid = vol * horizon**0.5, strike * math.exp(-rate * horizon)
    d = math.log(spot / paid) / spread + spread / 2
    return spot * norm.cdf(d) - paid * norm.cdf(d - spread)


def digital(vol=0.2, rate=0.05, strike=100.0, spot=100.0):
    return math.exp(-rate) * norm.cdf((math.log(spot / strike) + rate) / vol - vol / 2)


def down_and_out(level, vol=0.2, rate=0.05, spot=100.0):
    """The call, by the reflection principle."""
    mirrored = call(vol, rate, spot=level**2 / spot)
    return call(vol, rate, spot=spot) - (level / spot) ** (2 * rate / vol**2 - 1) * mirrored


class Merton(JumpFBSDE):
    """The call, under log-jumps N(`mean`, 0.2²). The arguments may be parameters."""

    def __init__(self, intensity=1.0, mean=-0.1):
        marks = torch.distributions.Normal(torch.as_tensor(mean, dtype=torch.float64), 0.2)
        super().__init__(x0=[100.0], horizon=1.0, intensity=intensity, marks=marks)

    def drift(self, t, x):
        return (0.05 - self.intensity * (self.marks.loc + 0.02).expm1()) * x

    def diffusion(self, t, x):
        return 0.2 * x

    def jump(self, t, x, mark):
        return x * mark[:, None].expm1()

    def driver(self, t, x, y, z, jump_term):
        return -0.05 * y

    def terminal(self, x):
        return (x[:, 0] - 100).relu()


def merton(intensity=1.0, mean=-0.1, spot=100.0):
    spot *= math.exp(-intensity * math.expm1(mean + 0.02))
    return sum(
        poisson.pmf(n, intensity)
        * call(0.2 * (1 + n) ** 0.5, spot=spot * math.exp(n * (mean + 0.02)))
        for n in range(30)
    )


def slope(function, values, name):
    step = 1e-4 * (abs(values[name]) or 1.0)
    up, down = (function(**values | {name: values[name] + by}) for by in (step, -step))
    return (up - down) / (2 * step)


SPOTS = torch.tensor([90.0, 95.0, 100.0, 105.0, 110.0], dtype=torch.float64)
VOLS = torch.tensor([0.15, 0.2, 0.25, 0.3, 0.35], dtype=torch.float64)
CORRELATION = 0.4 + 0.6 * torch.eye(5, dtype=torch.float64)


class GeometricCall(FBSDE):
    """A call on the geometric mean of five correlated assets, for one year at a strike of 100."""

    def __init__(self, vols=VOLS, rate=0.05):
        super().__init__(x0=SPOTS, horizon=1.0)
        self.vols, self.rate, self.root = vols, rate, torch.linalg.cholesky(CORRELATION)

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return (x * self.vols)[:, :, None] * self.root

    def driver(self, t, x, y, z):
        return -self.rate * y

    def terminal(self, x):
        return (x.clamp(min=1e-9).log().mean(1).exp() - 100).relu()


def geometric_call(spots, vols, rate):
    spread = (vols @ CORRELATION @ vols).sqrt() / 5
    mean = spots.log().mean() + rate - vols.square().mean() / 2
    d, cdf = (mean - math.log(100)) / spread, torch.special.ndtr
    return (-rate).exp() * ((mean + spread**2 / 2).exp() * cdf(d + spread) - 100 * cdf(d))


def geometric_greeks():
    """The deltas, vegas, rho and gammas."""
    at = SPOTS, VOLS, torch.tensor(0.05, dtype=torch.float64)
    gammas = torch.autograd.functional.hessian(lambda x: geometric_call(x, *at[1:]), SPOTS)
    return *torch.autograd.functional.jacobian(geometric_call, at), gammas


class NeuralVolatility(FBSDE):
    """A call under σ(t, x) = 0.2 + a network, which starts at zero if it is `flat`."""

    def __init__(self, width=64, flat=False):
        super().__init__(x0=[100.0], horizon=1.0)
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            layers = [torch.nn.Linear(a, b) for a, b in ((2, width), (width, width), (width, 1))]
        first, second, last = (layer.double() for layer in layers)
        self.net = torch.nn.Sequential(first, torch.nn.Tanh(), second, torch.nn.Tanh(), last)
        if flat:
            torch.nn.init.zeros_(last.weight), torch.nn.init.zeros_(last.bias)

    def drift(self, t, x):
        return 0.05 * x

    def diffusion(self, t, x):
        return x * (0.2 + 0.1 * self.net(torch.cat([t.expand(len(x), 1), x / 25 - 4], 1)).tanh())

    def driver(self, t, x, y, z):
        return -0.05 * y

    def terminal(self, x):
        return (x[:, 0] - 100).relu()


def flat_network_gradient(model):
    """For a flat network, by Dupire: dY_0 = ∫ E[e^(−rt) σ δσ S² Γ] dt, as a Brownian bridge."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(24))
    vega, total = slope(call, {"vol": 0.2}, "vol"), 0.0
    for t in (torch.arange(32, dtype=torch.float64) + 0.5) / 32:
        x = 100 * (0.2 * (t * (1 - t)).sqrt() * nodes[:, None]).exp()
        total = total + vega / 32 * (weights / weights.sum()) @ (model.diffusion(t, x) / x)[:, 0]
    return torch.autograd.grad(total, list(model.parameters()))
