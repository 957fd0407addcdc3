"""Models as people write them: slips are refused by name, and habits just work."""

import math

import pytest
import torch
from problems import call, toy

from bsde_torch import InputError, ModelWarning, models, solve

SPEEDS = torch.tensor([[1.0, 0.0], [0.0, 2.0]])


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
