"""The GPU's code on a stand-in for one, which notices a tensor in the wrong place."""

import pytest
import simulated_device
import torch
from helpers import assert_honest
from simulated_device import DeviceFault, SimulatedDevice, is_away

from bsde_torch import Box, Solution, convergence, estimate, estimate_at, models, solve
from bsde_torch.core.threads import allow_cores, one_core_per_operation


@pytest.fixture
def simulated(monkeypatch, request):
    monkeypatch.setattr(torch, "Generator", simulated_device.Generator)
    with one_core_per_operation(), SimulatedDevice(request.param) as mode:
        allow_cores(1)  # a mode does not reach other threads
        yield mode.device


def on(*kinds):
    return pytest.mark.parametrize("simulated", kinds, indirect=True)


@on("mps")
@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(2),
        lambda x: x.numpy(),
        lambda x: x.double(),
        lambda x: x.to("cpu", torch.float64),
        lambda x: x.erfc(),
        lambda x: torch.rand(2, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_stand_in_notices(simulated, fault):
    with pytest.raises(DeviceFault):
        fault(torch.ones(2, device=simulated))


@on("mps", pytest.param("cuda", marks=pytest.mark.slow))
def test_solve_save_and_load(simulated, tmp_path):
    model, x = models.GBM(), torch.tensor([[101.0]], dtype=torch.float64)
    at_home = solve(model, 2, paths=256, start=Box(90, 110))
    away = solve(model, 2, paths=256, start=Box(90, 110), device=simulated)
    assert is_away(away.z0) and is_away(away.simulate(4).y)
    at_home.save(tmp_path / "home.pt")
    away.save(tmp_path / "away.pt")
    loaded = Solution.load(tmp_path / "home.pt", model, device=simulated)
    for solution in (away, loaded, Solution.load(tmp_path / "away.pt", model)):
        torch.testing.assert_close(solution.y(0.25, x), at_home.y(0.25, x), rtol=0.01, atol=0)


slow = pytest.mark.slow


@on("mps")
def test_estimate_at(simulated):
    model, x = models.Logistic(), torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    found = estimate_at(model, 0.3, x, 3e-2, device=simulated)
    misses = (found.value - model.solution(x.new_tensor(0.3), x)).abs()
    assert found.converged.all() and (misses <= 2 * found.half_width).all()


@on("mps")
def test_a_corrected_study(simulated):
    keys = {"errors": ["y_residual"], "eval_paths": 64, "paths": 256}
    away, home = (
        convergence(models.Barenblatt(dim=4), 2, device=device, **keys).runs[0]
        for device in (simulated, None)
    )
    sizes = (run.budget["y_residual"]["discretisation"] for run in (away, home))
    assert away.split == "correction" and next(sizes) == pytest.approx(next(sizes), rel=0.3)


@on("mps", pytest.param("cuda", marks=slow))
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (models.HJB(), 4.59016172),
        pytest.param(models.MaxCall(2), 13.9018, marks=slow),
        pytest.param(models.BarrierCall(), 7.74022, marks=slow),
        pytest.param(models.Regulator(), 1.68123567, marks=slow),
        pytest.param(models.BenderZhang(), 0.9048374, marks=slow),
    ],
)
def test_estimate(simulated, model, truth):
    found = estimate(model, 3e-2, device=simulated)
    assert_honest(found, truth, 3e-2)
    assert is_away(found.z0)
