import math

import problems
import pytest
import torch
from helpers import assert_honest
from problems import toy

from bsde_torch import CoupledFBSDE, InputError, Solution, convergence, estimate, models, solve
from bsde_torch.forward import Milstein
from bsde_torch.schemes import DBDP1, DeepBSDE


@pytest.mark.parametrize(
    "make",
    [
        problems.linear_feedback,
        lambda: problems.controlled(3),
        lambda: problems.state_dependent_noise(5),
    ],
)
def test_families(make):
    model, truth = make()
    assert_honest(estimate(model, 3e-3), truth, 3e-3)


def test_order_1():
    study = convergence(models.BenderZhang(), [2, 4, 8], errors=["y0"], paths=512, eval_paths=64)
    assert study.rates["y0"].order == pytest.approx(1, abs=0.1) and study.rates["y0"].theory is None


def test_a_decoupled_equation_written_as_a_coupled_one():
    methods = {"driver": lambda t, x, y, z: (y + z[:, 0]).sin(), "drift": lambda t, x, *_: -x}
    plain, coupled = (
        solve(toy(0.5, **methods, **kind), 4, paths=512) for kind in ({}, {"kind": CoupledFBSDE})
    )
    assert coupled.y0 == pytest.approx(plain.y0, rel=1e-6)


def test_an_equation_with_no_solution_gets_no_interval():
    # u = tan(T − t − π/4) x, which blows up before time 0.
    found = estimate(problems.linear_feedback(1.0, 3.0, -1.0)[0])
    assert not found.converged and math.isinf(found.half_width)
    assert "does not settle" in found.reason or "do not settle" in found.reason


def test_deep_bsde_runs_x_under_its_own_y():
    model, truth = problems.linear_feedback()
    # 3 if X ignored Y.
    assert solve(model, 8, scheme=DeepBSDE(200)).y0 == pytest.approx(truth, abs=0.05)


def test_simulated_paths_run_under_the_fit(tmp_path):
    model = toy(
        1.0, kind=CoupledFBSDE, drift=lambda t, x, y, z: x.new_tensor(-1.0) * y[:, None],
        diffusion=lambda t, x, y: 1e-6 + 0 * x, terminal=lambda x: x[:, 0],
    )  # fmt: skip
    solution = solve(model, 4, paths=256)
    paths = solution.simulate(3)
    torch.testing.assert_close(paths.x.diff(dim=0)[..., 0], -paths.y[:-1] / 4, atol=1e-5, rtol=0)
    solution.save(tmp_path / "s.pt")
    assert torch.equal(Solution.load(tmp_path / "s.pt", model).simulate(3).x, paths.x)


@pytest.mark.parametrize(
    ("methods", "parts", "words"),
    [
        ({"drift": lambda t, x: x}, {}, "drift raised TypeError"),
        ({"drift": lambda t, x, y, z: z.mean(0) + x}, {}, "drift mixes the rows"),
        ({"diffusion": lambda t, x, y: y}, {}, "diffusion must return shape"),
        ({}, {"scheme": DBDP1()}, "DBDP1 cannot solve an equation with coupling"),
        ({}, {"forward": Milstein()}, "milstein"),
    ],
)
def test_bad_input(methods, parts, words):
    with pytest.raises(InputError, match=words):
        solve(toy(kind=CoupledFBSDE, **methods), 2, **parts)
