import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from option_greeks import (
    VOLS,
    GeometricCall,
    Lognormal,
    Merton,
    call,
    digital,
    down_and_out,
    geometric_greeks,
    merton,
    slope,
)
from problems import linear_feedback, toy

from bsde_torch import InputError, events, models, sensitivities
from bsde_torch.regressors import MLP

slow = pytest.mark.slow


def assert_close(found, truth, rtol=1e-2, least=0.0, slack=0.0):
    """Converged, no wider than asked, and within twice the half-width: four standard errors."""
    value, width, truth = (np.asarray(v) for v in (found.value, found.half_width, truth))
    assert np.all(np.asarray(found.converged)), found.reason
    assert value.shape == width.shape == truth.shape
    assert np.all(abs(value - truth) <= 2 * width + slack + 1e-7 * abs(truth))
    assert np.all(width <= 1.05 * rtol * np.maximum(abs(truth), least))


def assert_matches(make, truth, values, **options):
    found = sensitivities(make, values, **options)
    for name, value in values.items():
        least = 0.1 * abs(truth(**values) / (value or 1.0))
        assert_close(found[name], slope(truth, values, name), options.get("rtol", 1e-2), least)
    return found


def test_the_greeks_of_a_call_whose_graph_is_cut():
    values = {"vol": 0.2, "rate": 0.05, "strike": 100.0, "spot": 100.0, "horizon": 1.0}
    found = assert_matches(Lognormal, call, values, rtol=3e-2, hessian=True)
    delta = partial(slope, call, name="spot")
    gamma = slope(lambda spot: delta({"spot": spot}), {"spot": 100.0}, "spot")
    assert_close(found.gradient, [delta({"spot": 100.0})], 3e-2)
    assert_close(found.hessian, [[gamma]], 3e-2)
    assert abs(found.estimate.y0 - call()) <= 2 * found.estimate.half_width <= 0.061 * call()
    assert found.converged and list(found) == list(values) and type(found["vol"].value) is float
    assert pickle.loads(pickle.dumps(found["vol"])) == found["vol"]


def test_a_strike_moves_the_discontinuity_of_a_digital():
    make = partial(Lognormal, payoff=lambda spot, strike: (spot > strike).to(spot))
    found = assert_matches(make, digital, {"strike": 100.0})
    assert_close(found.gradient, [slope(digital, {"spot": 100.0}, "spot")])


def test_zero_derivatives_end_at_once():
    def make(unused, shift):  # a call on |W|, which is symmetric in the shift
        return toy(terminal=lambda x: (x[:, 0] - shift).square())

    found = sensitivities(make, {"unused": 3.0, "shift": 0.0})
    assert found["unused"].value == 0 and found["unused"].converged
    assert_close(found["shift"], 0.0, least=0.1)
    assert_close(found.gradient, [0.0], least=0.15)


@slow
def test_arrays_and_a_parameter_at_the_edge_of_its_range():
    def make(weights, income):
        assert isinstance(weights, np.ndarray) and isinstance(income, float)
        if income < 0:
            raise ValueError("income must not be negative")
        w = torch.from_numpy(weights)
        return toy(
            x0=[1.0, 2.0],
            terminal=lambda x: x.square() @ w[0],
            driver=lambda t, x, y, z: math.expm1(income) + 0 * y,
        )

    found = sensitivities(make, {"weights": np.array([[0.5, -1.0]]), "income": 0.0})
    assert_close(found["weights"], [[2.0, 5.0]])
    assert_close(found["income"], 1.0)
    assert_close(found.gradient, [1.0, -4.0])


def test_a_step_that_is_exact_for_these_values_alone_is_not_trusted():
    def make(pull):  # a coupon of X², which is Brownian only while the pull is zero
        coupon = events.Payment(lambda t, x: x[:, 0].square(), times=[1.0])
        return toy(
            x0=1.0,
            horizon=2.0,
            given={"events": [coupon]},
            drift=lambda t, x: -pull * x,
            terminal=lambda x: 0 * x[:, 0],
        )

    # One Euler step would give −2.
    assert_close(sensitivities(make, {"pull": 0.0}, rtol=3e-2)["pull"], -3.0, 3e-2)


def test_an_equation_that_ends_at_once():
    def make(rebate):
        barrier = events.Barrier(lambda t, x: x[:, 0] - 110, lambda t, x: rebate * x[:, 0])
        return Lognormal(events=[barrier])

    found = sensitivities(make, {"rebate": 0.5})
    assert_close(found["rebate"], 100.0)
    assert_close(found.gradient, [0.5])


def test_time_that_runs_out_is_reported():
    found = sensitivities(Lognormal, {"vol": 0.2}, max_seconds=1e-3, hessian=True)
    assert not found.converged and not found["vol"].converged and "Time" in found["vol"].reason
    assert found["vol"].half_width == math.inf and found.hessian.half_width.shape == (1, 1)


def switching(when):
    return toy(
        diffusion=lambda t, x: (1 + (t > when).to(x)) + 0 * x, terminal=lambda x: x[:, 0] ** 2
    )


SHARED = {}


def through_a_global(size):
    SHARED["size"] = size
    return toy(terminal=lambda x: SHARED["size"] * x[:, 0])


def at_random(size):
    weight = size * np.random.default_rng().uniform(1, 2)
    return toy(terminal=lambda x: weight * x[:, 0])


@pytest.mark.parametrize(
    ("make", "values", "message"),
    [
        (models.HJB, {"dim": 5}, "dim=5 is a whole number"),
        (lambda n: models.HJB(int(n)), {"n": 5.0}, "no derivative in n.*dimension"),
        (models.GBM, {"rat": 0.05}, "cannot take these parameters.*'rat'"),
        (models.GBM, {"rate": "high"}, "rate must be a finite float"),
        (models.GBM, {"rate": math.nan}, "rate must be a finite float"),
        (models.GBM, ["rate"], "must be a dict"),
        (models.GBM(), {"rate": 0.05}, "class or function that makes the model"),
        (lambda rate: rate, {"rate": 0.05}, "instance of an FBSDE"),
        (lambda end: linear_feedback(end=end)[0], {"end": 2.0}, "CoupledFBSDE"),
        (Merton, {"intensity": 0.0}, "no derivative in intensity"),
        (through_a_global, {"size": 1.0}, "changed the first one"),
        (at_random, {"size": 1.0}, "two different models"),
        (switching, {"when": 0.4}, "no derivative in when.*`breaks`"),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(make, values, message):
    with pytest.raises(InputError, match=message):
        sensitivities(make, values)


@slow
def test_a_declared_break_may_move():
    def make(when):
        return toy(
            given={"breaks": [when]},
            diffusion=lambda t, x: (1 + (t > when).to(x)) + 0 * x,
            terminal=lambda x: x[:, 0] ** 2,
        )

    assert_close(sensitivities(make, {"when": 0.4})["when"], -3.0)


@slow
def test_a_term_structure_that_is_flat_for_these_values_alone():
    def make(vols):
        return toy(
            diffusion=lambda t, x: vols[int(t > 0.3)] + 0 * x, terminal=lambda x: x[:, 0] ** 2
        )

    assert_close(sensitivities(make, {"vols": [1.0, 1.0]})["vols"], [0.6, 1.4])


@slow
def test_a_bump_is_shortened_to_the_scale_of_the_noise():
    def make(centre):  # a bump of a few per cent would step over the whole payoff
        return toy(x0=4500.0, terminal=lambda x: (-((x[:, 0] - centre) ** 2) / 2).exp())

    found = sensitivities(make, {"centre": 4501.0})
    assert_close(found["centre"], -math.exp(-0.25) / 8**0.5)


@slow
def test_the_level_of_a_barrier():
    def make(level, vol):
        return Lognormal(vol, events=[events.Barrier(lambda t, x: x[:, 0] - level)])

    found = assert_matches(make, down_and_out, {"level": 90.0, "vol": 0.2})
    delta = slope(partial(down_and_out, 90.0), {"spot": 100.0}, "spot")
    assert_close(found.gradient, [delta])


@slow
def test_a_driver_that_is_not_linear():
    def truth(borrow_rate, rate):  # the hedge always borrows
        return call(0.2, borrow_rate, horizon=0.5)

    assert_matches(models.TwoRatesCall, truth, {"borrow_rate": 0.06, "rate": 0.04})


@slow
def test_the_greeks_of_five_correlated_assets():
    found = sensitivities(GeometricCall, {"vols": VOLS, "rate": 0.05})
    deltas, vegas, rho, gammas = geometric_greeks()
    assert_close(found.gradient, deltas)
    assert_close(found["vols"], vegas, least=0.1 * found.estimate.y0 / VOLS.numpy())
    assert_close(found["rate"], rho)
    found = sensitivities(GeometricCall, {}, 5e-2, hessian=True)
    assert_close(found.hessian, gammas, 5e-2, float(gammas.abs().max()))


@slow
def test_the_control_problem_in_a_hundred_dimensions():
    found = sensitivities(models.HJB, {"lam": 1.0})
    truth = slope(lambda lam: models.HJB(lam=lam).known_value().y0, {"lam": 1.0}, "lam")
    assert_close(found["lam"], truth)


@slow
def test_the_intensity_and_the_marks_of_jumps():
    found = assert_matches(Merton, merton, {"intensity": 1.0, "mean": -0.1}, rtol=3e-2)
    assert_close(found.gradient, [slope(merton, {"spot": 100.0}, "spot")], 3e-2)


@slow
def test_a_correlation_near_one_whose_root_is_taken_in_a_method():
    def make(rho):
        def diffusion(t, x):
            root = x.new_tensor([[1.0, 0.0], [rho, 1 - rho**2]])
            root[1, 1] = root[1, 1].sqrt()
            return root.expand(len(x), 2, 2)

        return toy(x0=[0.0, 0.0], diffusion=diffusion, terminal=lambda x: x.prod(1))

    assert_close(sensitivities(make, {"rho": 0.98})["rho"], 1.0)


@slow
def test_a_payoff_that_is_rare():
    assert_matches(Lognormal, call, {"vol": 0.2, "strike": 250.0}, rtol=3e-2)


@slow
def test_a_driver_that_needs_a_change_of_drift():
    def make(lam):  # by Cole–Hopf, Y_0 = log(1 + 2λ)/(2λ)
        return toy(
            driver=lambda t, x, y, z: -lam / 2 * z[:, 0] ** 2, terminal=lambda x: x[:, 0] ** 2
        )

    found = assert_matches(
        make, lambda lam: math.log1p(2 * lam) / (2 * lam), {"lam": 2.0}, rtol=3e-2
    )
    assert "change of drift" in found.estimate.method


@slow
def test_the_place_of_a_wall():
    def make(level):
        wall = events.Wall(lambda t, x: x[:, 0] - level)
        return toy(x0=1.5, given={"events": [wall]}, terminal=lambda x: x[:, 0])

    # Y_0 = level + E|x0 − level + W_1|
    found = sensitivities(make, {"level": 1.0}, rtol=3e-2)
    assert_close(found["level"], math.erfc(0.5 / 2**0.5), 3e-2)
    assert_close(found.gradient, [math.erf(0.5 / 2**0.5)], 3e-2)


@slow
def test_early_exercise_under_fits_that_cannot_follow_the_strike():
    def make(strike):
        return models.AmericanPut(strike=strike, dates=4)

    on_grid = sensitivities(make, {"strike": 100.0})["strike"]
    found = sensitivities(make, {"strike": 100.0}, rtol=3e-2, regressor=MLP(24))
    assert_close(found["strike"], on_grid.value, 3e-2, slack=on_grid.half_width)
