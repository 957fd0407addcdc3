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
from bsde_torch.checks.probe import prepare
from bsde_torch.correction.at_x0 import Correction
from bsde_torch.correction.linearised import Unfitted
from bsde_torch.estimation.modes import distinct
from bsde_torch.estimation.routes import Request, route_for

slow = pytest.mark.slow


def volatility_step():
    model = call(diffusion=lambda t, x: (0.2 if t < 0.95 else 0.4) * x)
    return model, black_scholes(100, 100, 0.03, 0.04 * 0.95 + 0.16 * 0.05)


def curve(knots=40, strike=100):
    times, vols = np.linspace(0, 1, knots + 1) ** 1.3, 0.2 + 0.1 * np.sin(np.arange(knots) ** 2)
    table, edges = torch.tensor(vols), torch.tensor(times[1:-1])
    model = call(
        diffusion=lambda t, x: table[torch.searchsorted(edges, t.double())].to(x) * x,
        terminal=lambda x: (x[:, 0] - strike).relu(),
    )
    return model, black_scholes(100, strike, 0.03, np.diff(times) @ vols**2)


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


def beyond_four_euler_steps():
    model = call(diffusion=lambda t, x: 0.5 * x, terminal=lambda x: (x[:, 0] - 3500).relu())
    return model, black_scholes(100, 3500, 0.03, 0.25)


def high_volatility():
    return call(diffusion=lambda t, x: 3 * x), black_scholes(100, 100, 0.03, 9.0)


def two_sides_of_a_sum():
    model = toy([0.0] * 10, terminal=lambda x: (x.sum(1).abs() > 5.5 * 10**0.5).to(x))
    return model, 2 * ndtr(-5.5)


def far_corner():
    return toy([0.0] * 4, terminal=lambda x: (x.amin(1) > 2.5).to(x)), ndtr(-2.5) ** 4


@pytest.mark.parametrize(
    "make",
    [
        *(heavy_tail, far_strike, beyond_four_euler_steps, high_volatility),
        *(pytest.param(f, marks=slow) for f in (two_far_regions, two_sides_of_a_sum, far_corner)),
    ],
)
def test_rare_events(make):
    model, truth = make()
    assert_honest(estimate(model, 1e-2), truth, 1e-2)


@slow
def test_a_far_strike_under_a_term_structure():
    model, truth = curve(strike=300)
    assert_honest(estimate(model, 1e-2), truth, 1e-2)


def test_the_peaks_of_a_digital_are_found_in_any_direction():
    normal = torch.linspace(-1, 2, 40, dtype=torch.float64).reshape(4, 10)
    normal /= normal.norm()

    def size(noise):
        return ((noise * normal).sum((1, 2)).abs() > 5).to(noise)

    stray = 0.5 * torch.randn(64, 4, 10, generator=torch.Generator().manual_seed(0)).double()
    stray -= normal * (stray * normal).sum((1, 2), keepdim=True)
    points = stray + 5.1 * normal * torch.tensor([1.0, -1.0]).repeat(32)[:, None, None]
    peaks, heights = distinct(points, size, has_edges=True)
    assert sorted((peaks * normal).sum((1, 2)).tolist()) == pytest.approx([-5, 5], abs=0.01)
    assert heights.tolist() == pytest.approx([-12.5, -12.5], abs=0.05)


def test_paths_of_the_coarsest_level_alone_cut_the_noise_of_all():
    model = toy(drift=lambda t, x: -x, terminal=lambda x: x[:, 0] ** 2)
    request = Request(prepare(model), ridges=False)
    method = route_for(request).method(request)
    levels, finest = [Unfitted(method, steps) for steps in (4, 8, 16, 32)], (0, 0, 0, 1)
    correction = Correction(levels, 0)
    correction.draw(2048)
    before = correction.y0(finest)[1]
    correction.lean_on_coarsest_if_it_pays(np.array(finest))
    correction.draw(2048)
    value, error = correction.y0(finest)
    assert error < 0.3 * before
    assert abs(value - sum((31 / 32) ** (2 * k) for k in range(32)) / 32) < 3 * error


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
    found = estimate(model, 1e-7, max_seconds=1)
    assert not found.converged and "driver is discontinuous in x" in found.reason


@slow
def test_a_path_frozen_at_a_barrier():
    model = call(drift=lambda t, x: 0.03 * x * (x > 90), diffusion=lambda t, x: 0.2 * x * (x > 90))
    assert_honest(estimate(model, 2e-2), 7.74022, 2e-2)
