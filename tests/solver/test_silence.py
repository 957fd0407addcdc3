"""Calls that could give a wrong answer with no sign of it."""

import math
import re
import warnings

import pytest
import torch
from helpers import assert_honest
from problems import toy
from scipy.special import ndtr

from bsde_torch import (
    CoupledFBSDE,
    Diverged,
    InputError,
    ModelWarning,
    Solution,
    estimate,
    events,
    forward,
    models,
    regressors,
    schemes,
    solve,
)
from bsde_torch.checks.probe import prepare
from bsde_torch.core import limits


def walk(*terms, **methods):
    return toy(given={"events": list(terms)}, **{"terminal": lambda x: 1 + 0 * x[:, 0]} | methods)


@pytest.mark.parametrize(
    ("barrier", "reset", "reset_first"),
    [(0.5 + 1e-7, 0.5, True), (0.1 * 3, 0.3, False), (float(torch.tensor(0.3)), 0.3, False)],
)
def test_events_an_instant_apart_act_in_the_order_of_their_times(barrier, reset, reset_first):
    model = walk(
        events.Barrier(lambda t, x: x[:, 0], times=[barrier]),
        events.Reset(lambda t, x: x - 0.5, [reset]),
    )
    assert_honest(estimate(model, 1e-2), ndtr(-0.5 * reset_first / reset**0.5), 1e-2)


def slab(half):
    return lambda t, x: (x[:, 0] - 1).abs() - half


def butterfly(half):
    return lambda t, x: 1 + 0.1 * (1 - (x[:, 0] - 0.5).abs() / half).relu()


@pytest.mark.parametrize(
    ("kind", "shape"), [(events.Wall, slab), (events.Barrier, slab), (events.Exercise, butterfly)]
)
def test_a_feature_that_steps_pass_over_is_refused(kind, shape):
    for half in (1e-5, 2e-3) if shape is slab else (2e-3,):
        with pytest.raises(InputError, match="far thinner than the spread of X"):
            estimate(walk(kind(shape(half))))
    assert not prepare(walk(kind(shape(0.3)))).traits.thin


def test_events_that_are_assigned_or_edited_later_warn():
    def coupon():
        return events.Payment(lambda t, x: 1.0, [0.5])

    assigned, edited, appended = walk(), walk(event := coupon()), toy(given={"events": (own := [])})
    assigned.events, event.amount = [coupon()], lambda t, x: 2.0
    own.append(coupon())
    for model in (assigned, edited, appended):
        with pytest.warns(ModelWarning, match="That has no effect"):
            prepare(model)


@pytest.mark.filterwarnings("ignore::bsde_torch.OutsideFitWarning")
def test_a_grid_is_continued_alike_after_loading(tmp_path):
    model = toy(
        1.0, kind=CoupledFBSDE, drift=lambda t, x, y, z: -z, terminal=lambda x: x[:, 0] ** 2,
        driver=lambda t, x, y, z: z[:, 0] ** 2 / 2,
    )  # fmt: skip
    level = regressors.Grid._shaped(64, geometric=False, level=True)
    (solution := solve(model, 8, regressor=level)).save(tmp_path / "s.pt")
    loaded = Solution.load(tmp_path / "s.pt", model)
    assert loaded.y(0.5, [[-30.0]]) == solution.y(0.5, [[-30.0]])


def double_well():
    return toy(-1.0, drift=lambda t, x: 20 * x * (1 - x**2), terminal=lambda x: x[:, 0] ** 2)


def test_a_drift_that_grows_fast_is_tamed_and_blamed():
    # E X_T² is within 1e-3 of its stationary value.
    x = torch.linspace(0, 2, 2001)
    density = (-10 * (x**2 - 1) ** 2).exp()
    true = float(density @ x**2 / density.sum())
    coarse, fine = (solve(double_well(), n, regressor=regressors.Grid()).y0 for n in (24, 64))
    assert coarse == pytest.approx(true, abs=3 / 24) and fine == pytest.approx(true, abs=1 / 64)
    with pytest.raises(Diverged, match="drift grows faster than linearly"):
        solve(double_well(), 24, forward=forward.Euler())


def test_the_tamed_step_is_euler_s_where_that_is_stable():
    equation, x = prepare(double_well()), torch.tensor([[0.3], [1.05], [3.0]], dtype=torch.float64)
    tamed, euler = (
        step.law(equation, 0, x, 0.01).mean for step in (forward.Tamed(), forward.Euler())
    )
    assert torch.equal(tamed[:2], euler[:2]) and euler[2] < -1.5 < tamed[2] < 3
    assert not any(prepare(m).traits.superlinear for m in (models.OU(), models.Kepler(), toy()))


@pytest.mark.parametrize(
    ("depth", "sigma", "horizon", "dim"),
    [(1, 1, 1, 1), (1, 1, 1, 6), (0.2, 3, 5, 2), (2, 0.7, 10, 3), (1, 5, 1, 1)],
)
def test_the_checks_take_stable_steps_under_such_a_drift(depth, sigma, horizon, dim):
    methods = {"drift": lambda t, x: 4 * depth * x * (1 - x**2), "diffusion": lambda t, x: sigma}
    traits = prepare(toy([-1.0] * dim, horizon, **methods)).traits
    assert traits.superlinear and traits.typical.abs().max() < 10 * sigma


def test_the_tamed_step_crosses_no_barrier():
    x = torch.linspace(1.0, 3.0, 201, dtype=torch.float64)[:, None]
    ends = forward.Tamed().law(prepare(double_well()), 0, x, 1 / 32).mean
    assert ((ends > 0.95) & (ends <= x)).all()


def test_the_tamed_step_keeps_coordinates_apart():
    equation = prepare(toy([0.0] * 3, drift=lambda t, x: -(x**3)))
    x = torch.tensor([[0.5, 0.0, 9.0]], dtype=torch.float64, requires_grad=True)
    ends = forward.Tamed().law(equation, 0, x, 0.1).mean
    assert ends[0, :2].tolist() == pytest.approx([0.4875, 0.0]) and ends[0, 2].abs() < 9
    assert torch.autograd.grad(ends.sum(), x)[0].isfinite().all()


def test_a_fit_that_is_far_off_says_why():
    growing = toy(driver=lambda t, x, y, z: 3 * y, terminal=lambda x: 2 + x[:, 0].sin())
    with pytest.warns(UserWarning, match="cause is the time step"):
        assert solve(growing, 4).y0 < 0.6 * 2 * math.exp(3)
    with pytest.warns(UserWarning, match="cause is the training"):
        solve(models.Logistic(), 8, scheme=schemes.Additive(1, rate=1e-6))


def power_cost():
    """u = −x e^(5 − t). The paths that matter drift five standard deviations away."""

    def driver(t, x, y, z):
        slope = torch.exp(5 - t)
        return 0.8 * (slope**1.25 - z[:, 0].square() ** 0.625) - slope * x[:, 0]

    return toy(1.0, 5.0, driver=driver, terminal=lambda x: -x[:, 0])


def test_the_warning_gives_a_value_under_a_strong_pull():
    with pytest.warns(UserWarning, match="cause is the time step") as caught:
        assert solve(power_cost(), 32, regressor=regressors.Polynomial(1)).y0 > -130
    nearer = re.search(r"nearer to (-\d+)", str(caught[0].message))[1]
    assert float(nearer) == pytest.approx(-math.exp(5), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [schemes.DeepBSDE, schemes.Additive])
def test_a_wrong_z_under_a_strong_pull_warns(scheme):
    with pytest.warns(UserWarning, match="looks far off.*cause is the training"):
        assert solve(power_cost(), scheme=scheme()).y0 > -100


def test_a_fit_that_has_blown_up_below_the_guard_s_limit_warns():
    class Wild(schemes.Explicit):
        def target(self, step):
            return super().target(step) + 1e3 * step.x[:, 0].square()

    with pytest.warns(UserWarning, match="has probably blown up"):
        solve(models.GBM(), 4, scheme=Wild(), paths=256)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["GBM", "Kepler", "OU", "Logistic", "Digital", "TwoRatesCall", "Heston", "HPWBounded",
     "Burgers", "Barenblatt", "HJB", "AllenCahn", "QuadraticGradient", "Regulator", "Drawn"],
)  # fmt: skip
def test_good_fits_are_quiet(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Y_0 = .*looks far off")
        assert math.isfinite(solve(getattr(models, name)(), 16).y0)


@pytest.mark.parametrize(
    ("scheme", "steps", "cause"),
    [
        (schemes.Additive(batch=10**7), 32, "A batch of 10,000,000 paths"),
        (schemes.Additive(width=10_000, depth=30), 2, "network's size"),
        (schemes.DeepBSDE(), 20_000, "network's size"),
        (schemes.DBDP1(width=10_000), 32, "network's size"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_at_once(monkeypatch, scheme, steps, cause):
    monkeypatch.setattr(limits, "machine_memory", lambda: 16e9)
    with pytest.raises(InputError, match=cause):
        solve(models.HJB(), steps, scheme=scheme)


def test_a_lack_of_memory_is_not_taken_for_damage(tmp_path, monkeypatch):
    def load(*arguments, **options):
        raise torch.OutOfMemoryError

    solve(toy(), 1).save(tmp_path / "s.pt")
    monkeypatch.setattr(torch, "load", load)
    with pytest.raises(torch.OutOfMemoryError):
        Solution.load(tmp_path / "s.pt", toy())


def test_phi_is_no_part_of_the_network_where_x_drifts_across_it():
    def exact(model):
        return solve(model, 4, scheme=schemes.Additive(1)).network.exact_terminal

    assert exact(models.Barenblatt()) and not exact(models.HJB())
