"""Problems outside the catalogue, without its symmetries, whose values have a formula."""

import cases
import hard_cases
import problems
import pytest
import torch
from helpers import assert_honest

from bsde_torch import estimate, models
from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.checks.probe import prepare


def relative(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


def test_a_regulator_with_dense_matrices():
    model = models.Regulator()
    found, known = estimate(model), model.known_value()
    assert_honest(found, known.y0)
    z0 = torch.tensor(known.z0)
    assert relative(found.z0, z0) < 0.01 and (found.z0 - z0).norm() < 3 * found.z0_stderr.norm()


@pytest.mark.parametrize("dim", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_z_is_a_result_too(dim):
    model, truth = problems.ripples(dim, 2 if dim == 3 else 6)
    found, closed = estimate(model), ClosedForm(prepare(model))
    assert_honest(found, truth)
    paths = found.solution.simulate(500)
    x = paths.x[len(paths.z) // 2].double()
    assert relative(found.z0, closed(0.0, model.x0[None])[1][0]) < 0.01
    assert relative(found.solution.z(0.5, x), closed(0.5, x)[1]) < 0.04


def test_strong_control_is_steered():
    # Plain weights would rest on one path in a thousand.
    model = problems.toy(
        [2.0] * 4,
        terminal=lambda x: x.square().sum(1),
        driver=lambda t, x, y, z: -z.square().sum(1),
    )
    found, x = estimate(model, 3e-3), torch.tensor([[1.0, 1.4, 1.2, 0.9]])
    assert_honest(found, float(torch.tensor(5.0).log()) + 16 / 5, 3e-3)
    assert relative(found.solution.z(0.5, x), 2 * x / 3) < 0.05


@pytest.mark.slow
def test_a_steep_front_along_one_direction_in_a_hundred():
    # u = sigmoid(t + Σx / 2). Its steered fits need the slope of the change of drift.
    model = problems.toy(
        [0.0] * 100,
        terminal=lambda x: torch.sigmoid(1 + x.sum(1) / 2),
        driver=lambda t, x, y, z: ((y - 0.5) / 2 - 0.02) * z.sum(1),
    )
    assert_honest(estimate(model, 2e-2), 0.5, 2e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("deep", "shallow"), [(1, 0), (0, 4), (3, 7), (10, 0)])
def test_steering_between_wells(deep, shallow):
    model, truth = hard_cases.wells([5] * deep + [1] * shallow, [3] * deep + [1] * shallow)
    found = estimate(model, 2e-2)
    assert_honest(found, truth, 2e-2)
    assert found.solution.steps <= 512


@pytest.mark.slow
def test_jumps_beside_a_variance_that_is_clamped_at_zero():
    model, truth = hard_cases.bates()
    found = estimate(model, 2e-3)
    assert_honest(found, truth, 2e-3)
    assert found.steps[-1] <= 128


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_levels_that_turn_round_under_wide_coupling(seed):
    model = models.BenderZhang(100)
    truth = float(model.solution(torch.tensor(0.0), model.x0[None]))
    assert_honest(estimate(model, 1e-2, seed=seed), truth, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dim"),
    [
        ("riccati", 2), ("riccati", 40), ("exchange", 2), ("exchange", 12),
        ("ambiguous_drift", 30), ("mean_reverting", 6),
    ],
)  # fmt: skip
def test_families(family, dim):
    model, truth = getattr(problems, family)(dim)
    assert_honest(estimate(model, 3e-3), truth, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 8])
def test_a_jump_under_a_quadratic_driver(dim):
    model, truth = problems.entropic_digital(dim)
    found = estimate(model, 2e-2, max_seconds=40)
    assert abs(found.y0 - truth) <= 2 * found.half_width < 0.2 * truth


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [("allen_cahn", "quadratic_gradient", "basket_call"), ("monitored call", "noise from y")],
)
def test_coverage_over_seeds(names):
    misses = []
    for model, rtol, truth in map(cases.made, names):
        wanted = truth()
        for seed in range(12):
            found = estimate(model, rtol, seed=seed)
            assert_honest(found, wanted, rtol)
            misses.append(abs(found.y0 - wanted) > found.half_width)
    assert sum(misses) <= len(misses) / 6  # a true 95% fails this about once in 200 times
