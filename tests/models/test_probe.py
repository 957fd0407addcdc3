import math
import time

import numpy as np
import pytest
import torch
from problems import toy

from bsde_torch import FBSDE, InputError, estimate, models, solve
from bsde_torch.checks.probe import prepare
from bsde_torch.core.deadline import TimeUp, deadline
from bsde_torch.forward import Milstein


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        (
            {"driver": lambda t, x, y, z: z},
            r"Toy.driver must return shape \(paths,\), got \(paths, 1\)",
        ),
        ({"driver": lambda t, x, y, z: y + z}, r"driver.*got \(paths, paths\)"),
        ({"terminal": lambda x: x}, "Toy.terminal must return shape"),
        ({"terminal": lambda x: np.sin(x.numpy()[:, 0])}, "terminal.*numpy.ndarray"),
        ({"terminal": lambda x: x[:, 0].log()}, "terminal.*NaN.*clamp"),
        ({"drift": lambda t, x: x[:, 0]}, r"drift must return shape \(paths, 1\)"),
        ({"diffusion": lambda t, x: torch.eye(1)}, "diffusion must return shape"),
        ({"diffusion": lambda t, x: None}, "diffusion.*None"),
        ({"driver": lambda t, x, y: y}, "driver raised TypeError"),
        ({"exact_step": lambda t, x, h, dw: x + 2 * dw}, "exact_step disagrees with its diffusion"),
        ({"exact_step": lambda t, x, h, dw: x + h + dw}, "exact_step disagrees with its drift"),
    ],
)
def test_a_wrong_model_is_named(methods, words):
    with pytest.raises(InputError, match=words):
        solve(toy(**methods), 2)


def test_a_missing_method_is_named():
    with pytest.raises(InputError, match="diffusion is missing"):
        solve(FBSDE(0.0, 1.0), 2)


def test_a_cut_graph_is_refused_only_where_gradients_are_needed():
    cut_terminal = toy(terminal=lambda x: x[:, 0].detach().cos())
    assert solve(cut_terminal, 2).y0 == pytest.approx(math.exp(-0.5))
    with pytest.raises(InputError, match="terminal cuts the autograd graph"):
        solve(cut_terminal, 2, targets="antithetic")
    with pytest.raises(InputError, match="driver cuts the autograd graph"):
        estimate(toy(driver=lambda t, x, y, z: torch.from_numpy(np.sin(y.detach().numpy()))))
    with pytest.raises(InputError, match="diffusion cuts the autograd graph"):
        solve(toy(diffusion=lambda t, x: 2 + x.detach().sin()), 2, forward=Milstein())


@pytest.mark.parametrize("x0", [1, 1.0, [1], np.array([1]), np.float32(1), torch.tensor([1])])
def test_forms_of_x0(x0):
    assert solve(toy(x0), 1).y0 == pytest.approx(math.sin(1) * math.exp(-0.5))


@pytest.mark.parametrize("x0", [0.0, [0.0] * 5])
@pytest.mark.parametrize("terminal", [lambda x: 2.0, lambda x: torch.full((len(x),), 2)])
def test_constant_terminal(x0, terminal):
    solution = solve(toy(x0, terminal=terminal, driver=lambda t, x, y, z: -y), 4, paths=512)
    assert solution.y0 == pytest.approx(2 * 0.75**4, rel=1e-5)
    assert solution.z0.abs().max() < 1e-5


def test_a_direction_without_noise():
    model = toy(
        [0.0, 1.0],
        drift=lambda t, x: x * x.new_tensor([0.0, 1.0]),
        diffusion=lambda t, x: x.new_tensor([1.0, 0.0]).expand_as(x),
        terminal=lambda x: x[:, 0].cos() * x[:, 1],
    )
    assert solve(model, 4, paths=1024).y0 == pytest.approx(math.exp(-0.5) * 1.25**4, rel=1e-5)


def test_a_square_root_that_touches_zero():
    cir = toy(
        0.04,
        drift=lambda t, x: 0.06 - x,
        diffusion=lambda t, x: 0.6 * x.clamp(min=0).sqrt(),
        terminal=lambda x: x[:, 0],
    )
    for forward in (None, Milstein()):
        assert solve(cir, 8, forward=forward).y0 == pytest.approx(0.06 - 0.02 * (7 / 8) ** 8, 1e-6)


@pytest.mark.parametrize("xi", [0.6, 2.0])
def test_a_square_root_at_zero_is_no_discontinuity(xi):
    def jumping(step):
        def diffusion(t, x):
            root = x[:, 1].clamp(min=0).sqrt()
            return torch.stack([x[:, 0] * root, xi * root + step * (x[:, 1] > 0.05)], 1)

        return prepare(toy([1.0, 0.04], diffusion=diffusion)).traits.discontinuous

    assert jumping(0.0) == () and jumping(0.01) == ("diffusion",)


def test_traits():
    assert prepare(models.OU()).traits.additive and not prepare(models.OU()).traits.constant
    assert prepare(models.Digital()).traits.terminal_is_discontinuous
    assert not prepare(models.TwoRates(dim=5)).traits.terminal_is_discontinuous
    assert prepare(models.HJB(dim=5)).x0.dtype == torch.float32
    assert prepare(toy([1e6] * 5)).x0.dtype == torch.float64


@pytest.mark.parametrize("x0", [2, torch.tensor(2), torch.tensor(2.0), np.array([2]), [2.0]])
def test_x0_may_be_set_later(x0):
    model = toy()
    model.x0 = x0
    assert solve(model, 1).y0 == pytest.approx(math.sin(2) * math.exp(-0.5))


def test_exercise_dates_follow_dates_and_horizon():
    model = models.AmericanPut(dates=2)
    model.dates, model.horizon = 4, 2.0
    assert prepare(model).events.times == (0.5, 1.0, 1.5)
    model.dates = None
    assert prepare(model).events.continuous
    with pytest.raises(InputError, match="dates must be a positive integer"):
        model.dates = [0.5]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("device", "gpu"), ("device", 1.5), ("dtype", "float32"), ("steps", "4"), ("seed", "1"),
        ("paths", "64"), ("nodes", "4"), ("targets", ["cloud"]), ("scheme", "explicit"),
    ],
)  # fmt: skip
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        solve(toy(), **{name: value})


def test_the_probe_stops_when_time_is_up(monkeypatch):
    """Each call of the driver takes 10 ms on a clock of our own, and the scan would make 4,000."""

    def driver(t, x, y, z):
        calls.append(t)
        return y if float(t) < 0.5 else -y  # float() rules out a call for many times at once

    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: 0.01 * len(calls))
    with pytest.raises(TimeUp), deadline(3.0):
        prepare(toy(driver=driver))
    assert len(calls) == 301
