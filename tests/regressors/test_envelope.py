"""Truncation of ridge fits."""

import pytest
import torch

from bsde_torch import models, solve

WILD = ((32, 0), (32, 3), (32, 115), (64, 106), (64, 119))


def errors_by_path(steps, seed):
    model = models.HPWUnbounded()
    paths = solve(model, steps, seed=seed).simulate(2048)
    true = torch.stack(
        [model.solution(t, x.double()) for t, x in zip(paths.t, paths.x, strict=True)]
    )
    return paths.y, (paths.y - true).square().sum(0)


@pytest.mark.parametrize(
    ("steps", "seed"), [(16, 2), *(pytest.param(*one, marks=pytest.mark.slow) for one in WILD)]
)
def test_a_wild_tail_under_a_quadratic_driver_stays_in_bounds(steps, seed):
    y, squares = errors_by_path(steps, seed)
    assert y.abs().max() < 4  # u stays below 2.5
    assert squares.max() < 0.05 * squares.sum()


@pytest.mark.filterwarnings("ignore::bsde_torch.OutsideFitWarning")
def test_a_function_that_grows_is_still_extrapolated():
    model = models.Regulator(dim=4)
    solution = solve(model, 4, paths=1024, targets="formula")
    x = model.x0 + torch.tensor([[0.0], [20.0], [40.0], [60.0]])
    y = solution.y(0.5, x)
    assert y[3] > 100 * y[0]
    assert float(y.diff(n=3)) == pytest.approx(0, abs=0.02 * float(y[3]))
