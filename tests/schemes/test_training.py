import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import numbers, results_in, run_script, snapshot
from methods import MODEL, fitted, noisy
from problems import toy
from recurrent import Recurrent

from bsde_torch import InputError, convergence, solve
from bsde_torch.cli import progress
from bsde_torch.core.adam import Descent
from bsde_torch.models import Barenblatt
from bsde_torch.regressors import Network
from bsde_torch.schemes import DBDP1, DBDP2, Additive, DeepBSDE, Multistep, Unbiased
from bsde_torch.training import loop

SMALL = ("model=barenblatt", "model.dim=4", "scheme=additive", "eval_paths=32", "errors=[y0]")


def halving(optimiser):
    return torch.optim.lr_scheduler.StepLR(optimiser, 4, 0.5)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0.0)
    return tmp_path / "checkpoint.pt"


@pytest.fixture
def clocked(monkeypatch):
    """A method whose iterations take 1/64 s each, on a clock that nothing else moves."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    class Clocked(Additive):
        def loss(self, network, paths):
            now[0] += 1 / 64
            return super().loss(network, paths)

    return Clocked


@pytest.mark.parametrize(
    ("scheme", "regressor"),
    [
        (Unbiased(12), None),
        (Recurrent(12, optimizer=torch.optim.RMSprop), None),
        (DeepBSDE(12), None),
        (Multistep(first_iterations=6, iterations=6), Network(noisy)),
        (DBDP2(first_iterations=6, iterations=6, optimizer=torch.optim.SGD), None),
        (Additive(12), Network(noisy, schedule=halving)),
    ],
)
def test_an_interrupted_fit_ends_as_an_unbroken_one(file, scheme, regressor):
    whole, _, course = fitted(None, scheme, regressor=regressor)
    with pytest.raises(KeyboardInterrupt):
        fitted(file, scheme, stop=0.8, regressor=regressor)
    for earliest in (0.5, 1.0):  # the second time, it is finished
        resumed, fractions, readings = fitted(file, scheme, regressor=regressor)
        assert min(fractions, default=1.0) >= earliest and readings == course
        assert resumed.y0 == whole.y0 and torch.equal(resumed.simulate(4).z, whole.simulate(4).z)
        assert resumed.training.continued_from == ()


def test_a_larger_budget_goes_on_and_says_so(file):
    constant = {"regressor": Network(noisy, schedule="constant")}
    fitted(file, Additive(6), **constant)
    longer, fractions, _ = fitted(file, Additive(12), **constant)
    assert fractions[0] == 0.5 and longer.training.continued_from == (6,)
    assert longer.y0 == fitted(None, Additive(12), **constant)[0].y0
    shorter, fractions, _ = fitted(file, Additive(4), **constant)
    assert fractions[0] == 0 and shorter.training.continued_from == ()


def test_a_backward_scheme_goes_on_at_every_date(file):
    fitted(file, DBDP1(first_iterations=4, iterations=2))
    more, fractions, _ = fitted(file, DBDP1(first_iterations=4, iterations=3))
    assert fractions == [0.6, 0.9, 1.0] and more.training[:2] == (3, 4)
    # The later dates start from the first, so they are fitted again when it changes.
    better, fractions, _ = fitted(file, DBDP1(first_iterations=5, iterations=3))
    assert len(fractions) == 1 + 2 * 3 + 1 and better.training.continued_from == (8, 10)


def test_a_backward_scheme_shares_its_seconds_among_the_dates(monkeypatch):
    now, step = [0.0], Descent.step
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(Descent, "step", lambda *a: (now.append(now.pop() + 1 / 64), step(*a))[1])
    timed = solve(MODEL, 3, scheme=DBDP1(first_iterations=3, iterations=1, seconds=0.5), paths=256)
    later, first = timed.training[:2]
    assert abs(first - 3 * later) <= 2  # by rounding
    again = DBDP1(first_iterations=first, iterations=later)
    assert solve(MODEL, 3, scheme=again, paths=256).y0 == timed.y0


def test_a_late_delay_leaves_the_last_dates_their_iterations(monkeypatch):
    def slowed(*arguments):
        late = 3.7 < now[0] < 3.72
        now[0] += (0.02 if now[0] > 1 else 0.01) + 0.25 * late
        return step(*arguments)

    now, step = [0.0], Descent.step
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(Descent, "step", slowed)
    scheme = DBDP1(first_iterations=1, iterations=1, seconds=3.5)
    record = solve(MODEL, 16, scheme=scheme, paths=256).training
    assert record.replanned and record.iterations > 5 and 3.6 < record.seconds < 1.12 * 3.5


def test_a_study_goes_on_from_its_checkpoints(tmp_path):
    keys = {"errors": ["y0"], "eval_paths": 16, "checkpoints": tmp_path}
    convergence(Barenblatt(dim=4), 2, scheme=Additive(2), **keys)
    (run,) = convergence(Barenblatt(dim=4), 2, scheme=Additive(3), **keys).runs
    assert run.training["continued_from"] == [2]


class Edited(Additive):
    def loss(self, network, paths):
        return 2 * super().loss(network, paths)


@pytest.mark.parametrize(
    "change", [{"scheme": Additive(3, rate=0.1)}, {"scheme": Edited(3)}, {"model": toy([0.0, 0.5])}]
)
def test_a_checkpoint_of_other_work_is_not_used(file, change):
    fitted(file, Additive(3))
    other = {"scheme": Additive(3)} | change
    with pytest.warns(UserWarning, match="begins again"):
        assert fitted(file, **other)[0].y0 == fitted(None, **other)[0].y0


def test_a_damaged_or_newer_checkpoint_is_refused(file):
    fitted(file, Additive(2))
    raw = bytearray(file.read_bytes())
    weights = torch.load(file)["states"][0]["body.layers.1.weight"]
    raw[raw.index(weights.numpy().tobytes())] ^= 1
    file.write_bytes(raw)
    with pytest.raises(InputError, match="damaged"):
        fitted(file, Additive(2))
    torch.save({"format": 3}, file)
    with pytest.raises(InputError, match="newer format 3"):
        fitted(file, Additive(2))


def test_seconds_become_a_count_that_repeats_the_fit(clocked):
    timed = solve(MODEL, 3, scheme=clocked(seconds=0.5))
    assert (timed.training.iterations, timed.training.seconds) == (32, 0.5)
    assert solve(MODEL, 3, scheme=Additive(32)).y0 == timed.y0


def test_the_count_is_kept_by_the_checkpoint(clocked, file):
    with pytest.raises(KeyboardInterrupt):
        fitted(file, clocked(seconds=0.25), stop=0.5)
    resumed, fractions, _ = fitted(file, clocked().with_seconds(0.25))
    assert fractions[0] > 0.4 and resumed.training.seconds == 0.25
    assert resumed.y0 == fitted(None, Additive(16))[0].y0


@pytest.mark.slow
def test_train_goes_on_when_iterations_are_raised(cli, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_A_LINE", 0.0)
    done = cli("train", *SMALL, "steps=[1,2]", "scheme.iterations=4")
    assert done.err.count("N=2 seed=0") > 4  # progress within a fit
    assert cli("train", *SMALL, "steps=2", "scheme.iterations=6").status == 0
    records = [run["training"] for run in results_in("run")["runs"]]
    assert [(one["iterations"], one["continued_from"]) for one in records] == [(6, [4])] * 2
    before = snapshot("run")
    assert "iterations (6 -> 5)" in cli("train", *SMALL, "steps=2", "scheme.iterations=5").err
    assert snapshot("run") == before


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_killed_fit_goes_on(tmp_path, ranks):
    words = (*SMALL, "steps=4", "scheme.iterations=500", f"trainer.devices={ranks}")
    eager = tmp_path / "eager.py"  # so that a short fit has a checkpoint long before it ends
    eager.write_text(
        "from bsde_torch.cli.main import train\nfrom bsde_torch.schemes.training import loop\n"
        "loop.CHECKPOINT_SECONDS = 0.05\ntrain()\n"
    )
    process = subprocess.Popen([sys.executable, eager, *words, "hydra.run.dir=run"], cwd=tmp_path)
    while not list(tmp_path.glob("run/checkpoints/*.pt")) and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    assert not (tmp_path / "run" / "results.json").exists()
    for folder in ("run", "whole"):
        done = run_script("train", *words, f"hydra.run.dir={folder}", cwd=tmp_path, timeout=600)
        assert done.returncode == 0 and "begins again" not in done.stderr, done.stderr
    assert numbers(tmp_path / "run") == numbers(tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")
def test_a_lightning_trainer_takes_the_same_steps(tmp_path):
    import lightning

    module = Additive().lightning_module(MODEL, steps=3)
    trainer = lightning.Trainer(
        max_steps=120, accelerator="cpu", default_root_dir=tmp_path, enable_progress_bar=False
    )
    trainer.fit(module)
    ours, theirs = solve(MODEL, 3, scheme=Additive(120)), module.solution()
    assert theirs.y0 == pytest.approx(ours.y0, rel=1e-6) and theirs.training.iterations == 120
    assert float(trainer.callback_metrics["y0"]) == pytest.approx(theirs.y0)
    again = Additive().lightning_module(MODEL, steps=3)
    again.load_state_dict(torch.load(next(Path(tmp_path).rglob("*.ckpt")))["state_dict"])
    assert again.solution().y0 == theirs.y0


@pytest.mark.slow
def test_lightning_is_imported_only_when_it_is_used():
    code = "import sys, bsde_torch as b; b.solve(b.models.GBM(), 2, scheme=b.schemes.Additive(2))"
    subprocess.run(
        [sys.executable, "-c", f"{code}; assert 'lightning' not in sys.modules"], check=True
    )
