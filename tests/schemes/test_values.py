import math

import pytest
import torch
from helpers import made
from problems import toy
from reference import DISCRETE, TRUTH

from bsde_torch import Diverged, InputError, models, solve
from bsde_torch.regressors import Grid, Polynomial
from bsde_torch.schemes import DBDP1, DBDP2, DeepBSDE, DeepSplitting, Implicit, Multistep


def solved(key, steps, **options):
    model, scheme, forward = key
    parts = {"scheme": made("scheme", scheme), "forward": made("forward", forward)}
    return solve(made("model", model), steps, **parts, **options)


def assert_within_two_percent_of_the_error(solution, value, truth):
    assert abs(solution.y0 - value[0]) < 0.02 * abs(value[0] - truth[0])
    assert math.dist(solution.z0.tolist(), value[1]) < 0.02 * math.dist(value[1], truth[1])


@pytest.mark.parametrize("key", DISCRETE, ids="-".join)
def test_grid_gives_the_discrete_scheme(key):
    solution, (y0, z0) = solved(key, 32, regressor=Grid()), DISCRETE[key][32]
    assert solution.y0 == pytest.approx(y0, rel=1e-6)
    assert math.dist(solution.z0.tolist(), z0) < 1e-6 * math.hypot(*z0)


@pytest.mark.parametrize("key", DISCRETE, ids="-".join)
def test_network_gives_the_discrete_scheme(key):
    assert_within_two_percent_of_the_error(solved(key, 8), DISCRETE[key][8], TRUTH[key[0]])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", TRUTH)
def test_network_on_the_finest_level(name, seed):
    key = (name, "explicit", "euler")
    steps = max(DISCRETE[key])
    solution = solved(key, steps, seed=seed)
    assert_within_two_percent_of_the_error(solution, DISCRETE[key][steps], TRUTH[name])


@pytest.mark.parametrize("scale", [1e-4, 400])
def test_any_scale_of_prices(scale):
    solution = solve(models.GBM(x0=100 * scale, strike=100 * scale), 32)
    assert solution.y0 / scale == pytest.approx(DISCRETE["gbm", "explicit", "euler"][32][0], 1e-6)


def test_the_driver_takes_the_next_y_inside_the_expectation():
    # With Y_1 = W_1 and f = y², the paper's Y_0 is E[W²] = 1. Y_k or E[Y_{k+1}] would give 0.
    model = toy(terminal=lambda x: x[:, 0], driver=lambda t, x, y, z: y**2)
    assert solve(model, 1).y0 == pytest.approx(1)
    assert solve(model, 1, scheme=Implicit()).y0 == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("targets", "tolerance"), [("antithetic", 5e-3), ("plain", 4e-2)])
def test_sampled_targets_have_the_same_limit(targets, tolerance):
    # Four standard errors: Φ has spread 0.3, and a pair leaves about a seventh of that noise.
    solution = solve(models.Kepler(), 4, targets=targets, paths=16384)
    y0, (z0,) = DISCRETE["kepler", "explicit", "euler"][4]
    assert (solution.y0, float(solution.z0)) == pytest.approx((y0, z0), abs=tolerance)


def test_antithetic_targets_at_a_jump():
    solution = solve(models.Digital(), 2, targets="antithetic", paths=16384)
    assert float(solution.z0) == pytest.approx(1 / math.sqrt(2 * math.pi), abs=0.02)


def test_polynomials():
    solution = solve(models.OU(), 8, regressor=Polynomial())
    assert solution.y0 == pytest.approx(DISCRETE["ou", "explicit", "euler"][8][0], abs=1e-6)


@pytest.mark.parametrize(
    ("scheme", "tolerance"),
    [(Implicit, 1e-5), (DBDP1, 2e-3), pytest.param(Multistep, 2e-3, marks=pytest.mark.slow)],
)
def test_three_schemes_share_the_implicit_limit(scheme, tolerance):
    y0 = DISCRETE["kepler", "implicit", "euler"][8][0]
    assert solve(models.Kepler(), 8, scheme=scheme()).y0 == pytest.approx(y0, abs=tolerance)


def test_deep_splitting_takes_the_driver_at_the_next_date():
    model = toy(terminal=lambda x: x[:, 0] ** 2, driver=lambda t, x, y, z: t + z[:, 0] ** 2)
    # E[W² + 1 + (2W)²]
    assert solve(model, 1, scheme=DeepSplitting()).y0 == pytest.approx(6)


@pytest.mark.parametrize("scheme", [DBDP2(first_iterations=600, iterations=150), DeepBSDE(500)])
def test_trained_schemes_solve_a_linear_problem(scheme):
    model = toy([1.0, 1.0], terminal=lambda x: x.sum(1), driver=lambda t, x, y, z: z[:, 0] / 2)
    solution = solve(model, 3, scheme=scheme, paths=8192)
    assert solution.y0 == pytest.approx(2.5, abs=0.02)
    x = torch.tensor([[0.8, 1.5]])
    assert solution.z(1 / 3, x)[0].tolist() == pytest.approx([1, 1], abs=0.1)
    assert float(solution.y(1 / 3, x)) == pytest.approx(2.3 + 1 / 3, abs=0.05)


def test_a_stiff_driver_breaks_the_explicit_scheme_only():
    model = toy(terminal=lambda x: x[:, 0].cos(), driver=lambda t, x, y, z: -200 * y)
    with pytest.raises(Diverged, match="too large for the driver") as caught:
        solve(model, 8)
    assert caught.value.date == 6
    assert solve(model, 2, scheme=Implicit()).y0 == pytest.approx(math.exp(-0.5) / 101**2)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (models.GBM(), {"scheme": DBDP2(), "regressor": Grid()}, "gradient descent"),
        (models.GBM(), {"regressor": Grid(), "targets": "plain"}, "interpolates"),
        (models.HJB(), {"regressor": Grid()}, "d <= 2"),
        (models.HJB(), {"targets": "quadrature"}, "limit"),
        (models.Digital(), {"scheme": DeepSplitting()}, "discontinuous"),
        (models.GBM(), {"scheme": "implicit"}, "Scheme object"),
    ],
)
def test_senseless_pairings_are_refused(model, options, words):
    with pytest.raises(InputError, match=words):
        solve(model, 4, **options)
