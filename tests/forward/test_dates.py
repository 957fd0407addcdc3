import math

import pytest
import torch
from helpers import PATH_SCHEMES, made, options
from hypothesis import given
from hypothesis import strategies as st
from problems import call, toy

from bsde_torch import InputError, ModelWarning, Solution, convergence, models, solve
from bsde_torch.forward import Exact
from bsde_torch.forward.dates import spaced
from bsde_torch.regressors import Grid
from bsde_torch.schemes import CrankNicolson

DATES = [0, 0.5, 0.9, 1]


@given(
    st.sets(st.integers(1, 999), max_size=6),
    st.integers(7, 40),
    st.sampled_from(["even", "graded"]),
)
def test_breaks_are_dates_and_refinements_are_nested(marks, steps, spacing):
    breaks = sorted(mark / 500 for mark in marks)
    grid = spaced(2.0, steps, spacing, breaks)
    assert grid.steps == steps and set(breaks) <= set(grid.dates) and min(grid.widths) > 0
    assert grid.refined(4).dates[::4] == pytest.approx(grid.dates)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"dates": [0, 0.6, 0.4, 1]}, "increasing"),
        ({"dates": [0.1, 1]}, "from 0 to the horizon"),
        ({"dates": DATES, "steps": 3}, "one or the other"),
        ({"spacing": "gradd"}, "graded"),
    ],
)
def test_bad_dates(settings, words):
    with pytest.raises(InputError, match=words):
        solve(toy(), **settings)


@pytest.mark.parametrize("name", options("scheme"))
def test_every_scheme_takes_uneven_dates(name, tmp_path):
    budget = (
        {"first_iterations": 200, "iterations": 60} if "dbdp" in name or name == "multistep" else {}
    )
    budget = {"iterations": 150, "rate": 0.03} if name in PATH_SCHEMES else budget
    model = toy(terminal=lambda x: x[:, 0], driver=lambda t, x, y, z: 4 * t + 0 * y)
    solution = solve(model, dates=DATES, scheme=made("scheme", name, **budget), paths=2048)
    # ∫4t dt by the left ends of these steps, the right ends, or both. Even steps give 4/3 or 8/3.
    exact = {"deep_splitting": 2.84, "crank_nicolson": 2.0, "heun": 2.0}
    exact = (exact | {"deep_picard": 2.0, "martingale": 2.0}).get(name, 1.16)
    assert solution.y0 == pytest.approx(exact, abs=0.08) and solution.dates.tolist() == DATES
    solution.save(tmp_path / "s.pt")
    assert torch.equal(
        Solution.load(tmp_path / "s.pt", model).y(0.7, [[0.2]]), solution.y(0.7, [[0.2]])
    )


def test_declared_breaks_are_dates_and_found_ones_are_warned_of():
    def diffusion(t, x):
        return torch.where(t < 0.95, 0.2, 0.4) * x

    with pytest.warns(ModelWarning, match=r"breaks=\[0.95\]"):
        assert 0.95 not in solve(call(diffusion=diffusion), 2, regressor=Grid()).dates
    declared = call(diffusion=diffusion, given={"breaks": [0.95]})
    assert solve(declared, 2, regressor=Grid()).dates.tolist() == [0, 0.95, 1]
    with pytest.raises(InputError, match="too few"):
        solve(declared, 1)


def test_an_exact_step_is_checked_across_a_break():
    def size(t):
        return torch.where(t < 0.7, 1.0, 2.0)

    model = toy(
        diffusion=lambda t, x: size(t) + 0 * x, exact_step=lambda t, x, h, dw: x + size(t) * dw
    )
    with pytest.raises(InputError, match="across the break"):
        solve(model, 2)


def test_graded_dates_meet_the_closed_form_at_a_jump():
    study = convergence(
        models.Digital(),
        [8, 16],
        spacing="graded",
        errors=["e_p"],
        regressor=Grid(),
        eval_paths=32768,
    )
    for run in study.runs:
        t = study.solutions[run.steps, 0].dates
        exact = 0.25 - float((t.diff() / (2 * math.pi * (1 - t[:-1] ** 2).sqrt())).sum())
        assert run.errors["e_p"] == pytest.approx(exact**0.5, rel=0.03)


@pytest.mark.parametrize(
    ("model", "forward", "order"),
    [(models.Logistic(), None, 2), (models.Kepler(), Exact(), 2), (models.Kepler(), None, 1)],
)
def test_crank_nicolson(model, forward, order):
    study = convergence(
        model,
        [8, 16, 32],
        scheme=CrankNicolson(),
        forward=forward,
        regressor=Grid(200),
        errors=["y0", "z0"],
    )
    for rate in study.rates.values():
        assert rate.theory == order and rate.order == pytest.approx(order, abs=0.2)
