import math

import pytest
from fisher import Fisher
from helpers import studied
from problems import toy
from reference import PATH_ERRORS

from bsde_torch import Box, events, models
from bsde_torch.analysis.claims import expectation
from bsde_torch.analysis.orders import judge, pooled_points
from bsde_torch.checks.probe import prepare
from bsde_torch.forward import Exact, Milstein
from bsde_torch.regressors import Grid
from bsde_torch.schemes import Implicit
from bsde_torch.solver.solve import choose_method


def verdicts(found):
    return {name: rate["verdict"] for name, rate in found["rates"].items()}


@pytest.mark.parametrize(
    ("name", "model"),
    [("gbm", models.GBM()), pytest.param("kepler", models.Kepler(), marks=pytest.mark.slow)],
)
def test_errors_along_paths(name, model):
    (run,), _ = studied(model, [8], eval_paths=None)
    for error, value in PATH_ERRORS[name, 8].items():
        assert run["errors"][error] == pytest.approx(value, rel=0.1)


@pytest.mark.parametrize(
    ("forward", "x_strong"),
    [(Milstein(), "agrees"), pytest.param(Exact(), "exact", marks=pytest.mark.slow)],
)
def test_better_forward_steps_lift_the_strong_errors_but_not_e_p(forward, x_strong):
    _, found = studied(models.GBM(), [16, 32, 64], forward=forward, regressor=Grid())
    assert [found["rates"][name]["theory"] for name in ("y_strong", "z_strong", "e_p")] == [
        1,
        1,
        0.5,
    ]
    assert verdicts(found) == dict.fromkeys(found["rates"], "agrees") | {"x_strong": x_strong}


@pytest.mark.parametrize("forward", [None, Exact()])
def test_additive_noise_on_a_ladder_that_is_not_nested(forward):
    _, found = studied(models.OU(), [10, 17, 33], regressor=Grid(), forward=forward)
    assert found["rates"]["y_strong"]["theory"] == 1
    assert verdicts(found)["y_strong"] == "agrees"


def test_the_textbook_recipe_does_not_pass_by_its_own_errors():
    runs, found = studied(models.GBM(), [8, 16, 32], ["y0"], targets="plain", paths=256)
    own = judge(pooled_points(runs, "y0"), 1.0)
    assert own["verdict"] == "unresolved" and "regression error" in own["reason"]
    assert found["rates"]["y0"]["corrected"] and verdicts(found)["y0"] == "agrees"
    assert abs(found["rates"]["y0"]["fit_order"] - 1) > 0.25


@pytest.mark.slow
def test_a_discontinuous_payoff_is_slower():
    runs, found = studied(models.Digital(), [8, 16, 32], ["e_p"], eval_paths=16384)
    rate = found["rates"]["e_p"]
    assert (rate["verdict"], rate["hypotheses"]) == ("slower", False)
    assert rate["order"] == pytest.approx(0.25, abs=0.06)
    assert [run["errors"]["e_p"] for run in runs[::2]] == pytest.approx([0.22, 0.1631], rel=0.03)


@pytest.mark.parametrize("p", [1, 4, 300])
def test_any_p(p):
    # dX = t dt + dW: the Euler path misses by exactly h/2 at T.
    model = toy(
        drift=lambda t, x: t + 0 * x,
        exact_step=lambda t, x, h, dw: x + h * (t + h / 2) + dw,
        terminal=lambda x: x[:, 0],
        solution=lambda t, x: x[:, 0] + (1 - t**2) / 2,
    )
    (run,), _ = studied(model, [64], ["x_strong"], p, eval_paths=64, regressor=Grid())
    assert run["errors"]["x_strong"] == pytest.approx(1 / 128)


def test_p_changes_a_random_error():
    one, four = (
        studied(models.GBM(), [4], ["x_strong"], p)[0][0]["errors"]["x_strong"] for p in (1, 4)
    )
    assert four > 2 * one


def test_orders_without_a_closed_form():
    _, found = studied(Fisher(), [16, 32, 64], regressor=Grid())
    assert {rate["against"] for rate in found["rates"].values()} == {"successive levels"}
    assert {verdicts(found)[name] for name in ("y0", "x_strong", "y_residual", "e_p")} == {"agrees"}
    assert found["rates"]["y0"]["hypotheses"] is None


@pytest.mark.slow
def test_z_between_dates_as_printed_and_as_corrected():
    _, found = studied(models.Kepler(), [16, 32, 64], ["z_between"], 2, 16384, regressor=Grid())
    assert verdicts(found)["z_between"] == "agrees"
    assert found["as_printed"]["z_between_printed"]["verdict"] == "slower"


@pytest.mark.slow
def test_the_error_over_starting_points():
    _, found = studied(models.Kepler(), [8, 16, 32], ["y0"], start=Box(-3, 3), regressor=Grid())
    assert verdicts(found)["u_start"] == "agrees"


def test_no_verdict_where_nothing_is_proved():
    _, found = studied(models.OU(), [8, 16, 32], ["y0"], scheme=Implicit(), regressor=Grid())
    assert verdicts(found)["y0"] is None
    assert found["rates"]["y0"]["order"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("strike", "rebate", "income", "order"),
    [
        (0.0, None, 0.0, 1.0),
        pytest.param(-0.5, None, 0.0, None, id="a kink at the barrier"),
        pytest.param(-1.0, None, 0.0, None, id="a payoff at the barrier"),
        pytest.param(0.0, lambda t, x: 1.0, 0.0, None, id="a rebate"),
        pytest.param(0.0, None, 1.0, None, id="a source"),
    ],
)
def test_a_barrier_has_an_order_only_if_nothing_is_paid_near_it(strike, rebate, income, order):
    model = toy(
        given={"events": [events.Barrier(lambda t, x: x[:, 0] + 0.5, rebate)]},
        terminal=lambda x: (x[:, 0] - strike).relu(),
        driver=lambda t, x, y, z: income - y,
    )
    assert expectation("y0", choose_method(prepare(model)), None)["theory"] == order


def test_a_finer_reference_shows_its_own_error():
    (run,), _ = studied(models.Torus(), [4], ["x_strong"], regressor=Grid(24), eval_paths=2048)
    assert 0 < run["budget"]["x_strong"]["reference"] < 0.1 * run["errors"]["x_strong"]


def test_high_dimension_takes_y0_from_the_corrected_value():
    (run,), _ = studied(models.Barenblatt(dim=6), [4], ["y0"], eval_paths=1024)
    # The scheme is linear here: each step multiplies |x|² by (1 + σ²h)(1 − rh) + 2rh.
    exact = 3.75 * (1.04 * 0.9875 + 0.025) ** 4
    assert abs(run["y0_corrected"] - exact) < 4 * run["y0_stderr"] < 1e-3 * exact
    assert run["errors"]["y0"] == pytest.approx(abs(run["y0_corrected"] - 3.75 * math.exp(0.21)))


def test_errors_between_dates_on_a_share_of_the_paths():
    # With f = −y, the scheme misses e^−½ by the same amount on every path at t = ½.
    model = toy(
        [0.0, 0.0],
        terminal=lambda x: 1.0,
        driver=lambda t, x, y, z: -y,
        solution=lambda t, x: (t - 1).exp() + 0 * x[:, 0],
    )
    (run,), _ = studied(model, [1], ["y_between"], 3, eval_paths=2000, nodes=2)
    assert run["errors"]["y_between"] == pytest.approx(math.exp(-0.5) - 0.5)
