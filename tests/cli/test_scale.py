import pytest
from helpers import numbers, results_in, run_script
from reference import DISCRETE

SMALL = ("model=ou", "steps=4", "eval_paths=256", "paths=512", "errors=[y0,y_strong]")
DDP = ("trainer.devices=2", "trainer.strategy=ddp", "hydra.run.dir=ddp")


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local", "ray"])
def test_launchers_give_the_serial_numbers(cli, tmp_path, launcher):
    words = (
        "--multirun",
        f"hydra/launcher={launcher}",
        *SMALL,
        "seed=0,1",
        "hydra.sweep.dir=sweep",
    )
    done = run_script("train", *words, cwd=tmp_path, timeout=300)
    assert done.returncode == 0, done.stderr
    cli("train", *SMALL, "repeats=2")
    assert numbers("sweep/0") + numbers("sweep/1") == numbers("run")
    assert results_in("sweep/0")["environment"]["threads"] == 1


@pytest.mark.slow
def test_the_suite_runs_under_a_launcher(cli, tmp_path):
    words = ("--multirun", "hydra/launcher=joblib", "experiment=suite", "models=logistic,waves")
    words += ("schemes=[additive]", "seconds=0.2", "steps=2", "hydra.sweep.dir=sweep")
    done = run_script("compare", *words, cwd=tmp_path, timeout=300)
    assert done.returncode == 0 and "2 of 2 jobs finished" in done.stdout, done.stderr
    assert cli("compare", "folders=[sweep]").status == 0
    assert [row["model"] for row in results_in("run")["leaderboard"]] == ["logistic", "waves"]


def test_ddp_in_low_dimension(tmp_path):
    done = run_script("train", *SMALL, *DDP, "errors=all", cwd=tmp_path, timeout=300)
    assert done.returncode == 0, done.stderr
    results = results_in(tmp_path / "ddp")
    assert results["environment"]["processes"] == 2
    assert results["runs"][0]["y0"] == pytest.approx(
        DISCRETE["ou", "explicit", "euler"][4][0], 1e-6
    )
    assert done.stdout.count("the discrete solutions") == len(list(tmp_path.rglob("events.*"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("targets", ["antithetic", "formula"])
def test_ddp_uses_the_paths_of_all_ranks(cli, tmp_path, targets):
    words = ("model=barenblatt", "model.dim=6", "steps=4", "eval_paths=1024", "errors=[y0]")
    words += (f"targets={targets}",)
    done = run_script("train", *words, *DDP, cwd=tmp_path, timeout=300)
    assert done.returncode == 0, done.stderr
    cli("train", *words)
    (shared,), (alone,) = numbers("ddp"), numbers("run")
    assert shared["y0"] != alone["y0"] and shared["y0"] == pytest.approx(alone["y0"], rel=3e-3)
    assert abs(shared["y0_corrected"] - alone["y0_corrected"]) < 6 * alone["y0_stderr"]
    if targets == "formula":
        return  # its residuals are only what this one fit misses, so two fits do not compare
    # One rank's half of the paths would give √2 times the standard error.
    assert shared["y0_stderr"] == pytest.approx(alone["y0_stderr"], rel=0.25)
