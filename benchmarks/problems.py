"""Equations outside the catalogue. Each function gives a model and its Y_0, found another way."""

import math

import numpy as np
import torch
from scipy.special import ndtr

from bsde_torch import FBSDE, CoupledFBSDE, ReflectedFBSDE, StoppedFBSDE


def toy(x0=0.0, horizon=1.0, kind=FBSDE, given=None, **methods):
    """X = W, f = 0 and Φ = sin x_1, with any method replaced by a plain function."""
    methods = {
        "drift": lambda t, x, *_: torch.zeros_like(x),
        "diffusion": lambda t, x, *_: torch.ones_like(x),
        "driver": lambda t, x, y, z: torch.zeros_like(y),
        "terminal": lambda x: x[:, 0].sin(),
    } | methods
    members = {name: staticmethod(method) for name, method in methods.items()}
    return type("Toy", (kind,), members)(x0, horizon, **(given or {}))


def ramp(low, high, dim):
    return torch.linspace(low, high, dim, dtype=torch.float64)


def correlated(dim, low=0.15, high=0.45):
    correlation = 0.6 ** (ramp(1, dim, dim)[:, None] - ramp(1, dim, dim)).abs()
    return ramp(low, high, dim)[:, None] * torch.linalg.cholesky(correlation)


def black_scholes(spot, strike, rate, variance, horizon=1.0):
    strike, spread = strike * math.exp(-rate * horizon), math.sqrt(variance)
    d1 = math.log(spot / strike) / spread + spread / 2
    return spot * ndtr(d1) - strike * ndtr(d1 - spread)


def on_a_grid(times, drift, sigma, rate, terminal, rule):
    """Y_0 for X = drift·t + σW, if `rule(t, x, value)` applies at each of the times."""
    from scipy.signal import fftconvolve  # slow to import, and runs are timed whole

    dx = sigma * times[-1] ** 0.5 / 4000
    x = dx * np.arange(-32_000, 32_001)
    value = terminal(x)
    for start, end in reversed(list(zip([0, *times], times, strict=False))):
        h, value = end - start, rule(end, x, value)
        kernel = np.exp(-((x + drift * h) ** 2) / (2 * sigma**2 * h))
        value = math.exp(-rate * h) * fftconvolve(value, kernel / kernel.sum(), "same")
    return float(value[32_000])


def riccati(dim):
    a, x0 = ramp(0.2, 2, dim) / dim, ramp(-1, 1.5, dim)
    model = toy(
        x0,
        terminal=lambda x: x.square() @ a.to(x),
        driver=lambda t, x, y, z: -z.square().sum(1) / 2,
    )
    return model, float(((1 + 2 * a).log() / 2 + a * x0**2 / (1 + 2 * a)).sum())


def exchange(dim):
    """Margrabe's option on two of many correlated assets, which drift above the rate."""
    factor = correlated(dim)
    premium = torch.linalg.solve(factor, ramp(0.01, 0.05, dim))
    model = toy(
        [50.0] * dim,
        drift=lambda t, x: x * (0.02 + ramp(0.01, 0.05, dim)).to(x),
        diffusion=lambda t, x: x[:, :, None] * factor.to(x),
        driver=lambda t, x, y, z: -0.02 * y - z @ premium.to(z),
        terminal=lambda x: (x[:, 0] - x[:, -1]).relu(),
    )
    return model, 50 * (2 * ndtr(float((factor[0] - factor[-1]).norm()) / 2) - 1)


def entropic_digital(dim):
    """A jump under a quadratic driver: Y_0 = ln E exp(Φ)."""
    weights = ramp(0.1, 1, dim)
    model = toy(
        [0.0] * dim,
        terminal=lambda x: (x @ weights.to(x) > 0.3).to(x),
        driver=lambda t, x, y, z: z.square().sum(1) / 2,
    )
    return model, math.log(1 + (math.e - 1) * ndtr(-0.3 / float(weights.norm())))


def ambiguous_drift(dim):
    """f = |z|/2 adds a drift of ½ along the one direction in which Φ rises."""
    direction = ramp(-1, 2, dim) / ramp(-1, 2, dim).norm()
    model = toy(
        [0.0] * dim,
        terminal=lambda x: torch.special.ndtr(x @ direction.to(x)),
        driver=lambda t, x, y, z: z.norm(dim=1) / 2,
    )
    return model, ndtr(0.5 / math.sqrt(2))


def mean_reverting(dim):
    """Rates of reversion from slow to stiff, and a driver that depends on time."""
    rates = ramp(0.5, 8, dim)
    model = toy(
        [1.0] * dim,
        horizon=2.0,
        drift=lambda t, x: -rates.to(x) * x,
        terminal=lambda x: x.square().sum(1),
        driver=lambda t, x, y, z: -t * y / 2,
    )
    decay = (-4 * rates).exp()
    return model, float((decay + (1 - decay) / (2 * rates)).sum()) / math.e


def call(**methods):
    """Black and Scholes's call at the money, at a rate of 3% and a volatility of 20%."""
    methods = {
        "drift": lambda t, x: 0.03 * x,
        "diffusion": lambda t, x: 0.2 * x,
        "driver": lambda t, x, y, z: -0.03 * y,
        "terminal": lambda x: (x[:, 0] - 100).relu(),
    } | methods
    return toy(100.0, **methods)


def ripples(dim=20, waves=6):
    """A sum of waves in different directions, under a driver that is quadratic in z."""
    index, order = ramp(1, dim, dim), ramp(1, waves, waves)
    speed, size = 0.85 + 0.65 * (3 * index).sin(), 0.8 + 0.4 * (5 * index).cos()
    w = 2.1 * (index[:, None] ** 2 * order + order).cos() / dim**0.5

    def angles(t, x):
        return x @ w.to(x) + order.to(x) + t * order.cos().to(x)

    def driver(t, x, y, z):
        sine, cosine = angles(t, x).sin(), angles(t, x).cos()
        gradient, spread = cosine @ w.T.to(x) / waves, (size[:, None] * w).square().sum(0).to(x)
        generator = (cosine * order.cos().to(x) - sine * spread / 2).mean(1)
        generator = generator - (speed.to(x) * x * gradient).sum(1)
        true = (2 + sine.mean(1)).sin() - (gradient * size.to(x)).square().sum(1) / 2
        return y.sin() - z.square().sum(1) / 2 - true - generator

    model = toy(
        index.sin() / 2, drift=lambda t, x: -speed.to(x) * x, driver=driver,
        diffusion=lambda t, x: size.to(x).expand_as(x),
        terminal=lambda x: 2 + angles(1.0, x).sin().mean(1),
        solution=lambda t, x: 2 + angles(t, x).sin().mean(1),
    )  # fmt: skip
    return model, 2 + float(angles(0.0, model.x0[None]).sin().mean())


def asian():
    """A call on the time average, which is the second state. The value is Linetsky's of 2004."""
    model = toy(
        [2.0, 0.0], drift=lambda t, x: x[:, :1] * x.new_tensor([0.05, 1.0]),
        diffusion=lambda t, x: (x[:, :1] * x.new_tensor([0.5, 0.0]))[:, :, None],
        driver=lambda t, x, y, z: -0.05 * y, terminal=lambda x: (x[:, 1] - 2).relu(),
    )  # fmt: skip
    return model, 0.2464156905


def periodic_reaction(steps=200):
    """f = y − y³ in three dimensions, against Strang splitting on a Fourier grid."""

    def terminal(x):
        return 0.6 * x[:, 0].sin() * x[:, 1].sin() + 0.4 * (x[:, 1] - 2 * x[:, 2]).sin()

    axis, modes, h = ramp(0, 31, 32) * math.pi / 16, np.fft.fftfreq(32, 1 / 32) ** 2, 0.5 / steps
    u = terminal(torch.cartesian_prod(axis, axis, axis)).view(32, 32, 32).numpy()
    heat = np.exp(-h / 2 * (modes[:, None, None] + modes[:, None] + modes))
    for k in range(steps + 1):
        u = u / np.sqrt(u**2 + (1 - u**2) * math.exp(-h if k in (0, steps) else -2 * h))
        u = np.fft.ifftn(heat * np.fft.fftn(u)).real if k < steps else u
    model = toy(
        [math.pi / 4, math.pi / 2, 0], 0.5, terminal=terminal, driver=lambda t, x, y, z: y - y**3
    )
    return model, float(u[4, 8, 0])


def consumption():
    """Utility 2√c from risky wealth. The driver is 1/∂u, so it needs z > 0."""
    model = toy(
        1.0, 2.0, drift=lambda t, x: 0.06 * x, diffusion=lambda t, x: 0.3 * x,
        driver=lambda t, x, y, z: 0.3 * x[:, 0] / z[:, 0] - 0.05 * y,
        terminal=lambda x: 2 * x[:, 0].clamp(min=0).sqrt(),
    )  # fmt: skip
    rate = 0.06 - 0.3**2 / 4 - 0.1
    return model, 2 * math.sqrt(math.exp(2 * rate) + math.expm1(2 * rate) / rate)


def uneven_max_call(dim):
    """`max_call` on correlated assets of their own kinds, with no exact step. No value is known."""
    root = correlated(dim, 0.12, 0.4)

    def payoff(x):
        return (x.amax(1) - 100).relu()

    model = toy(
        97 + 12 * ramp(1, dim, dim).sin(), 3.0, ReflectedFBSDE, {"exercise": ramp(1, 9, 9) / 3},
        drift=lambda t, x: -0.05 * x, diffusion=lambda t, x: x[:, :, None] * root.to(x),
        driver=lambda t, x, y, z: -0.05 * y, terminal=payoff, obstacle=lambda t, x: payoff(x),
    )  # fmt: skip
    return model, math.nan


def put(exercise=None, x0=100.0, **methods):
    methods = {
        "drift": lambda t, x: 0.05 * x,
        "diffusion": lambda t, x: 0.2 * x,
        "driver": lambda t, x, y, z: -0.05 * y,
        "terminal": lambda x: (100 - x[:, 0]).relu(),
        "obstacle": lambda t, x: (100 - x[:, 0]).relu(),
    } | methods
    return toy(x0, 1.0, ReflectedFBSDE, {"exercise": exercise}, **methods)


def bermudan_put(times=(0.1, 0.35, 0.8), **methods):
    def payoff(x):
        return (100 - 100 * np.exp(x)).clip(min=0)

    def rule(t, x, value):
        return value.clip(min=payoff(x))

    return put(times, **methods), on_a_grid([*times, 1.0], 0.03, 0.2, 0.05, payoff, rule)


def discounted_put():
    """The American put with its discounting moved into the obstacle."""
    model = put(
        driver=lambda t, x, y, z: 0 * y,
        terminal=lambda x: math.exp(-0.05) * (100 - x[:, 0]).relu(),
        obstacle=lambda t, x: (-0.05 * t).exp() * (100 - x[:, 0]).relu(),
    )
    return model, 6.09037


def two_rates_put():
    """The hedge of a put is short and only ever lends, so the borrowing rate is idle."""

    def driver(t, x, y, z):
        stock = z[:, 0] / 0.2
        return -0.05 * y - 0.03 * stock + 0.04 * (stock - y).relu()

    return put(drift=lambda t, x: 0.08 * x, driver=driver), 6.09037


def geometric_put(dim, times=(0.2, 0.3, 0.55, 0.9)):
    """On a weighted geometric mean of correlated assets, which is itself lognormal."""
    root, weights = correlated(dim), ramp(1, 3, dim) / ramp(1, 3, dim).sum()
    x0 = ramp(40, 160, dim)

    def payoff(x):
        return (1.02 - ((x / x0.to(x)).clamp(min=1e-6).log() @ weights.to(x)).exp()).relu()

    model = put(
        times, x0, diffusion=lambda t, x: x[:, :, None] * root.to(x), terminal=payoff,
        obstacle=lambda t, x: payoff(x),
    )  # fmt: skip
    drift, sigma = (
        float(weights @ (0.05 - root.square().sum(1) / 2)),
        float((weights @ root).norm()),
    )

    def plain(x):
        return (1.02 - np.exp(x)).clip(min=0)

    return model, on_a_grid(
        [*times, 1.0], drift, sigma, 0.05, plain, lambda t, x, v: v.clip(min=plain(x))
    )


def reverting_option(dim=1, times=(0.25, 0.5, 0.75)):
    """On an Ornstein–Uhlenbeck process, which is a Brownian motion on another clock."""
    direction = ramp(1, 2, dim) / ramp(1, 2, dim).norm()

    def payoff(x):
        return (x @ direction.to(x) - 0.1).relu()

    model = toy(
        [0.0] * dim, 1.0, ReflectedFBSDE, {"exercise": times}, drift=lambda t, x: -x,
        terminal=payoff, obstacle=lambda t, x: payoff(x),
    )  # fmt: skip
    clock = [math.expm1(2 * t) / 2 for t in (*times, 1.0)]

    def rule(s, x, value):
        return value.clip(min=x / math.sqrt(1 + 2 * s) - 0.1)

    return model, on_a_grid(clock, 0.0, 1.0, 0.0, np.zeros_like, rule)


def stopped(x0, horizon=1.0, monitoring=None, **methods):
    return toy(x0, horizon, StoppedFBSDE, {"monitoring": monitoring}, **methods)


def box(dim, horizon=0.3):
    """The chance of staying in (−1, 1) in every coordinate: a corridor, or a box with corners."""
    x0 = ramp(0.2, -0.3, dim)
    model = stopped(x0, horizon, terminal=lambda x: 1.0, distance=lambda t, x: 1 - x.abs().amax(1))
    odd = np.arange(1, 99, 2)[:, None] * math.pi / 2
    modes = 2 / odd * np.sin(odd * (x0.numpy() + 1)) * np.exp(-(odd**2) * horizon / 2)
    return model, float(modes.sum(0).prod())


def moving_wall(dim=1):
    """The chance of touching a wall that closes in, with the distance on a scale of its own."""
    normal = ramp(1, 2, dim) / ramp(1, 2, dim).norm()
    model = stopped(
        [0.0] * dim, terminal=lambda x: 0.0, boundary=lambda t, x: 1.0,
        distance=lambda t, x: 300 * (1 - 0.5 * t - x @ normal.to(x)),
    )  # fmt: skip
    return model, ndtr(-0.5) + math.e * ndtr(-1.5)


def harmonic(dim):
    """u = 2 + sin(x_1) e^(t/2) + x_d is a martingale, whatever the domain and its dates."""

    def u(t, x):
        return 2 + x[:, 0].sin() * math.e ** (t / 2) + x[:, -1]

    model = stopped(
        [0.3] * dim, 0.5, terminal=lambda x: u(0.5, x), boundary=u,
        distance=lambda t, x: 0.6 * dim - x.square() @ ramp(0.5, 1.5, dim).to(x),
    )  # fmt: skip
    return model, 2.3 + math.sin(0.3)


def monitored_call(times=(0.2, 0.25, 0.5, 0.9, 1.0), rebate=1.5):
    """Knocked out at 120 on given dates, of which T is one."""
    model = stopped(
        100.0, 1.0, times, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x,
        driver=lambda t, x, y, z: -0.05 * y, terminal=lambda x: (x[:, 0] - 95).relu(),
        distance=lambda t, x: 120 - x[:, 0], boundary=lambda t, x: rebate,
    )  # fmt: skip

    def rule(t, x, value):
        inside = ((math.log(1.2) - x) / (x[1] - x[0]) + 0.5).clip(0, 1)
        return inside * value + (1 - inside) * rebate

    return model, on_a_grid(
        times, 0.03, 0.2, 0.05, lambda x: (100 * np.exp(x) - 95).clip(min=0), rule
    )


def linear_feedback(sign=-1.0, horizon=1.0, end=2.0):
    """dX = ±Y dt + dW and f = x, so that u = a(t) x with a′ ± a² + 1 = 0."""
    model = toy(
        1.0, horizon, CoupledFBSDE, drift=lambda t, x, y, z: sign * y[:, None],
        driver=lambda t, x, y, z: x[:, 0], terminal=lambda x: end * x[:, 0],
    )  # fmt: skip
    if sign > 0:
        return model, math.tan(horizon + math.atan(end))
    return model, (end + math.tanh(horizon)) / (1 + end * math.tanh(horizon))


def controlled(dim):
    """The control −z of a Riccati problem is put into the drift, and its cost into f."""
    a, x0 = ramp(0.5, 2, dim), ramp(-1, 1.5, dim)
    model = toy(
        x0, 1.0, CoupledFBSDE, drift=lambda t, x, y, z: -z, terminal=lambda x: x.square() @ a.to(x),
        driver=lambda t, x, y, z: z.square().sum(1) / 2,
    )  # fmt: skip
    return model, float(((1 + 2 * a).log() / 2 + a * x0**2 / (1 + 2 * a)).sum())


def state_dependent_noise(dim):
    """u = 2 + sin(w·x + t), with y in σ and z in b."""
    w = ramp(-0.5, 1, dim) / dim**0.5 + 0.3

    def driver(t, x, y, z):
        angle = x @ w.to(x) + t
        sigma = 0.3 * (2 + angle.sin())
        return (
            sigma**2 / 2 * float(w @ w) * angle.sin()
            - angle.cos()
            - z.square().sum(1) / (2 * sigma)
        )

    model = toy(
        [0.1] * dim, 1.0, CoupledFBSDE, drift=lambda t, x, y, z: z / 2, driver=driver,
        diffusion=lambda t, x, y: 0.3 * y[:, None].expand_as(x),
        terminal=lambda x: 2 + (x @ w.to(x) + 1).sin(),
    )  # fmt: skip
    return model, 2 + math.sin(0.1 * float(w.sum()))
