import copy
import math

import pytest
import torch
from option_greeks import (
    VOLS,
    GeometricCall,
    Merton,
    NeuralVolatility,
    call,
    digital,
    flat_network_gradient,
    geometric_greeks,
    merton,
    slope,
)
from torch import nn

from bsde_torch import FBSDE, Diverged, InputError, ModelWarning, differentiable_y0, models

# The gradient is asked for to 1%, and twice a half-width is four standard errors.
WITHIN = 2e-2


class Call(FBSDE):
    def __init__(self, spot=100.0, horizon=1.0):
        super().__init__(x0=spot, horizon=horizon)
        self.vol, self.rate, self.strike = (
            nn.Parameter(torch.tensor(v)) for v in (0.2, 0.05, 100.0)
        )

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return self.vol * x

    def driver(self, t, x, y, z):
        return -self.rate * y

    def terminal(self, x):
        return (x[:, 0] - self.strike).relu()


def assert_gradients(model, truth, factor=1.0):
    values = {"vol": 0.2, "rate": 0.05, "strike": 100.0}
    for name in values:
        found = getattr(model, name).grad
        assert found.dtype == torch.float32
        assert float(found) == pytest.approx(factor * slope(truth, values, name), rel=WITHIN)


def test_backward_fills_every_gradient_and_keeps_no_paths():
    model = Call(spot := torch.tensor(100.0, requires_grad=True))
    y0 = differentiable_y0(model)
    assert y0.shape == () and y0.item() == pytest.approx(call(), rel=WITHIN)
    assert model.vol.grad is None
    inner = [node for node, _ in y0.grad_fn.next_functions if node and node.next_functions]
    assert inner == [model.x0.grad_fn]
    (3 * y0).backward()
    assert_gradients(model, call, 3.0)
    delta = slope(call, {"spot": 100.0}, "spot")
    assert float(spot.grad) == pytest.approx(3 * delta, rel=WITHIN)


@pytest.mark.slow
def test_a_graph_that_is_cut_in_part_or_wholly():
    class Cut(Call):
        def driver(self, t, x, y, z):
            return -self.rate.item() * y  # the drift still reads it through autograd

        def diffusion(self, t, x):
            return math.sqrt(self.vol.item() ** 2) * x

    differentiable_y0(model := Cut()).backward()
    assert_gradients(model, call)


def test_tensors_that_the_gradient_cannot_reach_are_named():
    outside = torch.ones((), requires_grad=True)

    class Unread(Call):
        def terminal(self, x):
            return outside * x[:, 0]

    model = Unread()
    model.vol.requires_grad_(False), model.rate.requires_grad_(False)
    with pytest.warns(ModelWarning) as caught:
        differentiable_y0(model)
    said = " ".join(str(warning.message) for warning in caught)
    assert "reads strike, so its gradient is zero" in said and "is not an attribute" in said


class Discounted(Call):
    """Its drift reads the rate, and its driver a number that was made from it."""

    def __init__(self, convert):
        super().__init__()
        self.discount = convert(self.rate)

    def driver(self, t, x, y, z):
        return -self.discount * y


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Discounted(lambda rate: rate.item()), "rate"),
        (lambda: Discounted(lambda rate: math.expm1(2 * rate.detach())), "rate"),
        (lambda: Discounted(lambda rate: rate.exp().detach().numpy()), "rate"),
        (lambda: Discounted(lambda rate: torch.tensor([rate])), "rate"),
        (lambda: Call(horizon=torch.ones((), requires_grad=True)), "horizon"),
        (lambda: models.GBM(sigma=nn.Parameter(torch.tensor(0.2))), "sigma"),
    ],
)
@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
def test_a_parameter_that_init_turns_into_a_number_is_refused(make, name):
    with pytest.raises(InputError, match=f"__init__ turns {name} into plain numbers"):
        differentiable_y0(copy.deepcopy(make()))


def test_numbers_through_which_no_gradient_is_wanted_are_accepted():
    frozen = Discounted(lambda rate: rate.item())
    frozen.rate.requires_grad_(False)
    for model in (
        frozen,
        Discounted(torch.no_grad()(lambda rate: rate.item())),
        Discounted(lambda rate: nn.Parameter(rate.detach().clone())),
        Discounted(lambda rate: 0.05 * torch.ones_like(rate).item() * (rate > 0).item()),
        Merton(intensity=nn.Parameter(torch.tensor(1.0))),
        NeuralVolatility(),
    ):
        with pytest.raises(Diverged, match="Time ran out"):  # so it got past the refusal
            differentiable_y0(model, max_seconds=1e-3)


def test_no_gradient_is_found_where_none_is_wanted():
    with torch.no_grad():
        assert not differentiable_y0(Call()).requires_grad


def test_no_number_comes_back_without_an_interval():
    with pytest.raises(Diverged, match="Time ran out"):
        differentiable_y0(Call(), max_seconds=1e-3)


@pytest.mark.slow
def test_a_digital():
    class Digital(Call):
        def terminal(self, x):
            return (x[:, 0] > self.strike).to(x)

    differentiable_y0(model := Digital()).backward()
    assert_gradients(model, digital)


@pytest.mark.slow
def test_a_tensor_that_was_computed_from_a_parameter():
    logs = VOLS.log().requires_grad_()
    differentiable_y0(GeometricCall(logs.exp())).backward()
    vegas = geometric_greeks()[1]
    assert (logs.grad / VOLS - vegas).norm() <= WITHIN * vegas.norm()


@pytest.mark.slow
def test_a_network_with_thousands_of_weights():
    model = NeuralVolatility(flat=True)
    differentiable_y0(model).backward()
    for weights, truth in zip(model.parameters(), flat_network_gradient(model), strict=True):
        assert (weights.grad - truth).norm() <= WITHIN * truth.norm()
    assert model.net[-1].weight.grad.any()


@pytest.mark.slow
def test_the_law_of_jumps_that_the_drift_also_reads():
    values = {"intensity": 1.0, "mean": -0.1}
    given = {name: nn.Parameter(torch.tensor(v, dtype=torch.float64)) for name, v in values.items()}
    differentiable_y0(Merton(**given), rtol=3e-2).backward()
    for name, one in given.items():
        assert float(one.grad) == pytest.approx(slope(merton, values, name), rel=3 * WITHIN)
