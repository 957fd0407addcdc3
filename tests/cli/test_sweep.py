from pathlib import Path

import pytest
from helpers import results_in

from bsde_torch.cli import app

SMALL = ("model=logistic", "regressor=grid", "eval_paths=32", "repeats=1", "hydra.sweep.dir=sweep")


def runs_in_tensorboard():
    return sorted({path.parent.as_posix() for path in Path("sweep").rglob("events.*")})


def test_a_sweep_names_every_failure_and_what_differs(cli):
    done = cli("train", "--multirun", *SMALL, "errors=[y0]", "steps=0,2,-1")
    assert done.status == 2 and "1 of 3 jobs finished" in done.out
    assert "job 0 steps=0: steps must" in done.err and "job 2 steps=-1: steps must" in done.err
    assert "Orders in" not in done.out
    assert runs_in_tensorboard() == ["sweep/1/steps=2"]


def test_a_job_returns_its_error(cli, monkeypatch):
    def spy(*arguments):
        returned.append(run(*arguments))
        return returned[-1]

    returned, run = [], app._run_in_sweep
    monkeypatch.setattr(app, "_run_in_sweep", spy)
    cli("compare", "--multirun", *SMALL, "schemes=[explicit]", "steps=2,0")
    (row,) = results_in("sweep/0")["leaderboard"]
    assert returned == [pytest.approx(row["u_relative"]), float("inf")]
    assert runs_in_tensorboard() == [
        f"sweep/0/steps=2{own}" for own in ("", "/curves/explicit", "/table/001")
    ]
    unknown = ("model=allen_cahn", "model.dim=1", "hydra.sweep.dir=unknown")
    done = cli("compare", "--multirun", *SMALL[1:-1], *unknown, "schemes=[picard]", "steps=1")
    assert done.status == 0 and returned[-1] == float("inf") and "no true value" in done.out
