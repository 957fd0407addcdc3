"""Studies, comparisons, intervals and the commands on general equations."""

import pytest
import torch
from general_equations import Waves, general
from helpers import results_in

from bsde_torch import Board, compare, convergence, estimate, models, plot_paths, schemes

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    "model", [models.BurgersSystem(), models.Pontryagin(), models.PriceImpact()]
)
def test_y0_has_order_one_and_no_verdict(model):
    study = convergence(model, [16, 32, 64], eval_paths=256)
    for name in ("y0", "y_strong", *["mean"] * (model.initial is not None)):
        rate = study.rates[name]
        assert rate.order == pytest.approx(1, abs=0.6 if name == "y_strong" else 0.15), name
        assert rate.verdict is None and rate.theory is None
    assert len(plot_paths(study.solutions[16, 0]).axes) == 2


def test_errors_without_a_closed_form_are_differences():
    model = general(
        size=2, driver=lambda t, x, y, mean: y.flip(1) - mean, observed=lambda t, x: x.square()
    )
    study = convergence(model, [2, 4], paths=64, eval_paths=16)
    run, (coarse, fine) = study.runs[1], (study.solutions[n, 0] for n in (2, 4))
    assert run.components == fine.y0.tolist() and run.y0 == run.components[0]
    assert run.errors["y0"] == pytest.approx(float((fine.y0 - coarse.y0).norm()))
    assert set(run.errors) == {"y0", "z0", "x_strong", "y_strong", "z_strong", "mean"}


@slow
def test_a_board_of_general_and_coupled_problems(tmp_path):
    problems = {"waves": Waves(), "cva": models.CreditAdjustment(), "bz": models.BenderZhang(2)}
    methods = {
        "explicit": schemes.Explicit(),
        "heun": schemes.Heun(200),
        "deep": schemes.DeepBSDE(5),
    }
    board = compare(
        problems, methods, steps=4, repeats=1, eval_paths=64, reference=1e-2, time_step=True
    )
    rows = {(row["model"], row["method"]): row for row in board.records()}
    assert len(rows) == 7 and all(row["status"] == "ok" for row in rows.values())
    assert rows["waves", "heun"]["u"] < 0.1 and rows["cva", "explicit"]["y0"] < 0.2
    assert "DeepBSDE cannot solve" in repr(board).replace("\n", " ")
    board.save(tmp_path / "board.json")
    assert Board.load(tmp_path / "board.json").scores() == board.scores()


def assert_covers(found, true, rtol):
    assert found.converged, found.reason
    assert ((found.y0 - true).abs() <= 2 * found.half_width).all()
    assert (found.half_width <= 1.05 * rtol * true.abs()).all()


def test_an_interval_for_each_component():
    model = models.CreditAdjustment(2)
    found = estimate(model, 1e-2)
    assert found.low.shape == found.high.shape == (2,) and found.z0.shape == (2, 2)
    assert (
        found.half_width[0] < 1e-9
    )  # the forward's fit is exact, and gets none of the other's noise
    assert_covers(found, torch.tensor(model.known_value().y0, dtype=torch.float64), 1e-2)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_the_matrix_weights_correct_a_system_that_reads_z(seed):
    model = models.BurgersSystem(4, seed=seed)
    true = model.solution(0.0, model.x0[None])[0]
    found = estimate(model, 0.0, 1e-3, max_seconds=120)
    assert found.converged and ((found.y0 - true).abs() <= 2 * found.half_width).all()
    assert (found.half_width <= 1e-3).all()


@slow
def test_a_component_that_no_path_sees_has_no_interval():
    model = general(0.0, size=2, terminal=lambda x: torch.cat([x + 1, (x - 6).relu()], 1))
    found = estimate(model, 1e-2, max_seconds=5)
    assert not found.converged and "rare event" in found.reason and found.half_width.isinf().all()


@slow
def test_the_commands(cli, undrawn):
    words = ["model=price_impact", "steps=[2,4]", "paths=256", "eval_paths=32"]
    for scheme in (["scheme=explicit"], ["scheme=unbiased", "scheme.iterations=40"]):
        folder = scheme[0][7:]
        for _ in range(2):  # the second time it goes on from its folder
            done = cli("train", f"hydra.run.dir={folder}", *words, *scheme)
            assert done.status == 0 and "all components of Y_0" in done.out, done.err
        assert "mean" in results_in(folder)["rates"]
    done = cli("estimate", "model=credit_adjustment", "rtol=1e-2", "hydra.run.dir=interval")
    assert done.status == 0 and "component 1" in done.out
    assert len(results_in("interval")["estimate"]["components"]["low"]) == 2
    done = cli(
        "compare",
        "experiment=suite_general",
        "steps=2",
        "seconds=0.2",
        "repeats=1",
        "schemes=[additive,explicit]",
    )
    assert done.status == 0 and "uncertain_volatility" in done.out, done.err
