import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import toy

from bsde_torch import InputError, models
from bsde_torch.analysis.brownian import BrownianPath, depth_for
from bsde_torch.checks.probe import prepare
from bsde_torch.forward import Euler, Exact, Milstein, states
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid

LIKE = torch.zeros(1, dtype=torch.float64)


def increments(steps, paths=8):
    path = BrownianPath(LIKE, paths, 1, 2.0, "test")
    times = [(k + 1) / steps for k in range(steps)]
    return torch.cat(list(path.increments(times, depth_for(steps))), 1)


@given(st.integers(1, 40), st.sampled_from([1, 2, 4]))
def test_levels_share_the_path(steps, coarse):
    summed = increments(steps * coarse).view(8, coarse, -1).sum(2)
    torch.testing.assert_close(summed, increments(coarse))


@pytest.mark.parametrize("steps", [4, 7])
def test_increments_are_independent_with_variance_h(steps):
    covariance = increments(steps, 40_000).T.cov() * steps / 2
    assert (covariance - torch.eye(steps)).abs().max() < 4 * math.sqrt(2 / 40_000)


def test_milstein_on_a_full_matrix_equals_its_formula():
    factor = torch.tensor([[0.3, 0.1, 0.0], [0.2, -0.2, 0.4]], dtype=torch.float64)
    equation = prepare(toy([1.0, 2.0], diffusion=lambda t, x: x[:, :, None] * factor))
    Milstein().check(equation)
    x, dw = equation.starts(1), factor.new_tensor([[0.1, -0.3, 0.2]])
    shock = dw @ factor.T
    expected = x * (1 + shock + (shock**2 - 0.1 * factor.square().sum(1)) / 2)
    torch.testing.assert_close(Milstein()(equation, 0.0, x, 0.1)(dw), expected)


def test_steps_that_do_not_exist_are_refused():
    crossed = toy([0.0, 0.0], diffusion=lambda t, x: 2 + x.flip(1).sin())
    for model in (models.Torus(), crossed):
        with pytest.raises(InputError, match="commuting"):
            Milstein().check(prepare(model))
    with pytest.raises(InputError, match="exact_step"):
        Exact().check(prepare(models.Torus()))


def test_exact_ou_step_has_the_right_covariances():
    equation, h = prepare(models.OU(x0=0.0, s=1.0)), 0.5
    loadings = equation.exact_step(0.0, equation.starts(2), h, torch.eye(2).double())[:, 0]
    assert h * loadings[0] == pytest.approx(1 - math.exp(-h))
    assert h * loadings.square().sum() == pytest.approx((1 - math.exp(-2 * h)) / 2)


def test_replayed_states_equal_stored_ones(monkeypatch):
    paths = states.TrainingPaths(
        Chain(prepare(models.GBM()), Euler(), TimeGrid.even(1.0, 11)), 32, ("test",)
    )
    stored = list(paths.backward())
    monkeypatch.setattr(states, "_KEPT_NUMBERS", 0)
    torch.testing.assert_close(list(paths.backward()), stored, rtol=0, atol=0)
