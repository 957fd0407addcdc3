import math

import domains
import problems
import pytest
from helpers import assert_honest
from problems import stopped

from bsde_torch import (
    InputError,
    Solution,
    convergence,
    estimate,
    events,
    models,
    solve,
)
from bsde_torch.checks.probe import prepare
from bsde_torch.estimation.pilot import _first_time_scale
from bsde_torch.regressors import Grid
from bsde_torch.schemes import DBDP1

slow = pytest.mark.slow


def test_a_start_where_the_distance_has_no_slope():
    ends = events.Barrier(lambda t, x: 1 - x[:, 0] ** 2)
    assert _first_time_scale(prepare(problems.toy(given={"events": [ends]}))) == math.inf


def test_order_1_and_not_a_half():
    study = convergence(models.BarrierCall(), [8, 16, 32], regressor=Grid(200), errors=["y0", "z0"])
    assert (study.rates["y0"].theory, study.rates["y0"].verdict) == (1, "agrees")
    assert study.rates["z0"].theory is None


@pytest.mark.parametrize(
    ("family", "size", "rtol"),
    [
        ("monitored_call", [], 1e-3),
        ("harmonic", [1], 1e-4),
        *(
            pytest.param(*case, marks=slow)
            for case in [("box", [2], 5e-3), ("moving_wall", [6], 3e-3), ("harmonic", [4], 1e-3)]
        ),
    ],
)
def test_families(family, size, rtol):
    model, truth = getattr(problems, family)(*size)
    assert_honest(estimate(model, rtol), truth, rtol)


@slow
def test_a_start_near_the_barrier():
    assert_honest(estimate(models.BarrierCall(x0=91.8), 5e-3), 1.43254, 5e-3)


@pytest.mark.parametrize(
    ("family", "dim", "scheme", "tolerance"),
    [
        ("box", 1, None, 1e-3), ("box", 2, None, 1e-2), ("moving_wall", 1, None, 1e-3),
        ("moving_wall", 1, DBDP1(first_iterations=300, iterations=100), 2e-2),
    ],
)  # fmt: skip
def test_four_dates_see_what_happens_between_them(family, dim, scheme, tolerance):
    model, truth = getattr(problems, family)(dim)
    assert solve(model, 4, scheme=scheme).y0 == pytest.approx(truth, abs=tolerance)


def test_paths_stop_as_often_as_they_should_and_stay(tmp_path):
    model, chance = problems.moving_wall()
    solution = solve(model, 4, regressor=Grid(100))
    paths = solution.simulate(20_000)
    left = paths.y[-1] == 1
    assert float(left.double().mean()) == pytest.approx(chance, abs=0.015)
    early = (paths.y[2] - 1).abs() < 1e-9
    assert (paths.x[2:, early] == paths.x[2, early]).all() and (paths.z[2:, early] == 0).all()
    assert float(solution.y(0.5, [[3.0]])) == 1
    solution.save(tmp_path / "s.pt")
    assert Solution.load(tmp_path / "s.pt", model).y0 == solution.y0
    with pytest.raises(InputError, match="another model"):
        Solution.load(
            tmp_path / "s.pt",
            stopped(0.0, terminal=lambda x: 0.0, distance=lambda t, x: 1 - x[:, 0]),
        )


def test_a_start_outside_counts_only_if_time_0_is_watched():
    methods = {"distance": lambda t, x: x[:, 0], "boundary": lambda t, x: 7 + x[:, 0]}
    for monitoring in (None, [0, 1]):
        found = estimate(stopped(-1.0, 1.0, monitoring, **methods))
        assert (found.y0, found.half_width, found.converged) == (6, 0, True)
    # E[(7 + X) 1{X ≤ 0}] for X normal with mean −1.
    assert_honest(estimate(stopped(-1.0, 1.0, [1], terminal=lambda x: 0.0, **methods)), 4.806098)


@pytest.mark.parametrize(
    ("distance", "words"),
    [
        (lambda t, x: (x[:, 0] < 1).to(x), "distance must pass through zero with a slope"),
        (lambda t, x: (1 - x[:, 0]) ** 3, "distance must pass through zero with a slope"),
        (lambda t, x: 1 - x.norm(), "distance mixes the rows"),
        (lambda t, x: 1 - x[:, 0].detach(), "distance cuts the autograd graph"),
    ],
)
def test_a_wrong_distance_is_named(distance, words):
    with pytest.raises(InputError, match=words):
        solve(stopped(0.0, distance=distance), 2)


@pytest.mark.parametrize(
    ("problem", "rtol"),
    [
        (domains.capped_call, 2e-3),
        pytest.param(domains.second_asset, 1e-2, marks=slow),
        pytest.param(domains.heston_knock_out, 1e-2, marks=slow),
        pytest.param(domains.heston_put, 1e-3, marks=slow),
        pytest.param(domains.cir_bond, 2e-3, marks=slow),
        (lambda: domains.cir_bond(0.3), 2e-3),
        pytest.param(lambda: domains.cir_bond(0.25, 10.0), 2e-3, marks=slow),
        pytest.param(domains.elliptic_ball, 1e-2, marks=slow),
        pytest.param(domains.shock, 2e-3, marks=slow),
    ],
)
def test_problems_from_elsewhere(problem, rtol):
    model, truth = problem()
    assert_honest(estimate(model, rtol), truth, rtol)


@pytest.mark.parametrize("cap", [55.0, 65.0])
def test_a_far_cap_adds_a_small_term_of_order_a_half(cap):
    model, truth = domains.capped_call(cap)
    found = estimate(model, 2e-3)
    assert_honest(found, truth, 2e-3)
    assert found.low <= truth <= found.high  # a bias, which no noise could excuse


def test_a_poor_fit_is_corrected_by_the_paths_own_steps():
    model, truth = domains.corner(3)
    found = estimate(model, 6e-3)
    assert_honest(found, truth, 6e-3)
    assert "own steps" in found.method


def test_a_barrier_without_a_rebate_is_known_to_pay_nothing():
    kinds = (models.BarrierCall(), domains.elliptic_ball(2)[0])
    assert [next(iter(prepare(model).events)).pays for model in kinds] == [False, True]
