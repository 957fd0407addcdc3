"""Ridge fits of sums of functions of one coordinate."""

import pytest
import torch

from bsde_torch.core.calculus import rms, value_and_gradient
from bsde_torch.core.random import Stream
from bsde_torch.regressors.base import Data
from bsde_torch.ridge.regressor import Ridge


def fitted(function, dim):
    """The fit, and its relative misses of values and gradients on fresh, correlated states."""
    stream = Stream(torch.zeros(1), "main effects")
    x = (stream.normal(2304, dim) + 0.5 * stream.normal(2304, 1)) * torch.linspace(0.8, 1.2, dim)
    y, gradient = value_and_gradient(function, x)
    rows = x[256:], y[256:, None], x[:256], y[:256, None]
    state = Ridge().fit(Data(*rows, stream, False, gradient=gradient[256:], goal=1e-2), None)
    value, slope = Ridge().predict_with_gradient(state, x[:256])
    misses = rms(value[:, 0] - y[:256]) / y.std(), rms(slope - gradient[:256]) / rms(gradient)
    return state, max(misses)


def separate(x):
    return (2 * x + torch.arange(x.shape[1])).sin().sum(1)


@pytest.mark.parametrize(
    "rest",
    [lambda x: 0, lambda x: x[:, 0] * x.sum(1), lambda x: x[:, :9].mean(1).mul(3).tanh()],
    ids=["alone", "a quadratic", "a ridge"],
)
def test_more_coordinates_than_free_units_could_follow(rest):
    assert fitted(lambda x: separate(x) + rest(x), 30)[1] < 0.05  # mostly beyond the last knots


def test_a_single_ridge_gets_none():
    state, miss = fitted(lambda x: x.mean(1).sin(), 8)
    assert miss < 0.03 and len(state["a"]) < 20
