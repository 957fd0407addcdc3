import csv
import sys
from pathlib import Path

import pytest
from helpers import ROOT, events_in, results_in
from reference import DISCRETE, TRUTH

from bsde_torch import Board

EXAMPLES = ("--config-dir", ROOT / "examples" / "conf")
SMALL = ("repeats=2", "eval_paths=256", "paths=512")


def board(folder="run"):
    rows = csv.DictReader(Path(folder, "leaderboard.csv").read_text().splitlines())
    return {(row["method"], row["steps"]): row for row in rows}


def test_a_scheme_and_a_regressor_from_outside_take_part(cli):
    words = ("model=ou", "schemes=[explicit,theta,dbdp2]", "regressors=[grid,bumps]", "steps=[4,8]")
    done = cli("compare", *EXAMPLES, *words, *SMALL)
    assert done.status == 0 and max(map(len, done.out.splitlines())) <= 80
    rows, error = board(), TRUTH["ou"][0] - DISCRETE["ou", "explicit", "euler"][8][0]
    assert float(rows["explicit/bumps", "8"]["y0_error"]) == pytest.approx(error, rel=0.01)
    assert float(rows["theta/grid", "8"]["y0_error"]) < error
    assert rows["dbdp2/grid", ""]["status"] == "refused"
    # E sin(X_T + 0.1), where X_T is normal with mean 1/e and variance (1 − e⁻²)/8.
    linear = rows["theta/grid", "8"]
    assert abs(float(linear["y0_without_driver"]) - 0.427275) < 4 * float(
        linear["y0_without_driver_stderr"]
    )
    assert "theta/grid" in Path("run/leaderboard.tex").read_text()
    images = sorted(events_in("run").Tags()["images"])
    assert images == ["0 leaderboard/0 table", "0 leaderboard/1 ou", "figures/work_precision_1_ou"]
    by_steps = events_in("run/curves/theta+grid").Scalars("ou/error of u by N")
    assert [event.step for event in by_steps] == [4, 8]
    assert by_steps[1].value == pytest.approx(float(linear["u_relative"]))

    assert cli("compare", "folders=[run]", "hydra.run.dir=again").status == 0
    assert board("again") == {key: row for key, row in rows.items() if row["status"] == "ok"}


def test_a_method_that_diverges_is_a_row(cli):
    Path("stiff.py").write_text(
        "from bsde_torch.models import Digital\n"
        "class Stiff(Digital):\n"
        "    solution = None\n"
        "    def driver(self, t, x, y, z): return -300 * y\n"
        "    def terminal(self, x): return x[:, 0].cos()\n"
    )
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/stiff.yaml").write_text("_target_: stiff.Stiff\n")
    done = cli(
        "compare",
        "--config-dir",
        "mine",
        "model=stiff",
        "schemes=[explicit,implicit]",
        "steps=4",
        *SMALL,
    )
    assert done.status == 1
    assert [row["status"] for row in board().values()] == ["ok", "failed"]
    assert "too large for the driver" in board()["explicit", "4"]["reason"]


def test_an_lstm_takes_part_and_goes_on_under_a_raised_budget(cli):
    def run(iterations):
        words = ("model=logistic", "scheme=recurrent", "steps=2", "repeats=1", "eval_paths=32")
        done = cli("compare", *EXAMPLES, *words, f"scheme.iterations={iterations}")
        return done, results_in("run")["runs"][0]

    done, first = run(10)
    assert done.status == 0 and first["relative"]["u"] > 0
    assert events_in("run/curves/recurrent").Scalars("logistic/error of u by millisecond, N=2")
    longer = run(20)[1]
    assert longer["training"]["continued_from"] == [10]
    assert longer["curve"][0] == first["curve"][0]
    done, kept = run(5)
    assert done.status == 2 and "scheme.iterations (20 -> 5)" in done.err and kept == longer


def test_tune_reaches_the_default_regressor(cli):
    cli("compare", "schemes=[explicit]", "steps=1", "+tune.mlp.width=9", *SMALL)
    (method,) = Path("run/methods").iterdir()
    assert results_in(method)["settings"]["regressor"]["width"] == 9


@pytest.mark.slow
def test_paths_by_scheme_and_a_budget_that_they_use_up(cli):
    words = ("model=logistic", "schemes=[dbdp1,additive]", "steps=2", "repeats=1", "eval_paths=32")
    assert "Did you mean 'dbdp1'" in cli("compare", *words, "paths={dbpd1:64}").err
    done = cli("compare", *words, "paths={dbdp1:64}", "seconds=1e-9")
    paths = [results_in(one)["resolved"]["paths"] for one in sorted(Path("run/methods").iterdir())]
    assert paths[1] == 64 < paths[0] and "It made a single iteration" in done.out


def test_a_report_from_train_folders(cli, undrawn):
    for nodes in (4, 8):
        cli(
            "train",
            "steps=2",
            f"nodes={nodes}",
            "errors=[y0]",
            *SMALL,
            f"hydra.run.dir=runs/{nodes}",
        )
    assert cli("compare", "folders=runs").status == 0
    assert {method for method, _ in board()} == {"explicit nodes=4", "explicit nodes=8"}


def test_the_worked_examples(cli):
    assert cli("estimate", *EXAMPLES, "model=fisher", "hydra.run.dir=fisher").status == 0
    cli("train", *EXAMPLES, "model=fisher", "steps=[8,16,32]", "errors=[y0]", "regressor=grid")
    found = results_in("fisher")["estimate"]
    assert found["low"] < results_in("run")["extrapolated_y0"] < found["high"]
    assert (
        cli("estimate", *EXAMPLES, "model=basket", "rtol=1e-2", "hydra.run.dir=basket").status == 0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "tolerance"),
    [
        (["experiment=deep_bsde_paper"], 3e-3),
        (["experiment=dbdp_paper", "model.dim=5"], 1e-2),
        (["experiment=dbdp_paper", "model.dim=10"], 1e-2),
    ],
)
def test_published_methods_reach_their_papers_accuracy(cli, words, tolerance):
    assert cli("compare", *words).status == 0
    for row in board().values():
        assert float(row["y0_error"]) < tolerance * abs(float(row["true_y0"]))


OWN = "from bsde_torch.schemes import Additive\nclass Own(Additive):\n    def loss(self, n, p):\n"
TINY = ("model=logistic", "steps=2", "repeats=1", "eval_paths=32")


def own_scheme(body, *names):
    Path("own_loss.py").write_text(f"{OWN}        {body}\n")
    sys.modules.pop("own_loss", None)
    Path("mine/scheme").mkdir(parents=True, exist_ok=True)
    for name in names:
        Path(f"mine/scheme/{name}.yaml").write_text("_target_: own_loss.Own\niterations: 2\n")


def test_folders_keep_edited_code_and_other_names_apart(cli):
    for folder, body in (
        ("a", "return super().loss(n, p)"),
        ("b", "return super().loss(n, p) / 2"),
    ):
        own_scheme(body, "own", "twin")
        schemes = "schemes=[own,twin]" if folder == "a" else "schemes=[own]"
        cli("compare", "--config-dir", "mine", schemes, *TINY, f"hydra.run.dir=runs/{folder}")
    assert cli("compare", "folders=runs").status == 0
    assert {method for method, _ in board()} == {"own (code 1)", "own (code 2)", "twin"}


def test_ctrl_c_leaves_the_table_of_what_has_finished(cli):
    own_scheme("raise KeyboardInterrupt", "own")
    words = ("schemes=[additive,own]", "tune.additive.iterations=2", *TINY)
    done = cli("compare", "--config-dir", "mine", *words)
    assert done.status == 130 and "additive" in done.out and list(board()) == [("additive", "2")]


def test_budgets_a_stored_board_and_what_tensorboard_shows(cli):
    assert cli("compare", "schemes=[explicit]", *TINY, "hydra.run.dir=earlier").status == 0
    words = ("schemes=[additive]", "seconds=[0.1,0.2]", "board=earlier/board.json", *TINY)
    done = cli("compare", *words)
    assert done.status == 0 and all(n in done.out for n in ("additive, 0.1 s", "explicit"))
    assert [row["budget"] for row in Board.load("run/board.json").records()] == [None, 0.1, 0.2]
    assert Path("run/figures/work_precision_1_logistic.pdf").read_bytes().startswith(b"%PDF")
    assert len(list(Path("run/table").glob("*/events*"))) == 3
    for folder in (*Path("run/curves").iterdir(), *Path("earlier/curves").iterdir()):
        events = events_in(folder)
        assert all(len(events.Scalars(tag)) > 1 for tag in events.Tags()["scalars"])
