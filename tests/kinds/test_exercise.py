import math

import problems
import pytest
import torch
from helpers import assert_honest, made
from problems import black_scholes, put

from bsde_torch import InputError, Solution, convergence, estimate, models, plot_exercise, solve
from bsde_torch.regressors import Grid, Polynomial

slow = pytest.mark.slow


def test_bounds_on_uneven_dates():
    found = estimate(models.AmericanPut(dates=4), 1e-4)
    truth = problems.bermudan_put((0.25, 0.5, 0.75))[1]
    assert_honest(found, truth, 1e-4)
    assert found.bounds == pytest.approx((truth, truth), rel=1e-4)
    found = estimate(put([0.8, 0.1, 0.35, 0.35, 1.0]), 1e-4)
    assert_honest(found, problems.bermudan_put()[1], 1e-4)
    assert found.bounds == pytest.approx((problems.bermudan_put()[1],) * 2, rel=1e-4)


def test_a_poor_rule_widens_the_bounds_around_the_truth():
    def first_look(found):
        looks.append(found)
        if found.bounds:
            raise InterruptedError

    looks, truth = [], problems.bermudan_put((0.25, 0.5, 0.75))[1]
    with pytest.raises(InterruptedError):
        estimate(models.AmericanPut(dates=4), regressor=Polynomial(3), progress=first_look)
    low, high = looks[-1].bounds
    assert 0.01 < high - low < 2 and looks[-1].low < truth < looks[-1].high


def test_the_hedge_of_a_put_only_lends():
    model, truth = problems.two_rates_put()
    found = estimate(model, 3e-4)
    assert_honest(found, truth, 3e-4)
    assert found.bounds is None and float(found.z0) == pytest.approx(-8.221, abs=0.01)


@pytest.mark.parametrize(
    ("family", "size", "rtol"),
    [
        ("geometric_put", [6], 1e-3),
        pytest.param("discounted_put", [], 1e-4, marks=slow),
        pytest.param("reverting_option", [4], 3e-3, marks=slow),
    ],
)
def test_families(family, size, rtol):
    model, truth = getattr(problems, family)(*size)
    assert_honest(estimate(model, rtol), truth, rtol)


def test_exercise_at_once_counts_only_if_time_0_is_listed():
    assert estimate(put([0, 0.5], x0=50.0)).y0 == 50
    assert solve(put(x0=50.0), 4, regressor=Grid(100)).y0 == 50
    assert_honest(estimate(put([0.5], x0=30.0)), 100 * math.exp(-0.025) - 30)


@slow
def test_a_start_where_only_coarse_levels_exercise_at_once():
    # By a binomial tree of 20,000 steps. The obstacle is 18.
    assert_honest(estimate(put(x0=82.0), 3e-4), 18.0240, 3e-4)


@pytest.mark.parametrize("obstacle", [-5.0, -math.inf])
def test_an_obstacle_that_never_binds(obstacle):
    european = black_scholes(100, 100, 0.05, 0.04) - 100 + 100 * math.exp(-0.05)
    assert_honest(estimate(put([0, 0.5], obstacle=lambda t, x: obstacle + 0 * x[:, 0])), european)


@pytest.mark.parametrize(
    "name", ["implicit", "crank_nicolson", "deep_splitting", "dbdp1", "multistep"]
)
def test_every_backward_scheme(name):
    trained = name in ("dbdp1", "multistep")
    scheme = made("scheme", name, **{"first_iterations": 300, "iterations": 100} if trained else {})
    parts = {"forward": made("forward", "exact"), "regressor": None if trained else Grid(200)}
    # 5.57 without early exercise.
    assert solve(models.AmericanPut(dates=4), 4, scheme=scheme, **parts).y0 == pytest.approx(
        5.957, abs=0.06
    )


@pytest.mark.parametrize("name", ["deep_bsde", "fbsnn"])
def test_forward_schemes_are_refused_by_name(name):
    with pytest.raises(InputError, match=r"(DeepBSDE|FBSNN) cannot solve an equation with early"):
        solve(put(), 2, scheme=made("scheme", name))


def test_the_rule_the_paths_and_the_file(tmp_path):
    solution, x = solve(put([0.5, 0.75]), 4, regressor=Grid(200)), [[70.0], [99.0], [140.0]]
    assert solution.exercise(0.5, x).tolist() == [True, False, False]
    assert not solution.exercise(0.25, x).any() and not solution.exercise(0.6, x).any()
    assert float(solution.y(0.5, x)[0]) == 30 and float(solution.z(0.5, x)[0]) == pytest.approx(-14)
    paths = solution.simulate(500)
    stopped = solution.exercise(0.5, paths.x[2])
    assert 20 < stopped.sum() < 250 and (paths.z[2:, stopped] == 0).all()
    assert (paths.x[2:, stopped] == paths.x[2, stopped]).all()
    assert (paths.y[2:, stopped] == 100 - paths.x[2, stopped, 0]).all()
    assert len(plot_exercise(solution).axes[0].collections) == 2
    solution.save(tmp_path / "s.pt")
    assert Solution.load(tmp_path / "s.pt", put([0.75, 0.5])).exercise(0.5, x)[0]
    for other in (put([0.5]), put(), put([0.5, 0.75], obstacle=lambda t, x: 99 - x[:, 0])):
        with pytest.raises(InputError, match="another model"):
            Solution.load(tmp_path / "s.pt", other)


def test_no_order_is_claimed():
    rates = convergence(put(), [2, 4], regressor=Grid(100), eval_paths=64).rates
    assert [name for name, rate in rates.items() if rate.theory] == ["x_strong"]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: put([0.5, 1.5]), r"exercise must lie in \[0, 1\]"),
        (lambda: put(obstacle=lambda t, x: x), "obstacle must return shape"),
        (lambda: put(obstacle=lambda t, x: 100 - torch.min(x)), "obstacle mixes the rows"),
        (lambda: put([0.1, 0.2, 0.3]), "too few"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(InputError, match=words):
        solve(make(), 2)
