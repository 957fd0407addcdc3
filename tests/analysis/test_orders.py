import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bsde_torch.analysis.orders import Point, extrapolated_y0, judge

LADDER = (8, 16, 32, 64, 128)


def power_law(order, **relative):
    return [Point(n, n**-order, **{k: v * n**-order for k, v in relative.items()}) for n in LADDER]


@pytest.mark.parametrize(
    "noise", [[0.01] * 5, [0.08] * 5, [0.01, 0.02, 0.04, 0.06, 0.1], [0.03] * 3]
)
def test_the_interval_covers_the_true_order(noise):
    rng, hits = np.random.default_rng(0), 0
    for _ in range(2000):
        points = [
            Point(n, (1 + s * rng.normal()) / n, s / n) for n, s in zip(LADDER, noise, strict=False)
        ]
        rate = judge(points, 1.0)
        hits += rate["low"] <= 1 <= rate["high"]
    assert 0.90 <= hits / 2000 <= 0.99


@given(st.floats(-1, 3))
def test_the_slope_is_signed(order):
    assert judge(power_law(order), 1.0)["order"] == pytest.approx(order, abs=1e-9)


@pytest.mark.parametrize(
    ("points", "theory", "verdict", "words"),
    [
        (power_law(1.1), 1.0, "agrees", None),
        (power_law(1.2), 1.0, "faster", None),
        (power_law(0.25), 0.5, "slower", None),
        (power_law(1, sampling=0.14), 1.0, "unresolved", "eval_paths"),
        (power_law(1, regression=0.5), 1.0, "unresolved", "regression"),
        (power_law(1)[:2], 1.0, "unresolved", "steps"),
        (power_law(1, rounding=2), 1.0, "exact", None),
        (power_law(1), None, None, None),
        ([Point(n, abs(1 / n - 30 / n**2)) for n in LADDER], 1.0, "unresolved", "power of N"),
    ],
)
def test_verdicts(points, theory, verdict, words):
    rate = judge(points, theory)
    assert rate["verdict"] == verdict
    assert rate["reason"] is None if words is None else words in rate["reason"]


def test_a_drowned_level_is_left_out():
    rate = judge([*power_law(1)[:4], Point(128, 0.5, regression=0.4)], 1.0)
    assert rate["counted"] == [8, 16, 32, 64] and rate["order"] == pytest.approx(1)


def test_extrapolation_on_any_ladder():
    runs = [{"steps": n, "status": "ok", "y0": 2 + 3 / n - 5 / n**2} for n in (3, 5, 12)]
    assert extrapolated_y0(runs) == pytest.approx(2)


def test_a_hump_before_the_order_sets_in_is_not_slower():
    hump = [Point(n, 1 / n - 3.3 / n**2) for n in (4, 8, 16, 32)]
    assert judge(hump, 1.0)["verdict"] == "unresolved"
    assert judge(power_law(0.25), 1.0)["verdict"] == "slower"
