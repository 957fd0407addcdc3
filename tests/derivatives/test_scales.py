"""Derivatives that a bump of the parameter's size, or autograd alone, would get wrong."""

import math

import pytest
import torch
from problems import toy
from scipy.stats import norm

from bsde_torch import InputError, ModelWarning, differentiable_y0, events, sensitivities


def paying(amount, times=(0.5,), x0=0.0):
    terms = [events.Payment(amount, list(times))]
    return toy(x0, given={"events": terms}, terminal=lambda x: x[:, 0])


def season(today):
    return toy(
        driver=lambda t, x, y, z: t * (1 + 0.5 * torch.sin(2 * math.pi * (today + t))) + 0 * y
    )


def capped(rate):
    return paying(lambda t, x: 100 * min(rate, 0.05) * (x[:, 0] > 99), x0=100.0)


def rounded(rate):
    return toy(1.0, terminal=lambda x: x[:, 0] * torch.tensor(rate).exp())


@pytest.mark.parametrize(
    ("make", "value", "true"),
    [
        (season, 2025.25, 0.5),
        (capped, 0.04999, 100 * norm.cdf(2**0.5)),
        (capped, 0.05001, 0.0),
        (rounded, 1e-7, 1.0),
    ],
)
def test_the_bump_follows_the_model_s_scale(make, value, true):
    found = sensitivities(lambda p: make(p), {"p": value}, atol=1e-3)["p"]
    assert abs(found.value - true) <= 2 * found.half_width + 1e-9
    assert found.half_width < 0.05 * max(true, 1)


def test_a_range_that_is_fixed_early_is_not_stepped_over():
    s, low, high = 0.003, -0.002, 0.008
    model = paying(lambda t, x: 0.01 * ((x[:, 0] > 10 + low) & (x[:, 0] < 10 + high)), [s**2], 10.0)
    found = sensitivities(lambda: model, {}).gradient
    true = 1 + 0.01 * (norm.pdf(low / s) - norm.pdf(high / s)) / s
    assert abs(float(found.value) - true) <= 2 * float(found.half_width) < 0.1


class Note(type(toy())):
    """Of its many coupons, the second has a digital."""

    def __init__(self, dates):
        times = [k / dates for k in range(1, dates + 1)]
        super().__init__(0.0, 1.0, events=[events.Payment(self.coupon, times)])
        self.k, self.dates = torch.nn.Parameter(torch.tensor(0.2, dtype=torch.float64)), dates

    def coupon(self, t, x):
        return self.k / self.dates + ((t * self.dates - 2).abs() < 0.1) * (x[:, 0] > self.k)


@pytest.mark.parametrize("dates", [12, pytest.param(70, marks=pytest.mark.slow)])
def test_a_digital_on_one_date_has_its_gradient(dates):
    model, s = Note(dates), (2 / dates) ** 0.5
    differentiable_y0(model, 3e-2).backward()
    assert float(model.k.grad) == pytest.approx(1 - norm.pdf(0.2 / s) / s, abs=0.06)


@pytest.mark.parametrize("shape", [(), (128, 1)])
def test_a_tensor_in_a_closure_is_named(shape):
    weights = torch.ones(shape, dtype=torch.float64, requires_grad=True)
    with pytest.warns(ModelWarning, match="is not an attribute of it"):
        differentiable_y0(toy(1.0, terminal=lambda x: x[:, 0] * weights.mean()))


def test_a_second_derivative_is_refused():
    def y0(x0):
        return differentiable_y0(toy(x0, terminal=lambda x: x[:, 0] ** 2))

    with pytest.raises(InputError, match="once only"):
        torch.autograd.functional.hessian(y0, torch.ones(1, dtype=torch.float64))
