"""Equations in a domain, outside the catalogue. Each function gives a model and its Y_0."""

import math

import numpy as np
import torch
from problems import black_scholes, stopped, toy
from scipy.integrate import quad
from scipy.special import ndtr

from bsde_torch import ReflectedFBSDE, StoppedFBSDE, models

RATE, VOL = 0.05, 0.2
LOG_DRIFT = RATE - VOL**2 / 2
STOCK = {
    "drift": lambda t, x: RATE * x,
    "diffusion": lambda t, x: VOL * x,
    "driver": lambda t, x, y, z: -RATE * y,
}


def if_untouched(payoff, edge):
    """The value of payoff(log S_1/S_0), paid if that logarithm has not reached `edge`."""

    def integrand(w):
        density = math.exp(-((w - LOG_DRIFT) ** 2) / (2 * VOL**2)) / (VOL * math.sqrt(2 * math.pi))
        return payoff(w) * density * -math.expm1(-2 * edge * (edge - w) / VOL**2)

    ends = (edge, 10 * VOL) if edge < 0 else (-10 * VOL, edge)
    return math.exp(-RATE) * quad(integrand, *ends, points=[0.0])[0]


def second_asset(rho=0.5):
    """A call on one asset, knocked out when another falls by a tenth."""
    root = VOL * torch.tensor([[1, 0], [rho, math.sqrt(1 - rho**2)]], dtype=torch.float64)
    methods = STOCK | {"diffusion": lambda t, x: x[:, :, None] * root.to(x)}
    model = stopped(
        [100.0, 100.0],
        terminal=lambda x: (x[:, 0] - 100).relu(),
        distance=lambda t, x: x[:, 1] - 90,
        **methods,
    )

    def call_given(w):
        variance = VOL**2 * (1 - rho**2)
        forward = 100 * math.exp(LOG_DRIFT + rho * (w - LOG_DRIFT) + variance / 2)
        return black_scholes(forward, 100, 0.0, variance)

    return model, if_untouched(call_given, math.log(0.9))


def capped_call(cap=20.0):
    """An American call with a cap on its payoff. It is exercised when it reaches the cap."""
    model = toy(
        100.0,
        kind=ReflectedFBSDE,
        terminal=lambda x: (x[:, 0] - 100).clamp(0, cap),
        obstacle=lambda t, x: (x[:, 0] - 100).clamp(0, cap),
        **STOCK,
    )
    edge = math.log1p(cap / 100)

    def discounted_hit(t):
        density = edge / (VOL * math.sqrt(2 * math.pi * t**3))
        return density * math.exp(-((edge - LOG_DRIFT * t) ** 2) / (2 * VOL**2 * t) - RATE * t)

    at_horizon = if_untouched(lambda w: 100 * max(math.expm1(w), 0), edge)
    return model, cap * quad(discounted_hit, 0, 1)[0] + at_horizon


def corner(dim):
    """The chance that Brownian motions from 1 all stay positive."""
    model = stopped([1.0] * dim, terminal=lambda x: 1.0, distance=lambda t, x: x.amin(1))
    return model, float(2 * ndtr(1) - 1) ** dim


class HestonKnockOut(models.Heston, StoppedFBSDE):
    def distance(self, t, x):
        return 135 - x[:, 0]


def heston_knock_out():
    """An up-and-out call whose variance often touches zero, from QuantLib's test suite.

    The value is that of its finite-difference engine on fine grids, to ± 0.001.
    """
    return HestonKnockOut(100.0, 0.04, 2.5, 0.04, 0.66, -0.8, 0.05, 100.0), 9.158


class HestonPut(models.Heston, ReflectedFBSDE):
    def terminal(self, x):
        return (self.strike - x[:, 0]).relu()

    def obstacle(self, t, x):
        return self.terminal(x)


def heston_put():
    """Ikonen and Toivanen's American put, as tabulated in QuantLib's test suite."""
    return HestonPut(10.0, 0.0625, 5.0, 0.16, 0.9, 0.1, 0.1, 10.0, 0.25), 0.520038


def cir_bond(vol=0.5, horizon=5.0, speed=0.1, level=0.1, start=0.05):
    """A bond under a short rate that is often zero, by Cox, Ingersoll and Ross's formula."""
    model = toy(
        start,
        horizon,
        drift=lambda t, x: speed * (level - x),
        diffusion=lambda t, x: vol * x.clamp(min=0).sqrt(),
        driver=lambda t, x, y, z: -x[:, 0] * y,
        terminal=lambda x: 1.0,
    )
    root = math.sqrt(speed**2 + 2 * vol**2)
    grown = math.expm1(root * horizon)
    scale = 2 * root + (speed + root) * grown
    base = 2 * root * math.exp((speed + root) * horizon / 2) / scale
    return model, base ** (2 * speed * level / vol**2) * math.exp(-2 * start * grown / scale)


def elliptic_ball(dim=50):
    """Nüsken and Richter's stationary problem in the unit ball, whose u is exp |x|²."""

    def driver(t, x, y, z):
        square = x.square().sum(1)
        return -2 * y * (2 * square + dim) + ((2 * square.clamp(max=2)).exp() - y**2).sin()

    model = stopped(
        [0.0] * dim,
        4 / dim,
        diffusion=lambda t, x: 2**0.5,
        driver=driver,
        terminal=lambda x: math.e,
        boundary=lambda t, x: math.e,
        distance=lambda t, x: 1 - x.square().sum(1),
    )
    return model, 1.0


def shock(at=0.25, viscosity=0.01 / math.pi):
    """Burgers' equation from −sin πx on (−1, 1), by the Cole–Hopf integral."""
    sigma = math.sqrt(2 * viscosity)
    model = stopped(
        at,
        diffusion=lambda t, x: sigma,
        driver=lambda t, x, y, z: -y * z[:, 0] / sigma,
        terminal=lambda x: -(math.pi * x[:, 0]).sin(),
        distance=lambda t, x: 1 - x[:, 0].abs(),
    )
    start = np.linspace(at - 3, at + 3, 60001)
    action = np.cos(math.pi * start) / (2 * math.pi) + (at - start) ** 2 / 4
    weights = np.exp((action.min() - action) / viscosity)
    return model, float(np.average(-np.sin(math.pi * start), weights=weights))
