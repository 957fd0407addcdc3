import pytest
from helpers import results_in

from bsde_torch import convergence, models, plot_paths
from bsde_torch.analysis.orders import Point, judge


def test_python_gives_what_the_command_does(cli, undrawn):
    study = convergence(models.OU(), [2, 4, 8], errors=["y0", "x_strong"], paths=256, eval_paths=64)
    cli("train", "model=ou", "steps=[2,4,8]", "errors=[y0,x_strong]", "paths=256", "eval_paths=64")
    assert study.rates == results_in("run")["rates"]
    assert [row["steps"] for row in study.records()] == [2, 4, 8]
    assert repr(study).count("sufficient, not") == 1 and "<td>x_strong</td>" in study._repr_html_()
    assert len(study.plot().axes) == 2
    assert len(plot_paths(study.solutions[8, 0], 3).axes[0].lines) == 6


def test_the_limit_sees_through_a_drifting_slope():
    rate = judge([Point(n, (1 + 3 / n) / n, 1e-3 / n) for n in (8, 16, 32, 64, 128)], 1.0)
    assert rate["order"] > 1.09 and rate["limit_order"] == pytest.approx(1, abs=0.02)
    assert rate["limit_low"] < 1 < rate["limit_high"] < rate["limit_low"] + 0.2
