"""Valid equations on which even dates, plain paths or the expansion in 1/N would mislead."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_honest
from problems import black_scholes, call, toy
from scipy.integrate import quad
from scipy.special import ndtr

from bsde_torch import estimate

slow = pytest.mark.slow


def volatility_step():
    model = call(diffusion=lambda t, x: (0.2 if t < 0.95 else 0.4) * x)
    return model, black_scholes(100, 100, 0.03, 0.04 * 0.95 + 0.16 * 0.05)


def curve(knots=40):
    times, vols = np.linspace(0, 1, knots + 1) ** 1.3, 0.2 + 0.1 * np.sin(np.arange(knots) ** 2)
    table, edges = torch.tensor(vols), torch.tensor(times[1:-1])
    model = call(diffusion=lambda t, x: table[torch.searchsorted(edges, t.double())].to(x) * x)
    return model, black_scholes(100, 100, 0.03, np.diff(times) @ vols**2)


def narrow_pulse():
    def driver(t, x, y, z):
        return torch.where((t > 0.3141) & (t < 0.3146), 4000.0, 0.0) + 0 * y

    return toy([0.0] * 4, driver=driver, terminal=lambda x: x.square().sum(1)), 6.0


def daily_cycle():
    def driver(t, x, y, z):
        return x[:, 0] * (1 + torch.cos(2 * math.pi * t) / 2)

    return toy(1.0, 128.0, diffusion=lambda t, x: 0.01, driver=driver, terminal=lambda x: 0.0), 128


@pytest.mark.parametrize(
    "make", [volatility_step, narrow_pulse, daily_cycle, pytest.param(curve, marks=slow)]
)
def test_features_in_time(make):
    model, truth = make()
    assert_honest(estimate(model), truth)


def heavy_tail():
    return toy([0.0] * 5, terminal=lambda x: (4 * x[:, 0]).exp()), math.exp(8)


def two_far_regions():
    model = toy([0.0] * 2, terminal=lambda x: (x[:, 0] > 5).to(x) + 3 * (x[:, 1] < -5.2).to(x))
    return model, ndtr(-5) + 3 * ndtr(-5.2)


def far_strike():
    return call(terminal=lambda x: (x[:, 0] - 245).relu()), black_scholes(100, 245, 0.03, 0.04)


@pytest.mark.parametrize(
    "make", [heavy_tail, *(pytest.param(f, marks=slow) for f in (two_far_regions, far_strike))]
)
def test_rare_events(make):
    model, truth = make()
    assert_honest(estimate(model, 1e-2), truth, 1e-2)


def test_a_constant_converges_at_once():
    found = estimate(toy([0.0] * 5, terminal=lambda x: 2 + (x[:, 0] - 30).relu()))
    assert_honest(found, 2.0, slack=1e-6)
    assert found.paths <= 4096


def corridor():
    model = toy(
        driver=lambda t, x, y, z: ((x[:, 0] > -0.2) & (x[:, 0] < 0.5)).to(x), terminal=lambda x: 0.0
    )
    return model, quad(lambda t: ndtr(0.5 / t**0.5) - ndtr(-0.2 / t**0.5), 0, 1)[0]


def test_a_driver_that_jumps_in_x():
    model, truth = corridor()
    assert_honest(estimate(model, 3e-2), truth, 3e-2)
    found = estimate(model, 1e-7, max_seconds=4)
    assert not found.converged and "driver has a jump in x" in found.reason
    assert abs(found.y0 - truth) <= 2 * found.half_width or not found.steps


@slow
def test_a_path_frozen_at_a_barrier():
    model = call(drift=lambda t, x: 0.03 * x * (x > 90), diffusion=lambda t, x: 0.2 * x * (x > 90))
    assert_honest(estimate(model, 2e-2), 7.74022, 2e-2)
