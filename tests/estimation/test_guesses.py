"""Equations that are made to fool each guess about a model's structure."""

import math

import pytest
import torch
from helpers import assert_honest
from problems import black_scholes, call, toy

from bsde_torch import ModelWarning, ReflectedFBSDE, StoppedFBSDE, estimate
from bsde_torch.checks.probe import prepare
from bsde_torch.estimation.assumptions import Assumption
from bsde_torch.estimation.search import Search
from bsde_torch.events import Exercise, Payment
from bsde_torch.forward import Milstein

slow = pytest.mark.slow


def searched(model, rtol=1e-3, **traits):
    """With traits that the probe might have got wrong."""
    equation = prepare(model)
    equation = equation.with_traits(type(equation.traits)(**vars(equation.traits) | traits))
    search = Search(equation, None, None, rtol, 0.0, 600.0, 0)
    return search.run(), search.refuted


def late_payout():
    return toy(
        100.0,
        kind=ReflectedFBSDE,
        given={"exercise": [0.5]},
        drift=lambda t, x: torch.where(t > 0.9, -200.0, 0.0) + 0 * x,
        diffusion=lambda t, x: 0.05 * x,
        terminal=lambda x: x[:, 0],
        obstacle=lambda t, x: 0.0,
    )


def test_lognormal_only_for_most_of_the_time():
    assert_honest(estimate(late_payout()), 80.0)
    found, refuted = searched(late_payout(), proportional=True)
    assert_honest(found, 80.0)
    assert Assumption.PROPORTIONAL in refuted


def test_b_and_sigma_that_are_taken_for_constants():
    events = [Payment(lambda t, x: x[:, 0], [0.5])]
    model = toy(1.0, given={"events": events}, drift=lambda t, x: -x, terminal=lambda x: x[:, 0])
    found, _ = searched(model, constant=True)
    assert_honest(found, math.exp(-0.5) + math.exp(-1))
    assert len(found.steps) > 1


def test_waiting_that_is_worth_less_than_nothing():
    model = toy(
        given={"events": [Payment(lambda t, x: 1.0, [0.1]), Exercise(lambda t, x: 0.0, [0.25])]},
        driver=lambda t, x, y, z: torch.where((t > 0.56) & (t < 0.58), -10.0, 0.0) + 0 * y,
        terminal=lambda x: 0.0,
    )
    assert_honest(estimate(model), 1.0)
    found, refuted = searched(model, nonnegative=True)
    assert_honest(found, 1.0)
    assert Assumption.NONNEGATIVE in refuted


def test_a_driver_that_only_discounts_near_the_start():
    # Y_0 = 1 + E ∫ 1000 (W − 2.5)⁺ dt, of which a few hundred paths see nothing.
    times = (torch.arange(4000, dtype=torch.float64) + 0.5) / 4000
    beyond = 2.5 / times.sqrt()
    density = (-(beyond**2) / 2).exp() / math.sqrt(2 * math.pi)
    truth = 1 + 1000 * float((times.sqrt() * density - 2.5 * torch.special.ndtr(-beyond)).mean())
    model = toy(
        given={"events": [Exercise(lambda t, x: 0.0, [0.5])]},
        driver=lambda t, x, y, z: 1000 * (x[:, 0] - 2.5).relu(),
        terminal=lambda x: 1.0,
    )
    assert_honest(estimate(model, 2e-2), truth, 2e-2)


@slow
def test_a_driver_that_bends_only_in_the_tail():
    """Y is at least 0, so where the call pays the driver is a growth at the rate 1."""

    def driver(t, x, y, z):
        return -0.03 * y + y.abs() * (x[:, 0] / 200 - 1).clamp(0, 0.01) * 100

    def far_call(driver):
        return call(driver=driver, terminal=lambda x: (x[:, 0] - 245).relu())

    plain = black_scholes(100, 245, 0.03, 0.04)
    linear = estimate(far_call(lambda t, x, y, z: driver(t, x, 1 + 0 * y, z) * y), 2e-2)
    assert linear.converged and linear.y0 > 1.15 * plain

    def first_look(found):
        if math.isfinite(found.half_width):
            raise InterruptedError(found)

    with pytest.raises(InterruptedError) as stop:
        estimate(far_call(driver), 2e-2, progress=first_look)
    bent = stop.value.args[0]  # wide beside so small a value, but it does not take f for affine
    assert bent.low <= linear.y0 <= bent.high and bent.half_width < 0.1


@slow
def test_levels_that_all_round_the_exit_alike():
    model = toy(
        kind=StoppedFBSDE,
        drift=lambda t, x: 1.0,
        diffusion=lambda t, x: 1e-3,
        driver=lambda t, x, y, z: 1.0,
        terminal=lambda x: 0.0,
        distance=lambda t, x: 0.3 - x[:, 0],
    )
    found = estimate(model, 0.3)
    assert found.converged and found.low <= 0.3 <= found.high < 0.45


def test_a_start_deep_in_the_exercise_region_is_worth_the_payoff():
    model = call(
        given={"events": [Exercise(lambda t, x: (200 - x[:, 0]).relu())]},
        terminal=lambda x: (200 - x[:, 0]).relu(),
    )
    found = estimate(model)
    assert (found.y0, found.half_width, found.converged) == (100, 0, True)


@slow
def test_a_given_step_is_not_replaced_without_a_word():
    model = toy(driver=lambda t, x, y, z: 3 * z[:, 0], terminal=lambda x: x[:, 0] ** 2)
    with pytest.warns(ModelWarning, match="Euler steps and not Milstein"):
        assert_honest(estimate(model, 1e-2, forward=Milstein()), 10.0, 1e-2)
