"""The errors of the exact scheme, above the dimensions in which a grid can give them."""

import pytest
import torch
from helpers import studied
from theta import Theta

from bsde_torch import FBSDE, convergence, models, schemes
from bsde_torch.analysis.squares import ROUNDS, mean_square, root, square_of_mean
from bsde_torch.regressors import Grid, Polynomial

NAMES = ["z0", "y_residual", "z_residual", "e_p"]
POOR = {"regressor": Polynomial(1), "paths": 256}
slow = pytest.mark.slow


class Blind(models.HPWBounded):
    solution = FBSDE.solution


def budgets(model, steps=6, names=NAMES, eval_paths=2048, **method):
    (run,), _ = studied(model, [steps], names, eval_paths=eval_paths, **method)
    return run


@pytest.mark.parametrize(
    ("kind", "scheme"),
    [
        (models.HPWBounded, schemes.Explicit()),
        (models.HPWBounded, schemes.DeepSplitting()),
        pytest.param(models.HPWBounded, schemes.Implicit(), marks=slow),
        pytest.param(models.HPWBounded, schemes.CrankNicolson(), marks=slow),
        pytest.param(models.HPWBounded, Theta(), marks=slow),
        pytest.param(Blind, schemes.Explicit(), marks=slow),
    ],
)
def test_a_poor_fit_gives_the_errors_of_the_known_discrete_solution(kind, scheme):
    # The sum of the six coordinates has the law of the one, and nothing else enters.
    exact = budgets(kind(1, x0=6.0), 8, eval_paths=4096, scheme=scheme, regressor=Grid())["errors"]
    run = budgets(kind(6), 8, scheme=scheme, **POOR)
    assert run["split"] == "correction"
    assert run["budget"]["z_residual"]["regression"] > 0.05
    for name in NAMES:
        found, own = run["budget"][name]["discretisation"], run["corrected"][name]
        assert own["sampling"] < 0.15 * exact[name]
        # The grid's own errors along paths are sampled too, to 2%.
        assert abs(found - exact[name]) <= 3 * own["sampling"] + own["bias"] + 0.04 * exact[name]


def test_the_scheme_does_not_depend_on_the_fit_and_the_distance_does():
    good, poor = (
        budgets(models.Barenblatt(dim=5), 4, ["y0", "y_strong"], 512, **keys)["budget"]
        for keys in ({"paths": 1024}, POOR)
    )
    # The scheme is linear here: each step multiplies |x|² by (1 + σ²h)(1 − rh) + 2rh.
    size = float(models.Barenblatt(dim=5).x0.square().sum())
    exact = size * abs((1.04 * 0.9875 + 0.025) ** 4 - torch.e**0.21)
    assert good["y0"]["discretisation"] == pytest.approx(exact, rel=0.1)
    for name in good:
        assert poor[name]["discretisation"] == pytest.approx(good[name]["discretisation"])
    assert poor["y_strong"]["regression"] > 10 * good["y_strong"]["regression"]


def test_orders_come_from_the_scheme_where_the_fit_hides_them():
    keys = {"errors": ["y_residual"], "eval_paths": 1024, **POOR}
    study = convergence(models.Barenblatt(dim=5), [4, 8, 16], **keys)
    rate = study.rates["y_residual"]
    assert rate.corrected and rate.verdict == "agrees" and abs(rate.fit_order) < 0.25
    assert "exact conditional" in str(study) and "fit" in str(study).splitlines()[1]
    labels = [text.get_text() for text in study.plot().axes[0].get_legend().get_texts()]
    assert {"fit", "scheme"} <= set(labels)


def test_another_norm_stays_uncorrected_and_says_so():
    keys = {"errors": ["y_residual"], "p": 4, "eval_paths": 64, **POOR}
    rate = convergence(models.Barenblatt(dim=4), [2, 3, 4], **keys).rates["y_residual"]
    assert not rate.corrected and "p=2 only" in rate.reason


def test_a_rule_without_a_gradient_is_not_corrected():
    class Detached(schemes.RegressionScheme):
        def target(self, step):
            return step.y_mean + step.h * step.driver(step.y_mean, step.z).detach()

    run = budgets(models.HPWBounded(4), 2, ["y_strong"], 64, scheme=Detached(), **POOR)
    assert (run["split"], run["corrected"]) == ("residuals", {})


def test_an_implicit_rule_keeps_the_gradient_of_a_source():
    run = budgets(models.Drawn(4), 2, ["z0"], 256, scheme=schemes.Implicit(), paths=512)
    assert run["split"] == "correction"
    assert run["budget"]["z0"]["regression"] < 0.3 * run["budget"]["z0"]["discretisation"]


def test_noise_does_not_inflate_a_mean_square():
    generator = torch.Generator().manual_seed(0)
    signal = torch.randn(4096, 3, generator=generator, dtype=torch.float64)
    noise = 2 * torch.randn(ROUNDS, 4096, 3, generator=generator, dtype=torch.float64)
    for found, true in (
        (root(mean_square(signal + noise)), float(signal.square().sum(1).mean().sqrt())),
        (root(square_of_mean(1 + noise)), 3**0.5),
    ):
        assert abs(found.value - true) < 4 * found.stderr < 0.1 * true


@slow
@pytest.mark.parametrize("model", [models.Drawn(12, seed=7), models.Barenblatt()])
def test_all_eight_orders_above_three_dimensions(model):
    verdicts = [rate.verdict for rate in convergence(model).rates.values()]
    assert "slower" not in verdicts and verdicts.count("unresolved") <= 1
