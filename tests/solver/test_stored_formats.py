"""Files written by released versions. They must open for ever: add to them, never replace them."""

import json
import shutil

import pytest
import torch
from helpers import ROOT, made, results_in

from bsde_torch import Solution

FIXTURES = ROOT / "tests" / "fixtures"
SOLUTIONS = {
    f"{path.parent.name}/{name}": case
    for path in sorted(FIXTURES.glob("*/expected.json"))
    for name, case in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_solutions(name):
    case = SOLUTIONS[name]
    model = made("model", case["model"], **case["parameters"])
    solution, x = Solution.load(FIXTURES / f"{name}.pt", model), model.x0[None] + 0.05
    values = torch.cat([f(t, x).flatten() for t in (0.2, 0.5) for f in (solution.y, solution.z)])
    assert values.tolist() == pytest.approx(case["values"], rel=1e-4, abs=1e-5)


def test_a_run_folder_can_be_extended(cli):
    shutil.copytree(FIXTURES / "format1" / "run", "run")
    stored = results_in("run")["runs"]
    assert cli("train", "model=ou", "steps=[2,4]", "eval_paths=64", "paths=256").status == 0
    assert results_in("run")["runs"][:1] == stored


def test_a_checkpoint_goes_on(cli):
    shutil.copytree(FIXTURES / "format3" / "run", "run")
    words = ("model=ou", "scheme=additive", "scheme.iterations=30", "steps=2", "eval_paths=64")
    assert cli("train", *words).status == 0
    training = results_in("run")["runs"][0]["training"]
    assert (training["iterations"], training["continued_from"]) == (30, [20])


def test_a_budget_of_an_earlier_meaning_is_measured_again_without_a_new_fit(cli, undrawn):
    shutil.copytree(FIXTURES / "format3" / "run", "run")
    (old,) = results_in("run")["runs"]
    words = ("model=ou", "scheme=additive", "scheme.iterations=20", "eval_paths=64")
    assert cli("train", *words, "steps=[2,3]").status == 0
    results = results_in("run")
    assert results["format"] == 3 and [run["split"] for run in results["runs"]] == ["training"] * 2
    new = results["runs"][0]
    assert all(new[key] == old[key] for key in old if key != "budget")
    assert all(new["budget"][name]["regression"] <= 1.001 * e for name, e in new["errors"].items())


def test_a_corrected_run_is_kept_as_it_is(cli, undrawn):
    shutil.copytree(FIXTURES / "format4" / "run", "run")
    stored, words = results_in("run")["runs"], ("model.dim=4", "eval_paths=64", "paths=256")
    assert cli("train", "model=barenblatt", "steps=[2]", *words).status == 0
    assert results_in("run")["runs"] == stored and stored[0]["split"] == "correction"
