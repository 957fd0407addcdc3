"""These run wherever there is a GPU. The first needs none."""

import pytest
import torch
from helpers import assert_honest

from bsde_torch import Solution, convergence, estimate, models, solve
from bsde_torch.core import limits

DEVICE = (
    "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None
)
needs_gpu = pytest.mark.skipif(DEVICE is None, reason="no GPU")


def test_the_chunks_of_a_gpu_give_the_same_value(monkeypatch):
    monkeypatch.setattr(limits, "pays_by_operation", lambda device: True)
    assert_honest(estimate(models.HJB()), 4.59016172)


@needs_gpu
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (models.HJB(), 4.59016172), (models.Regulator(), 1.68123567), (models.MaxCall(2), 13.9018),
        (models.BarrierCall(), 7.74022), (models.BenderZhang(), 0.9048374),
    ],
)  # fmt: skip
def test_estimate(model, truth):
    found = estimate(model, 3e-3, device=DEVICE)
    assert_honest(found, truth, 3e-3)
    assert found.z0.device.type == DEVICE


@needs_gpu
def test_a_solution_moves_between_devices(tmp_path):
    solution = solve(models.Kepler(), 8, device=DEVICE)
    solution.save(tmp_path / "s.pt")
    loaded = Solution.load(tmp_path / "s.pt", models.Kepler())
    assert float(loaded.y(0.5, [[1.0]])) == pytest.approx(float(solution.y(0.5, [[1.0]])), rel=1e-4)
    assert solution.y0 == pytest.approx(solve(models.Kepler(), 8).y0, rel=1e-3)


@needs_gpu
def test_a_study():
    study = convergence(models.GBM(), [8, 16, 32], errors=["y_strong"], device=DEVICE)
    assert study.rates["y_strong"].order == pytest.approx(0.5, abs=0.05)
