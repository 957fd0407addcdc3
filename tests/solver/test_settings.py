"""Every documented setting of a method changes the result, or warns that it does not apply."""

import inspect
import warnings

import pytest
import torch
from methods import MODEL
from recurrent import Recurrent

from bsde_torch import InputError, models, regressors, schemes, solve

slow = pytest.mark.slow
OTHER = {
    "iterations": 12, "first_iterations": 5, "batch": 24, "rate": 0.05, "width": 7, "depth": 3,
    "optimizer": torch.optim.SGD, "decay": False, "y0_range": (2, 3), "duration": 1.0, "tests": 5,
    "rounds": 2, "gradient_weight": 1.0, "schedule": "constant", "degree": 1, "nodes": 20,
}  # fmt: skip
TRAINED = [
    kind
    for kind in (getattr(schemes, name) for name in schemes.__all__)
    if issubclass(kind, schemes.TrainedScheme) and ".schemes." in kind.__module__
]


def settings_of(kind):
    """With those that it hands on to its base. `seconds` has tests of its own."""
    names = []
    for base in (base for base in kind.__mro__ if "__init__" in vars(base)):
        parameters = inspect.signature(base.__init__).parameters.values()
        names += [one.name for one in parameters if one.default is not one.empty]
        if not any(one.kind is one.VAR_KEYWORD for one in parameters):
            return [name for name in dict.fromkeys(names) if name != "seconds"]


def small(kind, **settings):
    short = {name: 9 for name in settings_of(kind) if name.endswith("iterations")}
    return kind(**short | settings)


def assert_felt(name, usual, other, model=MODEL):
    def result(keys):
        return solve(model, 2, **{"paths": 256} | keys).simulate(4).y

    with warnings.catch_warnings(record=True, action="always") as heard:
        try:
            changed = not torch.equal(result(other), result(usual))
        except InputError:
            return
    said = [str(one.message) for one in heard if "does not apply" in str(one.message)]
    assert changed or any(name in message for message in said), name


def layer(inputs, outputs):
    return torch.nn.Linear(inputs, outputs)


QUICK = (schemes.Additive, schemes.DBDP1, Recurrent)
EACH = [pytest.param(k, marks=[slow] * (k not in QUICK)) for k in (*TRAINED, Recurrent)]


@pytest.mark.parametrize("kind", EACH)
def test_a_scheme_s_own_settings(kind):
    for name in settings_of(kind):
        value = small(kind).exact_terminal is False if name == "exact_terminal" else OTHER[name]
        assert_felt(name, {"scheme": small(kind)}, {"scheme": small(kind, **{name: value})})


@pytest.mark.parametrize("kind", EACH)
def test_a_regressor_s_settings_under_a_trained_scheme(kind):
    usual = {"scheme": small(kind)}
    assert_felt("width", usual, usual | {"regressor": regressors.MLP(width=7)})
    assert_felt("nodes", usual, usual | {"nodes": 5})
    assert_felt("regressor", usual, usual := usual | {"regressor": regressors.Network(layer)})
    for name in settings_of(regressors.Network):
        other = regressors.Network(layer, **{name: OTHER[name]})
        assert_felt(name, usual, usual | {"regressor": other})
    for name in {"width", "depth"}.intersection(settings_of(kind)):
        assert_felt(name, usual, usual | {"scheme": small(kind, **{name: OTHER[name]})})


@slow
@pytest.mark.parametrize("model", [models.Logistic(), models.Barenblatt(dim=6)])
def test_the_settings_of_a_regression(model):
    for kind in (regressors.MLP, regressors.Polynomial, regressors.Grid):
        for name in settings_of(kind):
            other = {"regressor": kind(**{name: OTHER[name]})}
            assert_felt(name, {"regressor": kind()}, other, model)
    for name, value in (("paths", 300), ("nodes", 3), ("seed", 1), ("spacing", "graded")):
        assert_felt(name, {}, {name: value}, model)


def test_a_batch_that_is_cut_says_so():
    with pytest.warns(UserWarning, match="batch=4096 does not apply, since it is cut to 32"):
        solve(MODEL, 1, scheme=small(schemes.DBDP1, batch=4096), paths=256)
