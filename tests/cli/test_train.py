import csv
import errno
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import events_in, numbers, results_in, run_script, script, snapshot
from reference import DISCRETE

from bsde_torch import Solution, models

SMALL = ("model=ou", "eval_paths=256", "paths=512", "errors=[y0,y_strong]")


def test_end_to_end_read_back_from_the_events(tmp_path):
    done = run_script("train", "steps=[32,8,16]", "eval_paths=16384", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert max(len(line) for line in done.stdout.splitlines()) <= 80
    (folder,) = tmp_path.glob("outputs/*/*")
    results, events = results_in(folder), events_in(folder)
    y0 = DISCRETE["gbm", "explicit", "euler"][8][0]
    logged = events.Scalars("errors/y0")
    assert [event.step for event in logged] == [8, 16, 32]
    assert logged[0].value == pytest.approx(16.165749819 - y0, rel=1e-3)
    assert events.Scalars("order/y_strong")[0].value == pytest.approx(0.5, abs=0.05)
    assert len(events.Scalars("held_out_residual/N=16")) == 15
    images = sorted(events.Tags()["images"])
    assert images[:2] == ["convergence/0 all errors", "convergence/1 y0"]
    assert images[9:] == [f"figures/{name}" for name in ("fit", "orders", "paths", "solution")]
    assert folder.parent.name == "gbm_explicit"
    assert events.Scalars("training_y0/N=8 seed=0")
    assert b"agrees" in events.Tensors("verdicts/text_summary")[0].tensor_proto.string_val[0]
    assert events.PluginTagToContent("hparams")
    assert results["rates"]["y0"]["verdict"] == "agrees"
    rows = list(csv.DictReader((folder / "errors.csv").read_text().splitlines()))
    assert float(rows[0]["y_strong"]) == results["runs"][0]["errors"]["y_strong"]
    saved = Solution.load(folder / "solutions" / "steps8_seed0.pt", models.GBM())
    assert saved.y0 == results["runs"][0]["y0"]


_UNBROKEN = {}


@pytest.fixture
def unbroken(cli):
    if not _UNBROKEN:
        cli("train", *SMALL, "steps=[2,4,16]", "repeats=2", "hydra.run.dir=whole")
        _UNBROKEN.update(runs=numbers("whole"), rates=results_in("whole")["rates"])
    return _UNBROKEN["runs"]


def test_a_longer_ladder_and_more_repeats_reuse_the_folder(cli, unbroken, undrawn):
    cli("train", *SMALL, "steps=4")
    (first,), watching = results_in("run")["runs"], events_in("run")
    cli("train", *SMALL, "steps=[2,4,16]", "repeats=2")
    assert first in results_in("run")["runs"]  # with its seconds, so it was not run again
    assert numbers("run") == unbroken
    assert results_in("run")["rates"] == _UNBROKEN["rates"]
    for reader in (watching.Reload(), events_in("run")):
        assert [event.step for event in reader.Scalars("errors/y0")] == [2, 4, 16]


@pytest.mark.parametrize(
    "stop", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_a_stopped_run_goes_on(cli, unbroken, undrawn, stop):
    words = (*SMALL, "repeats=2", "hydra.run.dir=run")
    process = subprocess.Popen(
        script("train", *words, "steps=[2,4,16,5000]"), stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )  # fmt: skip
    while not Path("run/results.json").exists() and process.poll() is None:
        time.sleep(0.02)
    assert "Another run" in cli("train", *words, "steps=2").err
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]
    assert cli("train", *words, "steps=[2,4,16]").status == 0
    assert numbers("run") == unbroken


def test_a_full_disk_loses_nothing(cli, unbroken, undrawn, monkeypatch):
    calls, words = iter(range(1000)), (*SMALL, "steps=[2,4,16]", "repeats=2")

    def fsync(handle):
        if next(calls) >= 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        done = cli("train", *words)
    assert done.status == 1 and "No space left" in done.err
    assert numbers("run") == unbroken[:2]
    cli("train", *words)
    assert numbers("run") == unbroken


def test_other_settings_are_refused_and_change_nothing(cli, undrawn):
    cli("train", *SMALL, "steps=2")
    before = snapshot("run")
    done = cli("train", *SMALL, "steps=2", "model.s=0.4", "p=3")
    assert done.status == 2 and "model.s (0.5 -> 0.4), p (2 -> 3)" in done.err
    assert "results of train" in cli("estimate", "model=ou").err
    assert snapshot("run") == before


def test_a_refused_sweep_changes_nothing(cli, undrawn):
    words = ("--multirun", *SMALL, "steps=1", "errors=[y0]", "hydra.sweep.dir=sweep")
    assert cli("train", *words).status == 0
    before = snapshot("sweep")
    assert "model.s (0.5 -> 0.4)" in cli("train", *words, "model.s=0.4").err
    assert snapshot("sweep") == before


def test_a_level_that_diverges_is_recorded_and_the_others_are_kept(cli):
    done = cli("train", "model=logistic", "model.horizon=40", "model.x0=-40", "steps=[4,128]",
               "errors=[y0]", "paths=512")  # fmt: skip
    failed, kept = results_in("run")["runs"]
    assert done.status == 1 and "diverged at date" in done.err
    assert (failed["status"], failed["y0"], kept["status"]) == ("failed", None, "ok")


def test_estimate(cli):
    assert cli("estimate", "model=hjb", "model.dim=10", "rtol=3e-3").status == 0
    results = results_in("run")
    assert results["estimate"]["low"] < results["truth"]["y0"] < results["estimate"]["high"]
    assert events_in("run").Scalars("estimate/half_width")[-1].value < 3e-3 * results["truth"]["y0"]
    done = cli("estimate", "model=hjb", "max_seconds=0.01", "hydra.run.dir=short")
    assert done.status == 1 and "Time ran out" in done.err
    assert results_in("short")["estimate"]["converged"] is False


@pytest.mark.slow
def test_limit_law(cli):
    cli(
        "train",
        "experiment=paper",
        "steps=[8,64]",
        "errors=[y0]",
        "regressor=grid",
        "eval_paths=8192",
    )
    laws = {(law["horizon"], law["form"]): law["x"] for law in results_in("run")["limit_law"]}
    assert laws[1, "corrected"]["verdict"] == laws[0.25, "corrected"]["verdict"] == "agrees"
    assert laws[0.25, "printed"]["verdict"] == "disagrees"
    assert laws[0.25, "printed"]["variance_ratio"] == pytest.approx(0.25, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "allowed"),
    [
        (["model=gbm"], {"agrees"}),
        (["experiment=paper"], {"agrees"}),
        (["model=torus"], {"agrees", "faster"}),
    ],
)
def test_the_default_ladder(cli, words, allowed):
    assert cli("train", *words).status == 0
    assert {rate["verdict"] for rate in results_in("run")["rates"].values()} <= allowed
