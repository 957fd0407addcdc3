import inspect
import math

import pytest
import torch
from helpers import ROOT, made, options
from omegaconf import OmegaConf
from problems import black_scholes

from bsde_torch import InputError, Manufactured, models
from bsde_torch.analysis.truth import find_truth
from bsde_torch.checks.probe import prepare
from bsde_torch.equation.gradients import typical_states

Y0 = {
    "gbm": 16.165749819, "kepler": 0.841470985, "ou": 0.841470985, "torus": 0.738460263,
    "digital": 0.5, "two_rates_call": 7.155896, "two_rates_spread": 2.958454, "logistic": 0.5,
    "hjb": 4.59016172, "allen_cahn": 0.05278136, "default_risk": 57.3, "two_rates": None,
    "burgers": 0.5, "quadratic_gradient": math.sin(1), "reaction_diffusion": 1.6,
    "barenblatt": 77.104879, "hpw_bounded": math.exp(0.5) * math.cos(10),
    "hpw_unbounded": 1.1603167, "heston": 12.7340199, "regulator": 1.68123567,
    "basket_call": 10.5263957, "waves": 2.36802773, "american_put": 6.09037,
    "product_put": 0.12997, "max_call": 26.156, "barrier_call": 7.74022, "exit_time": 0.1,
    "bender_zhang": math.exp(-0.1), "small_noise_regulator": 1.4598923,
    "ambiguous_call": 6.1641909, "merton": 0.2272662, "merton_frequent": 0.2714569,
    "vasicek_jumps": 11.4453, "jump_waves": 2.09618628,
    "dividend_call": 10.131613, "callable_note": 102.38915,
    "fisher_kpp": 0.2326082, "drawn": 2.4755694,
    "pontryagin": 2.2662065, "price_impact": 2.4456643, "burgers_system": 0.22252208,
    "credit_adjustment": 2.0, "uncertain_volatility": 11.2046,
}  # fmt: skip


def truth_of(model):
    return find_truth(model, prepare(model))[1]


@pytest.mark.parametrize("name", [name for name in options("model") if "drawn_" not in name])
def test_true_value_and_vanishing_pde_residual(name):
    truth = truth_of(made("model", name))
    assert (truth and truth["y0"]) == (Y0[name] and pytest.approx(Y0[name], rel=5e-7))


@pytest.mark.parametrize("name", options("model"))
def test_every_parameter_is_a_config_key(name):
    keys = OmegaConf.load(ROOT / "conf" / "model" / f"{name}.yaml").keys()
    assert set(keys) - {"_target_"} == set(inspect.signature(type(made("model", name))).parameters)


def test_a_changed_parameter_drops_the_tabulated_value():
    assert truth_of(models.AllenCahn(dim=30)) is None
    assert truth_of(models.DefaultRisk(sigma=0.3)) is None


@pytest.mark.parametrize(
    "model", [models.QuadraticGradient(dim=6), models.HPWUnbounded(dim=4), models.Drawn(5, 1)]
)
def test_written_sources_equal_autograd(model):
    t, x = torch.tensor(0.3, dtype=torch.float64), typical_states(prepare(model).in_double())
    torch.testing.assert_close(model.source(t, x), Manufactured.source(model, t, x))


def test_a_gradient_in_place_of_z_is_caught():
    class Slip(models.GBM):
        def driver(self, t, x, y, z):
            return super().driver(t, x, y, z / (self.sigma * x))

    with pytest.raises(InputError, match="does not solve the PDE"):
        truth_of(Slip())


def test_a_right_solution_is_accepted_far_below_the_strike():
    class Rounded(models.GBM):
        def _call(self, x, left):
            spread, owed = self.sigma * left.sqrt(), self.strike * (-self.rate * left).exp()
            d1 = (x[:, 0] / owed).log() / spread + spread / 2
            return x[:, 0] * torch.special.ndtr(d1) - owed * torch.special.ndtr(d1 - spread)

    value = black_scholes(100, 600, 0.05, 0.09 * 1.25, 1.25)
    assert truth_of(models.GBM(strike=600.0))["y0"] == pytest.approx(value, rel=1e-10, abs=0)
    assert truth_of(Rounded(strike=600.0))["y0"] == pytest.approx(value, rel=1e-6, abs=0)


def test_a_solution_with_the_wrong_end_is_caught():
    class Shifted(models.Logistic):
        def solution(self, t, x):
            return super().solution(t + 0.01, x)

    with pytest.raises(InputError, match="differs from `terminal`"):
        truth_of(Shifted())
