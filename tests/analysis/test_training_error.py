"""What a study says of a trained method."""

import pytest
import torch

from bsde_torch import convergence, models
from bsde_torch.analysis.orders import Point, judge
from bsde_torch.schemes import DBDP1, Additive


def budget_of(model, scheme, steps, **keys):
    (run,) = convergence(
        model, [steps], scheme=scheme, errors=["y_strong"], eval_paths=256, **keys
    ).runs
    assert run.split == "training"
    return run.errors["y_strong"], run.budget["y_strong"]


def test_a_long_step_is_put_down_to_the_time_step():
    error, budget = budget_of(models.HPWBounded(3), Additive(400), 2)
    assert budget["regression"] < budget["discretisation"] <= error


@pytest.mark.parametrize("iterations", [3, 32])
def test_a_short_training_is_put_down_to_the_training(iterations):
    error, budget = budget_of(models.HPWBounded(10), Additive(iterations), 16)
    assert budget["discretisation"] < budget["regression"] <= error


def test_a_backward_scheme_is_split_too():
    scheme = DBDP1(batch=64, first_iterations=32, iterations=4)
    error, budget = budget_of(models.HPWBounded(4), scheme, 8, paths=1024)
    assert budget["discretisation"] < budget["regression"] <= error


@pytest.mark.parametrize(
    ("scheme", "setting"),
    [(Additive(4), "scheme.iterations"), (Additive(seconds=0.01), "scheme.seconds")],
)
def test_the_advice_names_the_budget(scheme, setting):
    study = convergence(
        models.HPWBounded(4), [8, 9, 10], scheme=scheme, errors=["z_strong"], eval_paths=64
    )
    assert study.rates["z_strong"].reason.endswith(f"raise {setting}")
    assert not study.rates["z_strong"].corrected


def test_training_is_no_bias_of_an_order():
    errors = zip((4, 8, 16, 32), (0.083, 0.042, 0.020, 0.015), strict=True)
    rate = judge([Point(steps, error, 0.001, training=0.01) for steps, error in errors], None)
    assert 0.5 < rate["low"] < rate["order"] < rate["high"] < 1.2


def test_a_method_is_not_called_slower_for_lack_of_training():
    rate = judge([Point(steps, 0.1, 0.001, training=0.09) for steps in (4, 8, 16)], 0.5, "train")
    assert rate["verdict"] == "unresolved" and rate["reason"].endswith("N=4, 8, 16; train")


def test_a_level_that_diverged_is_shown():
    class Fragile(Additive):
        def loss(self, network, paths):
            fails = network.training and len(paths.h) == 8
            return super().loss(network, paths) * (torch.nan if fails else 1.0)

    study = convergence(
        models.Logistic(), [2, 4, 8], scheme=Fragile(5), errors=["y0"], eval_paths=64
    )
    assert "N=8 failed" in str(study) and "add to steps" not in str(study)
    assert "diverged" in [t.get_text() for t in study.plot().axes[0].get_legend().get_texts()]
