"""Models as people write them: slips are refused by name, and habits just work."""

import math

import pytest
import torch
from problems import call, toy
from torch import nn

from bsde_torch import Box, Diverged, InputError, Manufactured, ModelWarning, models, solve
from bsde_torch.checks.probe import prepare

SPEEDS = torch.tensor([[1.0, 0.0], [0.0, 2.0]])
SCRATCH = torch.zeros(2, 2)


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"terminal": lambda x: torch.max(x).relu()}, "terminal mixes the rows"),
        ({"terminal": lambda x: x[:, 0].sort().values}, "terminal mixes the rows"),
        ({"driver": lambda t, x, y, z: 1e-4 * torch.norm(z) ** 2 + y}, "driver mixes the rows"),
        ({"drift": lambda t, x: x.mean(0) - x}, "drift mixes the rows"),
        ({"drift": lambda t, x: x * (torch.rand_like(x) < 1e-9)}, "drift draws random numbers"),
        ({"terminal": lambda x: torch.max(x, 1)}, r"terminal.*pair \(values, indices\).*amax"),
        ({"driver": lambda t, x, y, z: z[:, 0].sqrt()}, "driver.*negative or zero z"),
    ],
)
def test_a_slip_is_refused_with_its_cause(methods, words):
    with pytest.raises(InputError, match=words):
        solve(toy([0.0] * 3, **methods), 2)


def test_a_method_with_a_memory_is_refused():
    calls = iter(range(10**9))
    with pytest.raises(InputError, match="answers differently when asked twice"):
        solve(toy(terminal=lambda x: x[:, 0] + 1e-3 * next(calls)), 2)


@pytest.mark.parametrize("targets", ["quadrature", "formula"])
def test_methods_may_edit_their_arguments(targets):
    editing = call(drift=lambda t, x: x.mul_(0.03), driver=lambda t, x, y, z: y.mul_(-0.03))
    found, wanted = (solve(m, 2, targets=targets, paths=512).y0 for m in (editing, call()))
    assert found == pytest.approx(wanted, rel=1e-6) and found > 9


@pytest.mark.filterwarnings("error")
def test_float32_tensors_anywhere():
    class InADict(models.Digital):
        solution = exact_step = None

        def __init__(self):
            super().__init__()
            self.fitted = {"speeds": [SPEEDS[:1, :1].clone()]}

        def drift(self, t, x):
            return 1 - x @ self.fitted["speeds"][0]

    assert solve(InADict(), 1).y0 == pytest.approx((1 + math.erf(0.5**0.5)) / 2, abs=2e-3)
    model = toy([1.0, 1.0], drift=lambda t, x: -x @ SPEEDS, terminal=lambda x: x.sum(1))
    with pytest.warns(ModelWarning, match="float32") as said:
        assert solve(model, 4, paths=256).y0 == pytest.approx(0.75**4 + 0.5**4)
    assert len(said) == 1


def test_a_wrong_solution_warns_from_python():
    class Slip(models.GBM):
        def driver(self, t, x, y, z):
            return super().driver(t, x, y, z / (self.sigma * x))

    with pytest.warns(ModelWarning, match="does not solve the PDE"):
        solve(Slip(), 1)


def through_a_row(t, x):
    a = torch.zeros(2, 2)
    a[0][1] = 1.0
    return x @ a.T


def through_a_column(t, x):
    out = torch.zeros(len(x), 2)
    out[:, 0].add_(x[:, 1])
    return out


def through_a_diagonal(t, x):
    out = torch.zeros(len(x), 2, 2)
    out.diagonal(dim1=1, dim2=2).copy_(x.flip(1))
    return out[:, 0]


def through_a_mask(t, x):
    out, first = torch.zeros(x.shape), torch.tensor([True, False]).expand_as(x)
    out[first] = x[:, 1]
    return out


def through_out(t, x):
    out = torch.zeros(len(x), 2)
    torch.mul(x[:, 1], 1.0, out=out[:, 0])
    return out


def through_a_global(t, x):
    SCRATCH.zero_()[0][1] = 1.0
    return x @ SCRATCH.T


def over_a_saved_value(t, x):
    out = x.flip(1).exp()
    out.log_()[:, 1].zero_()
    return out


@pytest.mark.filterwarnings("ignore:.*float32")
@pytest.mark.parametrize(
    "drift",
    [
        through_a_row, through_a_column, through_a_diagonal, through_a_mask, through_out,
        through_a_global, over_a_saved_value,
    ],
)  # fmt: skip
def test_in_place_code_gives_the_right_value(drift):
    """Each is b = (x_2, 0), so that E X_1 at T is 1.1 + 0.7, to more digits than float32 has."""
    model = toy([1.1, 0.7], drift=drift, terminal=lambda x: x[:, 0])
    solution = solve(model, 2, targets="formula", paths=256)
    assert solution.y0 == pytest.approx(1.8, abs=2e-9)
    assert solution.z0.tolist() == pytest.approx([1, 0.5], abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_multiple_of_an_indicator_draws_no_warning():
    solution = solve(toy(80.0, terminal=lambda x: 2.5 * (x[:, 0] >= 80)), 1)
    assert solution.y0 == pytest.approx(1.25, abs=0.02)


def old_weight_norm(layer):
    with pytest.warns(FutureWarning):
        return nn.utils.weight_norm(layer)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("wrap", "slope"),
    [
        (nn.utils.parametrizations.weight_norm, 0.5), (old_weight_norm, 0.5),
        (nn.utils.parametrizations.spectral_norm, 1.0), (nn.utils.spectral_norm, 1.0),
        (torch.jit.script, 0.5), (lambda layer: torch.jit.trace(layer, torch.ones(3, 1)), 0.5),
    ],
)  # fmt: skip
def test_submodules_of_any_kind(wrap, slope):
    layer = nn.Linear(1, 1, bias=False)
    nn.init.constant_(layer.weight, 0.5)
    model = toy(1.0, terminal=lambda x: x[:, 0])
    model.layer, type(model).drift = wrap(layer), lambda self, t, x: self.layer(x)
    assert solve(model, 2, paths=256).y0 == pytest.approx((1 + slope / 2) ** 2, rel=1e-6)
    assert all(p.dtype == torch.float32 and p.grad is None for p in model.parameters())


def test_a_network_outside_the_model_leaves_no_graph():
    network = nn.Linear(1, 1).double()
    model = toy(diffusion=lambda t, x: 1 + 0.1 * network(x).tanh())
    assert not solve(model, 3, paths=256).simulate(8).x.requires_grad
    equation, x = prepare(model), torch.ones(3, 1, dtype=torch.float64)
    assert not equation.diffusion(0.0, x).requires_grad
    assert equation.diffusion(0.0, x.requires_grad_()).requires_grad


def test_a_nan_is_traced_to_its_method():
    model = toy(driver=lambda t, x, y, z: 0 * (4.5 - x[:, 0]).sqrt())
    with pytest.raises(Diverged, match=r"Toy.driver\(.*\) is NaN"):
        solve(model, 4, start=Box(-6, 6))


def test_a_method_that_the_copy_would_alter_is_refused():
    def drift(self, t, x):
        self.first_row[1] = 1.0
        return x @ self.matrix.T

    model = toy([1.0, 1.0])
    type(model).drift, model.matrix = drift, torch.zeros(2, 2)
    model.first_row = model.matrix[0]
    with pytest.raises(InputError, match="drift returns other values on the solver's"):
        solve(model, 2)
    assert not model.matrix.any()


def test_a_manufactured_model_may_give_numbers_for_its_coefficients():
    class Wave(Manufactured):
        def drift(self, t, x):
            return 1.0

        def diffusion(self, t, x):
            return 2.0

        def solution(self, t, x):
            return t + x[:, 0] ** 2

        def nonlinearity(self, y, z):
            return 0 * y

    source = Wave(0.0, 1.0).source(torch.tensor(0.5), torch.tensor([[3.0]]))
    assert float(source) == -(1 + 6 + 4)
