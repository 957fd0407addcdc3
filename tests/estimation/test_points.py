"""`estimate_at`, and `compare` against it."""

import math

import numpy as np
import pytest
import torch
from problems import black_scholes, toy

from bsde_torch import FBSDE, InputError, compare, estimate_at, events, models, schemes
from bsde_torch.regressors import Polynomial

slow = pytest.mark.slow


def assert_covers(found, truth, atol):
    truth = torch.as_tensor(truth, dtype=torch.float64)
    assert found.converged.all() and not found.reason
    assert found.half_width.max() <= atol
    misses = (found.value - truth).abs() / (found.half_width + 1e-3 * atol)
    assert misses.max() <= 2 and (misses <= 1).float().mean() >= 0.8


def true_values(model, times, points):
    rows = zip(torch.as_tensor(times).double(), points.double(), strict=True)
    return torch.cat([model.solution(t, x[None]) for t, x in rows])


class Strikes(FBSDE):
    """A call whose strike and volatility are coordinates that do not move."""

    def __init__(self):
        super().__init__(x0=[100.0, 100.0, 0.2], horizon=1.0)

    def drift(self, t, x):
        return torch.nn.functional.pad(0.05 * x[:, :1], (0, 2))

    def diffusion(self, t, x):
        return torch.nn.functional.pad(x[:, :1] * x[:, 2:], (0, 2))[:, :, None]

    def driver(self, t, x, y, z):
        return -0.05 * y

    def terminal(self, x):
        return (x[:, 0] - x[:, 1]).relu()


def test_any_times_under_a_driver_that_bends():
    model, times = models.Kepler(), [0.0, 0.0, 0.3137, 0.5, 0.5, 0.99, 1.0]
    points = torch.tensor([[-2.0], [1.0], [0.5], [3.0], [-1.0], [0.2], [0.7]])
    looks = []
    found = estimate_at(model, times, points, 0.0, 2e-3, progress=looks.append)
    assert_covers(found, true_values(model, times, points), 2e-3)
    assert found.half_width[-1] == 0 and looks[-1].converged.all()
    assert float(found.solution.y(0.5, points[3:4])) == pytest.approx(
        float(found.value[3]), abs=0.1
    )
    again = estimate_at(model, times, points, 0.0, 2e-3)
    assert torch.equal(again.value, found.value)


@slow
def test_a_sweep_over_parameters():
    points = [[100.0, strike, vol] for strike in (80, 100, 120, 200) for vol in (0.15, 0.3)]
    truth = [black_scholes(100, k, 0.05, vol**2 * 0.75, 0.75) for _, k, vol in points]
    assert_covers(estimate_at(Strikes(), 0.25, np.array(points), 0.0, 0.05), truth, 0.05)


@pytest.mark.parametrize(
    ("model", "spots", "atol"),
    [
        (models.BarrierCall(), [0.5, 0.97, 1.1], 0.05),
        pytest.param(models.Merton(), [0.8, 1.0, 1.2], 1e-3, marks=slow),
        pytest.param(models.Drawn(6), [0.0, 1.0, 2.0], 1e-2, marks=slow),
    ],
)
def test_events_jumps_and_dimensions(model, spots, atol):
    times, points = (
        [0.0] * 3 + [0.41 * model.horizon] * 3,
        torch.tensor(2 * spots)[:, None] * model.x0,
    )
    found = estimate_at(model, times, points, 0.0, atol)
    # Beyond its barrier the call is worthless, and the formula is negative.
    assert_covers(found, true_values(model, times, points).clamp(min=0), atol)


def test_a_value_is_that_before_the_events_of_its_time():
    paid = [
        events.Payment(lambda t, x: 1.0, times=[0.5]),
        events.Exercise(lambda t, x: x[:, 0], [0.5]),
    ]
    model = toy(given={"events": paid}, terminal=lambda x: 0 * x[:, 0])
    found = estimate_at(model, [0.5, 0.5, 0.75, 0.25], [[2.0], [-1.0], [2.0], [0.0]], 0.0, 5e-3)
    assert_covers(found, [3.0, 1.0, 0.0, 1 + 0.5 / math.sqrt(2 * math.pi)], 5e-3)


def test_a_payoff_that_no_path_meets_is_not_taken_for_zero():
    model = toy(terminal=lambda x: (x[:, 0] - 1).relu())
    found = estimate_at(model, 0.0, [[-4.5], [1.0]], rtol=0.05, max_seconds=2)
    assert not found.converged[0] and found.half_width[0] > abs(found.value[0] - 3.3e-9)
    assert "of 2 points" in found.reason


@pytest.mark.parametrize(
    ("times", "points", "message"),
    [
        (0.0, [[math.nan]], r"points\[0\] is not"),
        ([0.0, math.inf], [[0.0], [1.0]], r"times\[1\] is not"),
        (0.0, [[0.0, 1.0]], r"shape \(n, 1\)"),
        (0.0, [0.0, 1.0], r"points\[:, None\]"),
        (0.0, [[0.0], [1.0, 2.0]], "rows of one length"),
        (0.0, np.zeros((0, 1)), "n ≥ 1"),
        ([0.0, 0.1, 0.2], [[0.0], [1.0]], r"shape \(2,\)"),
        ([0.0, 1.5], [[0.0], [1.0]], r"times\[1\] is 1.5"),
        (0.0, torch.zeros(1, 1).expand(10**9, 1), "above the limit"),
    ],
)
def test_bad_points(times, points, message):
    with pytest.raises(InputError, match=message):
        estimate_at(models.Logistic(), times, points)


def test_a_coupled_equation_is_refused_by_name():
    model = models.BenderZhang(2)
    with pytest.raises(InputError, match="CoupledFBSDE"):
        estimate_at(model, 0.0, model.x0[None])


def test_a_reference_ranks_methods_as_the_closed_form_does():
    class Unknown(models.Logistic):
        solution = FBSDE.solution

    methods = {"line": {"regressor": Polynomial(1)}, "cubic": {"regressor": Polynomial(3)}}
    methods |= {"deep": schemes.DeepBSDE(iterations=5)}
    board = compare(
        {"known": models.Logistic(), "unknown": Unknown()},
        methods,
        steps=4,
        repeats=1,
        reference=2e-3,
    )
    rows = {(row["model"], row["method"]): row for row in board.records()}
    assert "reference ±" in str(board) and "u_reference" not in rows["known", "line"]
    for method in methods:
        known, found = rows["known", method], rows["unknown", method]
        assert 0 < found["u_reference"] <= 2e-3 and found["z_reference"] < 0.05
        assert found["y0"] == pytest.approx(known["y0"], abs=2 * found["y0_reference"])
        for name in ("u", "z"):  # from 192 points, with heavy tails
            assert found[name] == pytest.approx(
                known[name], rel=0.35, abs=found[f"{name}_reference"]
            )
