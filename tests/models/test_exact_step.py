"""An `exact_step` that departs from b and σ is refused, or followed at the user's word."""

import math

import pytest
import torch
from helpers import assert_honest
from problems import black_scholes, call, correlated, toy

from bsde_torch import InputError, ReflectedFBSDE, estimate, solve
from bsde_torch.checks.probe import prepare
from bsde_torch.forward import Euler, Exact
from bsde_torch.regressors import Grid, Polynomial


def assets(dim, drift):
    loadings = correlated(dim)
    variances = loadings.square().sum(1)
    return toy(
        [100.0] * dim,
        drift=drift,
        diffusion=lambda t, x: x[:, :, None] * loadings,
        exact_step=lambda t, x, h, dw: x * (dw @ loadings.T - variances * h / 2).exp(),
    )


def yield_on_the_last(t, x):
    return -0.002 * x * (torch.arange(x.shape[1]) == x.shape[1] - 1)


@pytest.mark.parametrize(
    ("dim", "drift"),
    [
        (3, yield_on_the_last),
        (40, yield_on_the_last),
        (3, lambda t, x: -0.04 * x * (x > 125)),
        (3, lambda t, x: -0.04 * x * (t < 0.1)),
        (3, lambda t, x: x * (-(((t - 0.6) / 0.003) ** 2)).exp()),
    ],
)
def test_a_step_that_ignores_a_part_of_the_drift_is_refused(dim, drift):
    with pytest.raises(InputError, match=r"exact_step disagrees with its drift.*exact_step = None"):
        solve(assets(dim, drift), 1, forward=Exact())


@pytest.mark.parametrize("dim", [3, 40])
def test_a_right_step_of_correlated_assets_is_taken(dim):
    assert not prepare(assets(dim, lambda t, x: 0.0)).traits.step_extras.description


def merton(intensity):
    def exact_step(t, x, h, dw):
        jumps = torch.special.ndtr(dw[:, 1:2] / h**0.5) < intensity * h
        return x * (0.01 * h + 0.2 * dw[:, :1] + jumps * (0.1 * dw[:, 2:] / h**0.5 - 0.2)).exp()

    model = call(exact_step=exact_step)
    model.extra_noise = 2
    return model


@pytest.mark.parametrize("intensity", [0.5, 1e-3])
def test_jumps_inside_the_step_are_refused(intensity):
    for run in (solve, estimate):
        with pytest.raises(InputError, match=r"exact_step draws jumps.*JumpFBSDE"):
            run(merton(intensity))


def test_jumps_inside_the_step_are_followed_on_request():
    # Two steps, each with a jump one time in four.
    spots = [100 * math.exp(-0.195 * n) for n in range(3)]
    prices = [black_scholes(s, 100, 0.03, 0.04 + 0.01 * n) for n, s in enumerate(spots)]
    truth = (9 * prices[0] + 6 * prices[1] + prices[2]) / 16 * math.exp(0.03) * 0.985**2
    found = solve(merton(0.5), 2, forward=Exact(), targets="antithetic", regressor=Polynomial(6))
    assert found.y0 == pytest.approx(truth, rel=0.05) and truth < 0.8 * prices[0]


def dividend(paid, when=0.31, **keys):
    """X = 100 + W, less 5 in the step for which `paid` holds."""
    keys |= {"exact_step": lambda t, x, h, dw: x + dw - 5.0 * paid(t, when, t + h)}
    return toy(100.0, terminal=lambda x: x[:, 0], **keys)


def after_the_date(start, when, end):
    return (start <= when) & (when < end)


def before_the_date(start, when, end):
    return bool(start < when <= end)


@pytest.mark.parametrize("when", [0.3, 0.31, 1.0])
def test_a_dividend_inside_the_step_is_never_ignored(when):
    model = dividend(lambda start, when, end: (start < when) & (when <= end), when)
    for run in (solve, estimate, lambda model: estimate(model, forward=Euler())):
        with pytest.raises(InputError, match=rf"exact_step moves X at t = {when:g},.*Reset"):
            run(model)
    followed = solve(model, 10, forward=Exact(), regressor=Grid(16))
    assert followed.y0 == pytest.approx(95, abs=1e-3)


@pytest.mark.slow
def test_estimate_follows_a_dividend_on_request():
    assert_honest(estimate(dividend(after_the_date), forward=Exact()), 95.0, slack=1e-6)


@pytest.mark.parametrize(("paid", "truth"), [(after_the_date, 100), (before_the_date, 95)])
def test_a_dividend_on_an_exercise_date_is_paid_once_and_on_its_own_side(paid, truth):
    terms = {"kind": ReflectedFBSDE, "given": {"exercise": [0.31]}}
    model = dividend(paid, obstacle=lambda t, x: x[:, 0], **terms)
    solution = solve(model, 3, forward=Exact(), regressor=Polynomial(1), paths=256)
    assert solution.y0 == pytest.approx(truth, abs=0.05)
    assert float(solution.y(0.5, [[95.0]])) == pytest.approx(95, abs=0.05)
