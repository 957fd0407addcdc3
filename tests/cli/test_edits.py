"""A folder is resumed after the user's code has been edited, or a file has been damaged."""

import sys
from pathlib import Path

import pytest
from helpers import numbers, results_in, snapshot

from bsde_torch import Diverged
from bsde_torch.schemes import Explicit

CODE = """
from torch import nn
from bsde_torch import models, regressors, schemes

DAMPING = 1.0

class Call(models.GBM):
    solution = None
    def terminal(self, x):
        return (x[:, 0] - 130).relu()

class Scheme(schemes.Explicit):
    def target(self, step):
        return DAMPING * super().target(step)  # a comment

class Regressor(regressors.Polynomial):
    def __init__(self):
        super().__init__(2)

class Block(nn.Sequential):
    def __init__(self, inputs):
        super().__init__(nn.Linear(inputs, 4), nn.Tanh())

def network(inputs, outputs):
    return nn.Sequential(Block(inputs), nn.Linear(4, outputs))
"""
SMALL = ("steps=2", "errors=[y0]", "eval_paths=16", "paths=64")
NETWORK = ("regressor=network", "regressor.factory=mine.network", "regressor.iterations=2")


@pytest.fixture
def run(cli, monkeypatch):
    def run(code, command, *words):
        Path("mine.py").write_text(code)
        for group, name in (("model", "Call"), ("scheme", "Scheme"), ("regressor", "Regressor")):
            Path("conf", group).mkdir(parents=True, exist_ok=True)
            Path("conf", group, "mine.yaml").write_text(f"_target_: mine.{name}\n")
        try:
            return cli(command, "--config-dir", "conf", *words)
        finally:
            sys.modules.pop("mine", None)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return run


def test_a_folder_through_a_failure_edits_and_damage(run):
    words = ("train", *SMALL, "model=mine", "scheme=mine", "regressor=mine")
    assert run(CODE.replace("1.0", "float('nan')"), *words).status == 1
    assert run(CODE, *words).status == 0  # it held no numbers that the edit could spoil
    before, runs, path = snapshot("run"), numbers("run"), Path("run/solutions/steps2_seed0.pt")
    for old, new, part in (
        ("130", "150", "model's code (terminal)"),
        ("DAMPING = 1.0", "DAMPING = 0.99", "scheme's code"),
        ("__init__(2)", "__init__(3)", "regressor's code"),
    ):
        done = run(CODE.replace(old, new), *words)
        assert done.status == 2 and f"{part} has changed" in done.err
    assert snapshot("run") == before
    path.write_bytes(before[path][:-100])
    assert run(CODE.replace("a comment", "another"), *words).status == 0
    assert path.read_bytes() == before[path] and numbers("run") == runs


@pytest.mark.slow
def test_an_edit_of_a_network_is_refused(run):
    words = ("train", *SMALL, *NETWORK)
    assert run(CODE, *words).status == 0
    assert "regressor's code has changed" in run(CODE.replace("Tanh", "SiLU"), *words).err


@pytest.mark.slow
def test_an_estimate_is_made_again_or_refused(run):
    words, path = ("estimate", "model=mine", "rtol=0.05"), Path("run/solution.pt")
    assert run(CODE, *words).status == 0
    whole, y0 = path.read_bytes(), results_in("run")["estimate"]["y0"]
    path.write_bytes(b"")
    assert run(CODE, *words).status == 0
    assert path.read_bytes() == whole and results_in("run")["estimate"]["y0"] == y0
    assert "(terminal) has changed" in run(CODE.replace("130", "150"), *words).err


@pytest.mark.slow
def test_a_failed_fit_is_made_again(cli, monkeypatch):
    def fail(*_):
        raise Diverged("by chance")

    with monkeypatch.context() as patch:
        patch.setattr(Explicit, "solve", fail)
        assert cli("train", *SMALL).status == 1
    assert cli("train", *SMALL).status == 0 and numbers("run")[0]["status"] == "ok"
