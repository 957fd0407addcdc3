"""How a board judges: scores, paired intervals, budgets, failures and stored boards."""

import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT
from methods import Skewed
from problems import toy
from torch.utils.flop_counter import FlopCounterMode

from bsde_torch import Board, Box, InputError, compare, models, schemes
from bsde_torch.report import board_file

SMALL = {"steps": 2, "eval_paths": 64}


def simulated(errors, **of_a_run):
    """A board from errors of u, by method, problem and seed. NaN stands for a failed fit."""

    def run(seed, error):
        found = {"steps": 8, "seed": seed, "seconds": 1.0, "y0": 1.0, "errors": {}} | of_a_run
        if math.isnan(error):
            return found | {"status": "failed", "reason": "It diverged."}
        return found | {"status": "ok", "relative": {"u": error}}

    return Board(
        [
            {
                "names": {"model": str(k), "scheme": method, "regressor": "", "forward": ""},
                "settings": {"model": str(k), "p": 2},
                "runs": [run(*one) for one in enumerate(seeds)],
            }
            for method, problems in errors.items()
            for k, seeds in enumerate(problems)
        ]
    )


@pytest.mark.parametrize(("problems", "seeds"), [(1, 3), (3, 5), (6, 1)])
def test_the_intervals_cover_also_if_a_seed_is_lucky_everywhere(problems, seeds):
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        base = 0.01 * rng.lognormal(size=(problems, seeds))
        luck = rng.normal(0, 0.2, seeds) * (seeds > 1) + rng.normal(0, 0.2, (problems, seeds))
        found.append(simulated({"a": 0.5 * base * np.exp(luck), "b": base}).versus("a", "b"))
    assert 0.92 < np.mean([one.low < 0.5 < one.high for one in found]) < 0.98
    assert np.median([one.high / one.low for one in found]) < (4 if seeds == 3 else 1.9)


def test_scores_and_verdicts():
    board = simulated(
        {
            "best": [[0.01, 0.02, 0.03], [0.1, 0.1, 0.1]],
            "close": [[0.02, 0.02, 0.02], [0.1, 0.1, 0.1]],
            "poor": [[0.08, 0.15, 0.25], [math.nan, 7.0, 0.8]],
        }
    )
    assert board.scores() == pytest.approx({"best": 1, "close": 1, "poor": (7.5 * 10) ** 0.5})
    assert list(board.scores())[-1] == "poor"
    verdicts = [board.versus(*pair).verdict for pair in [("best", "poor"), ("poor", "close")]]
    assert verdicts == ["better", "worse"] and board.versus("best", "close").verdict == "unclear"
    lines = [line.split() for line in repr(board).splitlines()]
    assert ["best", "*2.0±1.0", "*10±0"] in lines and ["close", "*2.0±0.0", "*10±0"] in lines
    assert ["poor", "16±9", "390±438", "(2", "of", "3)"] in lines
    one = simulated({"a": [[0.1]], "b": [[0.4]]}).versus("a", "b")
    assert (one.ratio, one.low, one.high, one.verdict) == (0.25, 0, math.inf, "unclear")
    with pytest.raises(InputError, match="Did you mean 'best'"):
        board.versus("bets", "poor")
    with pytest.raises(InputError, match="known error of z"):
        board.versus("best", "poor", error="z")


class Faulty(schemes.Additive):
    """Its second fit goes wrong."""

    def __init__(self, fault):
        super().__init__(2)
        self.fault = fault

    def solve(self, level):
        self.unlucky = level.seed == 1
        if self.unlucky and self.fault:
            self.fault()
        return super().solve(level)

    def evaluate(self, network, paths):
        y, z = super().evaluate(network, paths)
        far = (paths.x[..., 0].abs() > 1) & (self.unlucky and paths.x.shape[1] == 64)
        return y.masked_fill(far, math.nan), z


@pytest.mark.parametrize("fault", [None, sys.exit, Path("no such file").read_text])
def test_any_fault_costs_one_seed(fault):
    board = compare({"m": models.Logistic()}, {"s": Faulty(fault)}, repeats=3, **SMALL)
    assert [row["status"] for row in board.records()] == ["ok", "failed", "ok"]
    assert "(2 of 3)" in repr(board)


def test_ctrl_c_carries_the_board():
    def interrupt():
        raise KeyboardInterrupt

    methods = {"first": schemes.Additive(2), "second": Faulty(interrupt), "third": Skewed(1, 1)}
    with pytest.raises(KeyboardInterrupt) as caught:
        compare({"m": models.Logistic()}, methods, repeats=2, **SMALL)
    found = [(row["method"], row["seed"]) for row in caught.value.board.records()]
    assert found == [("first", 0), ("first", 1), ("second", 0)]


@pytest.fixture(scope="module")
def budgets():
    methods = {"trained": schemes.Additive(), "regressed": schemes.Explicit()}
    problems = {"one": models.Logistic(), "two": models.Barenblatt(dim=4)}
    return compare(problems, methods, seconds=[0.1, 1e-4], repeats=1, time_step=True, **SMALL)


def test_a_list_of_budgets_gives_a_fit_for_each(budgets):
    rows = [(row["dim"], row["method"], row["budget"]) for row in budgets.records()]
    own = [("trained", 1e-4), ("trained", 0.1), ("regressed", None)]
    assert rows == [(dim, *row) for dim in (1, 4) for row in own]
    assert all(row["flops"] > 0 for row in budgets.records())
    assert budgets.versus("trained", "regressed").pairs == 4
    assert "trained, 0.1 s" in repr(budgets) and "missed its budget" in repr(budgets)


def test_the_time_step_s_row_is_the_error_of_an_accurate_fit(budgets):
    (row,) = (row for row in budgets._rows if (row["model"], row["method"]) == ("one", "regressed"))
    for name in ("y0", "u", "z"):
        assert row[f"{name}_time_step"] == pytest.approx(row[f"{name}_relative"], rel=0.25)


@pytest.mark.parametrize(
    ("x", "points"), [("seconds", 2), ("flops", 2), ("steps", 1), ("dim", 2)]
)  # fmt: skip
def test_the_plot_has_four_axes(budgets, x, points):
    axis = budgets.plot(x=x).axes[1]
    costs = axis.containers[0][0].get_xdata()
    assert len(costs) == points and {*costs} <= {row[x] for row in budgets.records()}
    assert axis.get_xscale() == axis.get_yscale() == "log"


def test_flops_are_those_of_pytorch_s_counter():
    class Plain(Skewed):
        def phases(self, network):
            return [schemes.Phase(self.loss, begin=self.begin), schemes.Phase(self.loss, batch=32)]

        def begin(self, network, paths):
            torch.ones(100, 100) @ torch.ones(100, 100)

        def loss(self, network, paths):
            return network(paths.x).sum()

    with FlopCounterMode(display=False) as counter:
        Plain.begin(None, None, None)
        for batch in 5 * [16] + 5 * [32]:
            torch.nn.Linear(1, 1)(torch.ones(3, batch, 1)).sum().backward()
    (row,) = compare({"m": models.Logistic()}, {"s": Plain(1, 1)}, repeats=1, **SMALL).records()
    assert row["flops"] == counter.get_total_flops()


def test_start_reaches_the_fits():
    def value(**keys):
        board = compare({"m": models.Logistic()}, {"s": schemes.Additive(3)}, repeats=1, **keys)
        return board.records()[0]["value"]

    assert value(**SMALL) != value(start=Box([-3.0], [3.0]), **SMALL)


def test_a_stored_board_opens_whole(budgets, tmp_path):
    budgets.save(tmp_path / "board.json")
    loaded = Board.load(tmp_path / "board.json")
    assert loaded.records() == budgets.records() and repr(loaded + budgets) == repr(budgets)
    for content, expected in [
        ("{", "not JSON"), ('{"format": 2}', "newer format 2"), ('{"format": 1}', "are missing"),
    ]:  # fmt: skip
        (tmp_path / "board.json").write_text(content)
        with pytest.raises(InputError, match=expected):
            Board.load(tmp_path / "board.json")


def test_a_board_of_format_1_opens():
    folder = ROOT / "tests/fixtures/boards"
    expected = json.loads((folder / "format1_records.json").read_text())
    records = Board.load(folder / "format1.json").records()
    assert [{key: row[key] for key in expected[0]} for row in records] == expected


def test_boards_join_only_the_same_method_on_the_same_equation():
    class Edited(Skewed):
        def loss(self, network, paths):
            return 2 * super().loss(network, paths)

    def one(scheme, model, seed):
        return compare({"m": model}, {"s": scheme}, repeats=1, seed=seed, **SMALL)

    def rows(board):
        return [(row["model"], row["method"], row["seeds"]) for row in board._rows]

    model = models.Logistic()
    first = one(Skewed(1.1, 1), model, 0)
    assert rows(first + one(Skewed(1.1, 1), models.Logistic(), 1)) == [("m", "s", 2)]
    assert len(rows(first + one(Skewed(1.2, 1), model, 1))) == 2
    assert len(rows(first + one(Edited(1.1, 1), model, 1))) == 2
    assert [row[0] for row in rows(first + one(Skewed(1.1, 1), toy([0.0]), 1))] == ["m #1", "m #2"]


def test_rows_from_another_machine_meet_by_flops():
    far = {"machine": {"processor": "Abacus", "id": "0"}}
    stored = [simulated({"old": [[e]]}, flops=f, **far) for e, f in ((0.4, 1e9), (0.1, 4e9))]
    stored[1]._results[0]["runs"][0]["steps"] = 16
    board = Board(stored[0]._results + stored[1]._results) + simulated({"new": [[0.3]]}, flops=2e9)
    table, at_equal_flops = (" ".join(t.split()) for t in repr(board).split("At equal flops"))
    assert table.index("old, N=8") < table.index("new") < table.index("old, N=16")
    assert "another machine: Abacus" in table and "*" not in table
    assert "GFLOP 2 old 20 new 30" in at_equal_flops
    assert board_file.this_machine()["id"] != "0"
