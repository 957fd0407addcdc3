import math
from dataclasses import replace

import pytest
import torch
from basket import GeometricBasket
from helpers import assert_honest, made, options
from problems import toy
from reference import DISCRETE, TRUTH

from bsde_torch import InputError, estimate, models
from bsde_torch.analysis.truth import find_truth
from bsde_torch.checks.probe import prepare
from bsde_torch.correction.at_x0 import Correction
from bsde_torch.correction.curvature import curved_directions, largest_bend
from bsde_torch.correction.linearised import Linearised
from bsde_torch.correction.remainder import Remainder
from bsde_torch.regressors import Polynomial
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.solution import functions_of
from bsde_torch.solver.solve import choose_method, fit


def level(model, steps, **method):
    return functions_of(fit(choose_method(prepare(model), **method), steps, 0))


def test_residuals_correct_a_poor_fit():
    poor = Linearised(level(models.GBM(), 8, regressor=Polynomial(2), targets="antithetic"))
    correction, (y0, (z0,)) = Correction([poor], "test"), DISCRETE["gbm", "explicit", "euler"][8]
    correction.draw(200_000)
    (value, error), (z, z_error) = correction.y0([1.0]), correction.z0([1.0])
    assert abs(value - y0) < 4 * error < abs(poor.functions.result.y0 - y0) / 4
    assert abs(z[0] - z0) < 4 * z_error[0]


def test_the_remainder_of_a_known_error():
    # u = x + (T − t) and Z = 1. A fit with Z = 0.7 leaves T·0.3² once corrected to first order.
    model = toy(terminal=lambda x: x[:, 0], driver=lambda t, x, y, z: z[:, 0] ** 2)
    good = level(model, 4, regressor=Polynomial(1), targets="antithetic")
    for date in good.fits.values():
        date.state["head"][:, 1] *= 0.7
    result = replace(good.result, z0=0.7 * good.result.z0)
    poor = Linearised(DiscreteFunctions(good.method, 4, result))
    correction, remainder = Correction([poor], "test"), Remainder(poor, None, "test")
    correction.draw(100_000)
    remainder.draw(4000)
    for (value, error), expected in ((correction.y0([1.0]), 0.91), (remainder.value(), 0.09)):
        assert abs(value - expected) < 4 * error + 1e-6 < 0.02
    assert remainder.fit_errors()[1] == pytest.approx(0.3, rel=0.1)
    # The noise that the three later dates leave bounds their errors of Z, with no branches.
    assert 0.75 * 0.09 < correction.hedging_errors()[0] < 2 * 0.09  # Γ² stands in for Γ


def test_the_largest_bend_is_found_in_one_direction_of_many_and_one_step_of_many():
    def driver(t, x, y, z):
        return 3 * z[:, 7] ** 2 * ((t >= 0.3) & (t < 0.36)) + y**2

    model = toy([0.0] * 30, driver=driver, terminal=lambda x: 0.1 * x.sum(1).sin())
    fitted = Linearised(level(model, 16, targets="antithetic", paths=256))
    assert largest_bend(fitted, 0.0, 0.1) == pytest.approx(2 * 3 * 0.1**2, rel=1e-3)
    assert largest_bend(fitted, 0.2, 0.0) == pytest.approx(2 * 0.2**2, rel=1e-3)
    assert curved_directions(fitted)[7].abs().item() == pytest.approx(1.0)


def test_directions_in_which_the_driver_bends():
    along_sum = curved_directions(Linearised(level(models.Burgers(dim=9), 2, paths=256)))
    torch.testing.assert_close(along_sum.abs(), torch.full((9, 1), 1 / 3))
    assert curved_directions(Linearised(level(models.HJB(dim=9), 2, paths=256))) is None


def test_dimension_100():
    found = estimate(models.HJB(), 1e-4)
    assert_honest(found, 4.59016172, 1e-4)
    assert (found.z0.abs() < 5 * found.z0_stderr).all()
    assert [type(v) for v in (found.y0, found.low, found.high, found.converged)] == [float] * 3 + [
        bool
    ]


def test_one_dimension():
    found = estimate(models.GBM(), 1e-5)
    assert_honest(found, TRUTH["gbm"][0], 1e-5)
    assert abs(float(found.z0) - TRUTH["gbm"][1][0]) < 4 * float(found.z0_stderr) < 0.01


def test_correlated_assets_with_a_kink():
    model = GeometricBasket()
    assert_honest(estimate(model, 3e-3), model.known_value().y0, 3e-3)


def test_square_root_diffusions_and_a_constant_terminal():
    bond = toy(
        [0.05] * 5,
        drift=lambda t, x: 0.05 - x,
        diffusion=lambda t, x: 0.3 * x.clamp(min=0).sqrt(),
        driver=lambda t, x, y, z: -x.sum(1) * y,
        terminal=lambda x: 1.0,
    )
    # Cox, Ingersoll and Ross's formula for each of the five factors.
    gamma = math.sqrt(1 + 2 * 0.09)
    denominator = (gamma + 1) * math.expm1(gamma) + 2 * gamma
    factor = (2 * gamma * math.exp((gamma + 1) / 2) / denominator) ** (0.1 / 0.09)
    assert_honest(estimate(bond), (factor * math.exp(-0.1 * math.expm1(gamma) / denominator)) ** 5)


def test_a_true_value_of_zero():
    model = toy([0.0] * 5)
    found = estimate(model, atol=2e-3)
    assert found.converged and abs(found.y0) <= 2 * found.half_width <= 4.1e-3
    with pytest.raises(InputError, match="both 0"):
        estimate(model, rtol=0)


def test_it_admits_when_time_runs_out():
    found = estimate(models.HJB(lam=50), max_seconds=1)
    assert not found.converged and "Time ran out" in found.reason and found.half_width == math.inf


@pytest.mark.slow
def test_it_admits_what_it_cannot_do():
    looks = []

    def stop_at_the_first_interval(found):
        looks.append(found)
        if math.isfinite(found.half_width):
            raise InterruptedError

    with pytest.raises(InterruptedError):
        estimate(models.HPWUnbounded(10), progress=stop_at_the_first_interval)
    found = looks[-1]
    assert not found.converged and "mostly from" in found.reason
    assert abs(found.y0 + 0.214886) <= 2 * found.half_width < 2


LEFT_OUT = {"hpw_unbounded", "two_rates", "drawn_4", "drawn_20", "drawn_100"}
GENERAL = {  # see tests/general
    "burgers_system", "credit_adjustment", "pontryagin", "price_impact", "uncertain_volatility",
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(options("model")) - LEFT_OUT - GENERAL))
def test_every_known_value(name):
    model = made("model", name)
    truth = find_truth(model, prepare(model))[1]
    rtol = 5e-3 if name in ("fisher_kpp", "jump_waves") else 1e-3  # at which these take minutes
    assert_honest(estimate(model, rtol), truth["y0"], rtol, truth["uncertainty"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "rtol", "truth"),
    [
        (models.HPWBounded(50), 1e-3, math.exp(0.5) * math.cos(50)),
        (models.Kepler(), 1e-5, math.sin(1)),
        (models.TwoRatesCall(), 1e-4, 7.155896),
        (models.TwoRatesSpread(), 1e-4, 2.958454),
    ],
)
def test_harder_cases(model, rtol, truth):
    assert_honest(estimate(model, rtol), truth, rtol)


def test_several_endings_keep_the_mean_and_lower_the_noise():
    model = toy([0.0] * 5, terminal=lambda x: x.max(1).values)
    levels = [Linearised(level(model, steps, paths=2048)) for steps in (4, 8)]
    errors = []
    for endings in (1, 4):
        correction = Correction(levels, "test")
        correction.endings = endings
        correction.draw(20_000)
        value, error = correction.y0([-1.0, 2.0])
        assert abs(value - 1.16296447) < 4 * error  # the mean of the largest of five normals
        errors.append(error)
    assert errors[1] < 0.9 * errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 17])
def test_noise_in_the_gaps_between_levels_is_met_with_finer_levels(seed):
    found = estimate(models.Burgers(), seed=seed)
    assert_honest(found, 0.5)
    assert found.paths < 2_000_000
