"""Events alone and together, against values that are found another way."""

import math
import pickle

import numpy as np
import pytest
import torch
from helpers import assert_honest
from problems import black_scholes, on_a_grid, toy
from scipy.fft import dctn, idctn
from scipy.integrate import quad
from scipy.special import ndtr

from bsde_torch import (
    CoupledFBSDE,
    InputError,
    ReflectedFBSDE,
    Solution,
    StoppedFBSDE,
    convergence,
    estimate,
    models,
    schemes,
    solve,
)
from bsde_torch.events import Barrier, Cancel, Exercise, Payment, Reset, Wall
from bsde_torch.regressors import Grid

slow = pytest.mark.slow


def with_events(events, x0=0.0, **methods):
    return toy(x0, given={"events": events}, **methods)


def first(t, x):
    return x[:, 0]


def dividend_call():
    """The call is only ever exercised just before the dividend."""

    def integrand(g):
        s = 100 * math.exp((0.05 - 0.25**2 / 2) * 0.6 + 0.25 * 0.6**0.5 * g)
        kept = black_scholes(s - min(6, s / 2), 100, 0.05, 0.25**2 * 0.4, 0.4)
        return max(s - 100, kept) * math.exp(-g * g / 2 - 0.03) / math.sqrt(2 * math.pi)

    return quad(integrand, -9, 9, limit=400, epsabs=1e-10)[0]


def callable_note():
    def above(x):  # the share of each cell, which keeps order 2
        return ((x - math.log(0.7)) / (x[1] - x[0]) + 0.5).clip(0, 1)

    def rule(t, x, value):
        return (np.minimum(value, 100) if t in (1, 2) else value) + 2.5 * above(x)

    def terminal(x):
        return 100 * (above(x) + (1 - above(x)) * np.exp(x.clip(max=0)))

    return on_a_grid([k / 4 for k in range(1, 13)], 0.03 - 0.25**2 / 2, 0.25, 0.03, terminal, rule)


def fisher_kpp(cells=256, steps=200):
    """Strang splitting: the heat flow by a cosine series, and the logistic growth exactly."""
    x, waves, h = (np.arange(cells) + 0.5) / cells, np.pi * np.arange(cells), 1 / steps
    v, decay = np.exp(-4 * (x[:, None] ** 2 + x**2)) / 2, np.exp(-0.1 * h * waves**2)

    def grown(v):
        return v / (v + (1 - v) * math.exp(-h))

    for _ in range(steps):
        v = grown(idctn(dctn(grown(v)) * decay * decay[:, None]))
    at_x0 = np.cos(0.8 * waves) * np.where(waves > 0, 1, 0.5) / cells
    return at_x0 @ dctn(v) @ at_x0


@pytest.mark.parametrize(
    ("family", "reference", "rtol"),
    [
        (models.DividendCall, dividend_call, 2e-3),
        (models.CallableNote, callable_note, 2e-3),
        pytest.param(models.FisherKPP, fisher_kpp, 1e-2, marks=slow),
    ],
)
def test_the_catalogue(family, reference, rtol):
    known = family().known_value()
    assert reference() == pytest.approx(known.y0, abs=known.uncertainty)
    found = estimate(family(), rtol)
    assert_honest(found, known.y0, rtol, known.uncertainty)
    assert "because" in found.method


def test_events_at_one_time_act_in_the_order_of_the_list():
    pay, leave = Payment(lambda t, x: 1.0, [0.5]), Barrier(first, times=[0.5])
    for events, value in (([pay, leave], 1.0), ([leave, pay], 0.5)):
        assert_honest(estimate(with_events(events, terminal=lambda x: 0.0)), value, slack=1e-9)
    take, drop = Exercise(first, [0.5]), Reset(lambda t, x: x - 1, [0.5])
    for events, value in (([take, drop], 3.0), ([drop, take], 2.0)):
        model = with_events(events, 3.0, terminal=lambda x: x[:, 0] - 0.5)
        assert_honest(estimate(model), value, slack=1e-9)


def test_times_0_and_t_count_where_they_are_listed():
    events = [Payment(first, [0, 1]), Reset(lambda t, x: 2 * x, [0, 1])]
    model = with_events(events, 1.0, terminal=lambda x: x[:, 0])
    assert_honest(estimate(model), 1 + 2 + 4, slack=1e-9)
    solution = solve(model, 2, regressor=Grid(40))
    assert solution.y0 == pytest.approx(7, rel=1e-3)
    assert float(solution.y(1.0, [[1.0]])) == 3


@pytest.mark.parametrize("dim", [1, 3])
def test_a_game_between_holder_and_issuer(dim):
    along, times = torch.ones(dim, dtype=torch.float64) / dim**0.5, [0.25, 0.5, 0.75, 1.0]

    def put(x):
        return (0.3 - x @ along.to(x)).relu()

    def rule(t, x, value):
        low = (0.3 - x).clip(min=0)
        return np.maximum(low, np.minimum(value, low + 0.15))

    events = [Exercise(lambda t, x: put(x), times), Cancel(lambda t, x: put(x) + 0.15, times)]
    model = with_events(events, [0.0] * dim, terminal=put, driver=lambda t, x, y, z: -0.3 * y)
    truth = on_a_grid(times, 0.0, 1.0, 0.3, lambda x: (0.3 - x).clip(min=0), rule)
    found = estimate(model, 2e-3)
    assert_honest(found, truth, 2e-3)
    assert found.bounds == pytest.approx((truth, truth), rel=3e-3)


@slow
def test_a_barrier_on_an_american_option():
    class Both(ReflectedFBSDE, StoppedFBSDE):
        pass

    model = toy(
        100.0,
        0.5,
        Both,
        drift=lambda t, x: 0.04 * x,
        diffusion=lambda t, x: 0.25 * x,
        driver=lambda t, x, y, z: -0.08 * y,
        terminal=lambda x: (90 - x[:, 0]).relu(),
        obstacle=lambda t, x: (90 - x[:, 0]).relu(),
        distance=lambda t, x: 105 - x[:, 0],
    )
    assert_honest(estimate(model, 5e-3), 1.4743, 5e-3, 1e-4)  # by finite differences


@pytest.mark.parametrize("dim", [1, pytest.param(3, marks=slow)])
def test_a_wall_gives_the_zero_flux_solution(dim):
    model = with_events(
        [Wall(lambda t, x: torch.minimum(x, math.pi - x).amin(1))],
        [0.2] * dim,
        terminal=lambda x: 1 + x.cos().mean(1),
    )
    assert_honest(estimate(model, 2e-3), 1 + math.exp(-0.5) * math.cos(0.2), 2e-3)


def test_a_digital_in_several_dimensions_is_cut_along_its_normal():
    normal = torch.tensor([3.0, -1.0, 2.0, 1.0, 1.0], dtype=torch.float64) / 4
    paid = Payment(lambda t, x: (x @ normal.to(x) > 0.4).to(x), [0.5])
    found = estimate(with_events([paid], [0.0] * 5, terminal=lambda x: 0.0), 1e-3)
    assert_honest(found, ndtr(-0.4 / 0.5**0.5))
    assert found.paths <= 4096  # plain Monte Carlo needs ten million


def test_simulate_tells_how_each_path_ended():
    events = [
        Payment(lambda t, x: 2.0, [0.25, 0.5, 0.75]),
        Barrier(lambda t, x: 0.5 - x[:, 0], lambda t, x: 7.0, [0.5]),
        Cancel(lambda t, x: torch.where(x[:, 0] < -0.5, -1.0, math.inf), [0.75]),
    ]
    solution = solve(with_events(events, terminal=lambda x: 0.0), 4, regressor=Grid(100))
    paths = pickle.loads(pickle.dumps(solution.simulate(4000)))
    _, x, y, z = paths
    barred, cancelled, kept = (paths.ended_by == index for index in (1, 2, -1))
    assert torch.equal(barred, x[2, :, 0] >= 0.5) and (barred | cancelled | kept).all()
    assert torch.equal(cancelled, ~barred & (x[3, :, 0] < -0.5))
    for rows, end, total, last in ((barred, 0.5, 4, 7), (cancelled, 0.75, 6, -1), (kept, 1, 6, 0)):
        assert rows.any() and (paths.end_time[rows] == end).all()
        assert (paths.payments[:, rows].sum(0) == total).all() and (y[-1, rows] == last).all()
    assert (x[-1, barred] == x[2, barred]).all() and not z[2:, barred].any()
    worth = paths.payments.sum(0) + y[-1]
    assert abs(worth.mean() - solution.y0) < 4 * worth.std() / len(worth) ** 0.5


@pytest.mark.parametrize(
    "scheme",
    [
        *(schemes.Implicit(), schemes.CrankNicolson(), schemes.DeepSplitting()),
        *(
            pytest.param(kind(), marks=slow)
            for kind in (schemes.DBDP1, schemes.DBDP2, schemes.Multistep)
        ),
    ],
    ids=lambda scheme: type(scheme).__name__,
)
def test_every_backward_scheme_takes_events(scheme):
    events = [
        Payment(lambda t, x: x[:, 0] ** 2, [0.5]),
        Reset(lambda t, x: x + 1, [0.5]),
        Exercise(lambda t, x: 1.0, [0.75]),
    ]
    model = with_events(events, terminal=lambda x: x[:, 0])
    truth = 0.5 + 1 + math.sqrt(0.75 / (2 * math.pi))
    assert solve(model, 4, scheme=scheme).y0 == pytest.approx(truth, rel=2e-2)


def test_a_study_with_events():
    study = convergence(models.DividendCall(), [4, 8, 16], regressor=Grid(150), errors=["y0"])
    assert study.rates["y0"].theory is None and study.rates["y0"].order > 0.5


def test_saved_events_are_those_of_the_model(tmp_path):
    def model(amount=1.0, when=0.5):
        return with_events([Payment(lambda t, x: amount * x[:, 0] ** 2, [when])])

    solution = solve(model(), 2, regressor=Grid(40))
    solution.save(tmp_path / "s.pt")
    loaded = Solution.load(tmp_path / "s.pt", model())
    assert torch.equal(loaded.y(0.5, [[0.3]]), solution.y(0.5, [[0.3]]))
    for other in (model(amount=1.1), model(when=0.6)):
        with pytest.raises(InputError, match="another model"):
            Solution.load(tmp_path / "s.pt", other)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (lambda: [Payment(first)], "Payment needs a list of times"),
        (lambda: [Payment(first, [1.5])], r"events\[0\] \(Payment\).times must lie in"),
        (lambda: [Exercise(first), Reset(first, [0.5])], r"\(Reset\).move must return shape"),
        (lambda: [Cancel(lambda t, x: x)], r"\(Cancel\).price must return shape"),
        (lambda: [Exercise(3.0)], "Exercise needs a function"),
        (lambda: [Exercise(first, True)], "must be a list of times"),
        (lambda: [Wall(lambda t, x: x[:, 0] - 1)], "outside its Wall"),
        (lambda: [first], "events must be a list of objects"),
    ],
)
def test_a_wrong_event_is_named(events, words):
    with pytest.raises(InputError, match=words):
        solve(with_events(events()), 2)


def test_what_cannot_take_events_says_so():
    events = [Payment(first, [0.5])]
    with pytest.raises(InputError, match="DeepBSDE cannot solve an equation with a payment"):
        solve(with_events(events), 2, scheme=schemes.DeepBSDE())
    with pytest.raises(InputError, match="CoupledFBSDE takes no events"):
        solve(toy(kind=CoupledFBSDE, given={"events": events}), 2)
