import math
import warnings
from contextlib import contextmanager

import pytest
import torch
from helpers import CPU, PATH_SCHEMES, made, options, studied
from problems import toy

from bsde_torch import (
    Box,
    InputError,
    ModelWarning,
    OutsideFitWarning,
    Solution,
    estimate,
    models,
    solve,
)
from bsde_torch.core.threads import allow_cores, one_core_per_operation
from bsde_torch.regressors import Grid, Polynomial
from bsde_torch.schemes import DBDP2, DeepBSDE, Multistep

QUICK = {"first_iterations": 5, "iterations": 5}


@contextmanager
def on_one_thread():
    """A default device does not reach other threads."""
    with one_core_per_operation():
        allow_cores(1)
        yield


@pytest.fixture(scope="module")
def heat():
    return solve(toy(), 4)


@pytest.mark.parametrize("t", [0.0, 0.1, 0.25, 0.6, 0.99, 1.0])
def test_functions_at_any_time(heat, t):
    x, decay = torch.linspace(-0.5, 0.5, 5).double()[:, None], math.exp((t - 1) / 2)
    torch.testing.assert_close(heat.y(t, x), decay * x[:, 0].sin(), atol=1e-6, rtol=0)
    torch.testing.assert_close(heat.z(t, x), decay * x.cos(), atol=1e-5, rtol=0)


def test_bad_arguments_and_far_states(heat):
    with pytest.raises(InputError, match="t must lie"):
        heat.y(1.5, torch.zeros(1, 1))
    with pytest.raises(InputError, match="shape"):
        heat.y(0.5, torch.zeros(3))
    with pytest.warns(OutsideFitWarning):
        heat.z(0.5, torch.full((1, 1), 30.0))


@pytest.mark.parametrize(("shift", "count"), [(0.0, 0), (30.0, 1)])
def test_inside_another_model_it_warns_once_and_only_of_real_trouble(shift, count):
    heat = solve(toy(), 4, regressor=Grid(32))
    model = toy(terminal=lambda x: heat.y(0.5, x / 2 + shift))
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(model, 2, regressor=Grid(32))
    assert [one.category for one in caught] == [OutsideFitWarning] * count


@pytest.mark.parametrize("start", [Box(-9, 9), torch.distributions.Normal(0.0, 4.0)])
def test_a_law_of_starting_points(start):
    solution, x = solve(toy(), 4, start=start), torch.linspace(-8, 8, 9).double()[:, None]
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(
            solution.y(0, x), math.exp(-0.5) * x[:, 0].sin(), atol=1e-4, rtol=0
        )


def test_a_seed_repeats_and_nothing_global_changes():
    model, state = models.HJB(dim=6), torch.get_rng_state()
    first, second, other = (solve(model, 3, seed=seed, paths=512).y0 for seed in (0, 0, 1))
    assert first == second != other
    assert torch.equal(state, torch.get_rng_state()) and model.x0.dtype == torch.float64


def test_the_solver_never_reads_the_answer():
    class Secret(models.Logistic):
        def solution(self, t, x):
            raise AssertionError("read")

        known_value = solution

    # The check of `solution` against the PDE is all that asks for it.
    with pytest.warns(ModelWarning, match="solution raised") as said:
        assert estimate(Secret(), 1e-2).y0 == pytest.approx(0.5, abs=5e-3)
    assert len(said) == 1


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("make", [models.Kepler, lambda: models.HJB(dim=5)])
def test_autograd_modes(mode, make):
    expected = solve(make(), 2, paths=256)
    with mode():
        model = make()
        solution, x = solve(model, 2, paths=256), model.x0[None] + 0.1
        assert solution.y0 == expected.y0
        assert torch.equal(solution.z(0.3, x), expected.z(0.3, x))


@pytest.mark.parametrize("scheme", options("scheme"))
@pytest.mark.parametrize("model", [models.Kepler(), models.TwoRates(dim=4)], ids=["low", "high"])
def test_no_tensor_is_made_without_a_device(scheme, model):
    quick = dict.fromkeys(("dbdp1", "dbdp2", "multistep"), QUICK)
    quick |= {name: {"iterations": 3} for name in PATH_SCHEMES}
    scheme = made("scheme", scheme, **quick.get(scheme, {}))
    with on_one_thread(), torch.device("meta"):
        runs, _ = studied(model, [2], "all", eval_paths=16, scheme=scheme, paths=128)
    assert all(map(math.isfinite, runs[0]["errors"].values()))


@pytest.mark.parametrize(
    "model",
    [models.HJB(dim=5), models.Basket(2), models.MaxCall(2, dates=2), models.BenderZhang(4)],
)
def test_the_estimator_makes_no_tensor_without_a_device(model):
    with on_one_thread(), torch.device("meta"):
        found = estimate(model, 1e-1, device=CPU)
    assert found.converged and found.z0.device == CPU


@pytest.mark.parametrize(
    ("model", "parts"),
    [
        (models.Kepler(), {}),
        (models.GBM(), {"regressor": Grid(), "start": Box(80, 120)}),
        (models.HJB(dim=5), {}),
        (models.HJB(dim=5), {"regressor": Polynomial()}),
        (models.Kepler(), {"scheme": DBDP2(**QUICK)}),
        (models.Kepler(), {"scheme": Multistep(**QUICK)}),
        (models.HJB(dim=5), {"scheme": DeepBSDE(3)}),
    ],
)
def test_a_saved_solution_gives_the_same_numbers(tmp_path, model, parts):
    solution, x = solve(model, 3, paths=256, **parts), model.x0[None] + 0.05
    solution.save(tmp_path / "s.pt")
    assert torch.load(tmp_path / "s.pt", weights_only=True)["format"] == 4
    loaded = Solution.load(tmp_path / "s.pt", model)
    assert loaded.y0 == solution.y0
    for t in (0.0, 1 / 3, 0.5):
        assert torch.equal(loaded.y(t, x), solution.y(t, x))
        assert torch.equal(loaded.z(t, x), solution.z(t, x))


def test_files_that_cannot_be_used(tmp_path, heat):
    path = tmp_path / "s.pt"
    heat.save(path)
    whole, content = path.read_bytes(), torch.load(path, weights_only=True)
    with pytest.raises(InputError, match="another model"):
        Solution.load(path, toy(driver=lambda t, x, y, z: 0.01 * z[:, 0]))
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged"):
        Solution.load(path, toy())
    content["fits"][1]["state"]["head"][3] += 1e-9
    torch.save(content, path)
    with pytest.raises(InputError, match="damaged"):
        Solution.load(path, toy())
    torch.save(content | {"format": 99}, path)
    with pytest.raises(InputError, match="newer format"):
        Solution.load(path, toy())
