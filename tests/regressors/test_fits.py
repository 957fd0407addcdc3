import pytest
import torch

from bsde_torch.core.calculus import value_and_gradient
from bsde_torch.core.random import Stream
from bsde_torch.regressors import MLP, Data, Grid, Polynomial, Regressor
from bsde_torch.ridge.regressor import Ridge


def fitted(regressor, function, dim, guide=None):
    stream = Stream(torch.zeros(1, dtype=torch.float64), "test")
    regressor = regressor.for_problem(dim, guide)
    x, held = regressor.design(stream.normal(3000, dim)), stream.normal(300, dim)
    data = Data(x, function(x)[:, None], held, function(held)[:, None], stream, noisy=False)
    return regressor, regressor.fit(data, None), 0.5 * stream.normal(200, dim)


@pytest.mark.parametrize("regressor", [MLP(), Grid(), Polynomial()])
@pytest.mark.parametrize("dim", [1, 2])
def test_smooth_functions_are_fitted_to_many_digits(regressor, dim):
    regressor, state, x = fitted(regressor, lambda x: x.sum(1).sin(), dim)
    assert (regressor.predict(state, x)[:, 0] - x.sum(1).sin()).abs().max() < 1e-5


def test_the_network_finds_a_sharp_front():
    regressor, state, x = fitted(MLP(), lambda x: torch.special.ndtr(20 * x[:, 0]), 1)
    assert (regressor.predict(state, x)[:, 0] - torch.special.ndtr(20 * x[:, 0])).abs().max() < 1e-4


def test_the_written_gradient_equals_autograd():
    regressor, state, x = fitted(MLP(), lambda x: x.logsumexp(1), 20, lambda x: x.amax(1))
    torch.testing.assert_close(
        regressor.predict_with_gradient(state, x),
        Regressor.predict_with_gradient(regressor, state, x),
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_layer_does_not_spoil_the_values_of_a_ridge_fit(seed):
    def function(x):  # falls to 0 at x_1 = 0, the more steeply the nearer x_2 is to 0
        return (3 - x[:, 0]).relu() * (x[:, 0] / (0.2 * x[:, 1])).tanh()

    stream = Stream(torch.zeros(1), "layer", seed)
    x, held = stream.normal(2, 1024, 2).abs()
    y, gradient = value_and_gradient(function, x)
    data = Data(x, y[:, None], x, y[:, None], stream, True, gradient=gradient, sharpest=14.0)
    misses = Ridge().predict_first(Ridge().fit(data, None), held) - function(held)
    assert misses.abs().mean() < 0.04 * y.std()  # the gradients alone leave 0.1
