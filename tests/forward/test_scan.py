"""The scan in time, on equations made to hide from it."""

import math

import pytest
import torch
from helpers import assert_honest
from problems import black_scholes, call, toy

from bsde_torch import CoupledFBSDE, estimate
from bsde_torch.adapter.many_times import ManyTimes
from bsde_torch.checks.probe import prepare


def window(t):
    return 100.0 * ((t > 0.30) & (t < 0.31))


def two_curves():
    model = call(
        diffusion=lambda t, x: x * (0.2 + 0.05 * t), driver=lambda t, x, y, z: -(0.03 + t / 100) * y
    )
    return model, black_scholes(100, 100, 0.03, (0.25**3 - 0.2**3) / 0.15) * math.exp(-0.005)


def on_a_line(income, dim=1):
    """X = t + 0.02 W, so that no two times share their states."""
    return toy(
        [0.0] * dim,
        drift=lambda t, x: 1.0,
        diffusion=lambda t, x: 0.02,
        driver=lambda t, x, y, z: window(t) * income(x[:, 0]),
        terminal=lambda x: x[:, 0],
    )


def early_income():
    return on_a_line(lambda x: (0.5 - x).relu()), 1.195


def control_window():
    def drift(t, x, y, z):
        return window(t) * z

    return toy(1.0, kind=CoupledFBSDE, drift=drift, terminal=lambda x: x[:, 0]), 2.0


@pytest.mark.parametrize("make", [two_curves, early_income, control_window])
def test_the_value(make):
    model, truth = make()
    assert_honest(estimate(model, 3e-3), truth, 3e-3)


@pytest.mark.parametrize("dim", [1, 100])
def test_a_pulse_on_the_states_of_its_own_time_alone(dim):
    model = on_a_line(lambda x: (0.04 - (x - 0.305).abs()).relu(), dim)
    assert prepare(model).traits.timeline.breaks == pytest.approx((0.30, 0.31), abs=1e-6)


@pytest.mark.parametrize(
    "size",
    [
        lambda t: 1 + (t > 0.7),
        lambda t: 2 if t > 0.7 else 1,
        lambda t: torch.tensor([1.0, 2.0])[(t > 0.7).long()],
        # A vector of times would broadcast here, and give each the value of the latest.
        lambda t: 1 + (t.max() > 0.7),
    ],
)
def test_a_method_only_ever_sees_one_time(size):
    shapes = set()

    def diffusion(t, x):
        shapes.add(t.shape)
        return size(t) * torch.ones_like(x)

    timeline = prepare(toy(diffusion=diffusion)).traits.timeline
    assert timeline.breaks == pytest.approx((0.7,), abs=1e-6) and shapes == {()}


@pytest.mark.parametrize(
    ("size", "most_calls"),
    [
        (lambda t: (1.0, 2.0, 3.0, 4.0)[sum(bool(t > knot) for knot in (0.25, 0.5, 0.75))], 10),
        (lambda t: (1.0, 2.0, 3.0, 4.0)[int(4 * t)], 10),
        (lambda t: 1.0 + math.floor(4 * float(t)), 1100),
    ],
)
def test_a_table_in_python_is_read_with_a_call_for_each_entry(size, most_calls):
    calls, times = [], (torch.arange(1000.0) + 0.5) / 1000

    def method(t, x):
        calls.append(t)
        return size(t) * x

    values = ManyTimes()(method, times, torch.ones(1000, 1))
    assert torch.equal(values[:, 0], 1 + (4 * times).floor()) and len(calls) <= most_calls
