"""A solution belongs to the equation as it was when solved."""

import os
from dataclasses import dataclass
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from problems import call, toy

from bsde_torch import FBSDE, Box, CoupledFBSDE, InputError, Solution, events, models, solve
from bsde_torch.checks.fingerprint import changed_part
from bsde_torch.checks.probe import prepare
from bsde_torch.regressors import Polynomial

QUICK = {"regressor": Polynomial(2), "paths": 64}


def strike(k):
    return call(terminal=lambda x: (x[:, 0] - k).relu())


def largest_of_many(k):
    return toy([0.0] * 50, terminal=lambda x: (x.amax(1) - k).relu())


def one_of_many(k):
    return toy([0.0] * 50, terminal=lambda x: (x[:, 17] - k).relu())


def late_volatility(v):
    return call(diffusion=lambda t, x: x * torch.where(t > 0.5, v, 0.2)) if v else call()


def narrow_pulse(v):
    return toy(driver=lambda t, x, y, z: y * (1 + v * ((t > 0.31411) & (t < 0.31441))))


def cap_on_z(cap):
    return toy(driver=lambda t, x, y, z: z[:, 0].clamp(max=cap))


def control(cap):
    return toy(kind=CoupledFBSDE, drift=lambda t, x, y, z: 0.1 * z.clamp(max=cap))


def with_event(kind, function):
    return lambda k, times=(0.3, 0.6): call(given={"events": [kind(function(k), times=times)]})


coupon = with_event(events.Payment, lambda k: lambda t, x: 2.0 * (x[:, 0] > k))
dividend = with_event(events.Reset, lambda k: lambda t, x: x - k * (t > 0.5))


@pytest.mark.parametrize(
    ("make", "before", "after", "part"),
    [
        (strike, 130, 150, "terminal"),
        (strike, 600, 700, "terminal"),
        (largest_of_many, 6, 6.5, "terminal"),
        (one_of_many, 5, 5.5, "terminal"),
        (lambda k: call(terminal=lambda x: 1.0 * (x[:, 0] > k)), 130, 130.5, "terminal"),
        (late_volatility, None, 0.21, "diffusion"),
        (narrow_pulse, 50, 60, "driver"),
        (cap_on_z, 3, 4, "driver"),
        (control, 3, 4, "drift"),
        (coupon, 170, 180, "Payment"),
        (dividend, 1, 1.1, "Reset"),
        (lambda t: dividend(1, [t]), 0.6, 0.61, "dates"),
    ],
)
def test_the_fingerprint_sees_a_change(make, before, after, part):
    equation = prepare(make(before))
    stored = [equation.traits.fingerprint]
    assert changed_part(stored, equation) is None
    assert part in changed_part(stored, prepare(make(after)))


def test_the_same_equation_written_otherwise_is_no_change():
    stored = [prepare(call()).traits.fingerprint]
    same = call(diffusion=lambda t, x: (x / 5 + 0 * t).diag_embed())
    assert changed_part(stored, prepare(same, dtype=torch.float32)) is None


def test_a_file_covers_the_states_of_a_far_start(tmp_path):
    def far(k):
        return toy(terminal=lambda x: (x[:, 0] - k).relu())

    solve(far(500), 2, start=Box(400, 600), **QUICK).save(tmp_path / "s.pt")
    assert Solution.load(tmp_path / "s.pt", far(500)).y(0, [[590.0]]) > 50
    with pytest.raises(InputError, match=r"another model.*terminal"):
        Solution.load(tmp_path / "s.pt", far(510))


@dataclass
class Terms:
    notional: float


class Forward(FBSDE):
    def __init__(self):
        super().__init__(1.0, 1.0)
        self.terms, self.weights, self.rates = Terms(2.0), np.ones(1), {"drift": [0.0]}

    def drift(self, t, x):
        return self.rates["drift"][0]

    def diffusion(self, t, x):
        return 1.0

    def driver(self, t, x, y, z):
        return 0.0

    def terminal(self, x):
        return self.terms.notional * float(self.weights[0]) * x[:, 0]


def test_a_later_edit_of_the_model_does_not_reach_a_solution(tmp_path):
    model = Forward()
    solution = solve(model, 2, **QUICK)
    model.terms.notional, model.weights[0], model.rates["drift"][0], model.horizon = 3, 5, 1, 2
    assert [float(solution.y(t, [[1.0]])) for t in (0.75, 1)] == pytest.approx([2, 2])
    solution.save(tmp_path / "s.pt")
    assert Solution.load(tmp_path / "s.pt", Forward()).y0 == solution.y0
    with pytest.raises(InputError, match="another model"):
        Solution.load(tmp_path / "s.pt", model)


def test_a_change_through_a_closure_is_refused_when_saving(tmp_path):
    terms = Terms(2.0)
    solution = solve(toy(terminal=lambda x: terms.notional * x[:, 0]), 2, **QUICK)
    terms.notional = 3.0
    with pytest.raises(InputError, match=r"terminal has changed.*closure"):
        solution.save(tmp_path / "s.pt")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="file descriptors are not listed")
def test_a_solution_from_another_process_holds_no_files():
    solution = solve(models.GBM(), 4, **QUICK)
    before = len(os.listdir("/dev/fd"))
    received = ForkingPickler.loads(ForkingPickler.dumps(solution))  # as a pool sends it
    assert len(os.listdir("/dev/fd")) == before
    assert torch.equal(received.z(0.4, [[101.0]]), solution.z(0.4, [[101.0]]))


def test_numpy_arguments_give_the_same_readable_file(tmp_path):
    plain = {"steps": 2, "seed": 1, "paths": 64, "nodes": 5, "targets": "quadrature"}
    for name, change in (("plain", lambda v: v), ("numpy", lambda v: np.array(v)[()])):
        arguments = {key: change(value) for key, value in plain.items()}
        solve(models.GBM(), regressor=Polynomial(change(2)), **arguments).save(tmp_path / name)
    assert (tmp_path / "plain").read_bytes() == (tmp_path / "numpy").read_bytes()
    assert Solution.load(tmp_path / "numpy", models.GBM()).steps == 2
