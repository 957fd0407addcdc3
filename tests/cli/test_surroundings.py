"""Terminals, clusters and config folders that are not ours."""

import os
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT, events_in, results_in, script

from bsde_torch.cli.runtime import Launcher

TINY = ("steps=1", "repeats=1", "eval_paths=16", "paths=128")


@pytest.mark.parametrize("encoding", ["ascii", pytest.param("cp1252", marks=pytest.mark.slow)])
def test_a_terminal_that_is_not_utf8(tmp_path, encoding):
    words = script("compare", *TINY, "repeats=2", "schemes=[explicit]", "hydra.run.dir=run")
    environment = os.environ | {"PYTHONIOENCODING": encoding, "LC_ALL": "C", "PYTHONUTF8": "0"}
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0 and b"Y_0 error" in done.stdout, done.stderr
    assert (tmp_path / "run" / "leaderboard.tex").read_bytes().isascii()


def test_slurm(cli, undrawn, monkeypatch):
    for name, value in {
        "NTASKS": "4",
        "JOB_NAME": "x",
        "PROCID": "2",
        "LOCALID": "2",
        "NODEID": "0",
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert "SLURM runs 4 tasks" in cli("train", *TINY, "trainer.devices=2").err
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert cli("train", *TINY, "errors=[y0]", "trainer.accelerator=auto").status == 0
    assert results_in("run")["environment"]["processes"] == 1


def test_ranks_under_salloc(cli, monkeypatch):
    def launch(self):
        places.append(self._fabric.strategy.cluster_environment)
        raise KeyboardInterrupt

    places, words = [], ("train", *TINY, "trainer.devices=2")
    monkeypatch.setattr(Launcher, "launch", launch)
    for name, value in {"NTASKS": "2", "JOB_NAME": "bash"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    cli(*words)  # from the shell of the allocation
    for name, value in {"PROCID": "1", "LOCALID": "1", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert "--ntasks-per-node=2" in cli(*words).err
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", "2")
    cli(*words)  # by srun
    assert [place.creates_processes_externally for place in places] == [False, True]
    assert places[1].global_rank() == 1


def test_compare_composes_the_files_of_its_lists(cli):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/calm.yaml").write_text("defaults: [gbm]\nsigma: 0.1\nstrike: ${.x0}\n")
    assert (
        cli("compare", "--config-dir", "mine", "models=[calm]", "schemes=[explicit]", *TINY).status
        == 0
    )
    (method,) = Path("run/methods").iterdir()
    assert [results_in(method)["settings"]["model"][key] for key in ("sigma", "strike")] == [
        0.1,
        100,
    ]


def test_a_network_by_config_is_watched_while_it_trains(cli, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    words = ("regressor=network", "regressor.factory=residual.network", "regressor.iterations=60")
    optimiser = "regressor.optimizer._target_=torch.optim.RMSprop"
    assert cli("train", *TINY, "steps=2", "errors=[y0]", *words, optimiser).status == 0
    for name in ("loss", "held_out", "y0"):
        assert [e.step for e in events_in("run").Scalars(f"training_{name}/N=2 seed=0")][:2] == [
            25,
            50,
        ]


def test_picard_and_estimate_are_rivals(cli):
    words = ("model=gbm", "schemes=[picard,estimate]", "+tune.estimate.rtols=[1e-2]", "repeats=1")
    assert cli("compare", *words).status == 0
    rows = {row["rung"]: row for row in results_in("run")["leaderboard"]}
    assert rows["rtol 0.01"]["y0_error"] < 0.16 and rows["depth 4"]["y0_error"] < 0.8


def test_the_exercise_region_is_drawn(cli):
    assert cli("estimate", "model=american_put", "model.dates=3").status == 0
    assert Path("run/figures/exercise.png").exists() and results_in("run")["estimate"]["bounds"]
