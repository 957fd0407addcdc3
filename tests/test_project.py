import ast
import re

import pytest
import torch
from helpers import ROOT, assert_honest, options
from problems import bermudan_put

from bsde_torch import __version__
from bsde_torch.cli.levels import Levels

LAYERS = [
    "core", "events", "problem", "models", "forward", "regressors", "expectations", "schemes",
    "solver", "estimation", "derivatives", "analysis", "report", "cli",
]  # fmt: skip


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    for path in (ROOT / "bsde_torch" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            for name in imported(node):
                assert name[0] != "hydra" or layer == "cli", path
                if name[0] == "bsde_torch":
                    assert LAYERS.index(name[1]) <= LAYERS.index(layer), path


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name.split(".") for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "relative imports would slip past this test"
        return [f"{node.module}.{alias.name}".split(".") for alias in node.names]
    return []


def run_examples(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(block, names)
    return names


def test_the_readme_example_runs():
    result = run_examples("README.md")["result"]
    assert_honest(result, 0.5, 1e-4)


def test_the_tutorial_runs():
    names = run_examples("docs/tutorial.md")
    result, study = names["result"], names["study"]
    assert_honest(result, study.results["extrapolated_y0"], slack=1e-3)
    assert study.rates["y_strong"].order == pytest.approx(0.5, abs=0.1)
    assert 0 < names["shares"][0] < names["shares"][1] < 1


def test_the_examples_of_contracts_run():
    names = run_examples("docs/exercise.md")
    assert_honest(names["put"], bermudan_put([k / 12 for k in range(1, 12)])[1], 1e-4)
    assert names["now"].tolist() == [True, False] and names["knock_out"].converged


def test_the_simulated_control_costs_y0():
    names = run_examples("docs/control.md")
    assert names["result"].converged
    assert float(names["cost"]) == pytest.approx(names["result"].y0, rel=0.03)


def test_the_examples_of_parts_run():
    assert run_examples("docs/extending.md")["solution"].y0 == pytest.approx(16.0945, rel=0.01)


@pytest.mark.slow
def test_the_example_of_a_comparison_runs():
    rows = run_examples("docs/comparing.md")["rows"]
    assert len(rows) == 8 and all(row["u"] < 1 for row in rows)


def test_the_example_of_a_loss_runs():
    assert run_examples("docs/training.md")["solution"].y0 == pytest.approx(3.0842, rel=0.02)


def test_the_version_is_the_one_cited():
    assert f"version: {__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_example_of_starting_points_runs():
    names = run_examples("docs/equations.md")
    true = names["models"].GBM().solution(0.0, torch.tensor([[80.0], [120.0]]).double())
    torch.testing.assert_close(names["prices"], true, atol=0.1, rtol=0)


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=str)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


@pytest.mark.parametrize("name", ["theta", "bumps", "residual"])
def test_the_docs_show_the_examples_that_are_tested(name):
    source = (ROOT / "examples" / f"{name}.py").read_text()
    assert source in (ROOT / "docs" / "extending.md").read_text()
    assert len(source.splitlines()) < 30


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n == "suite")) for n in options("experiment")],
)
def test_experiments_build_all_their_parts(cli, name, monkeypatch):
    def stop(self, steps, bar, label=""):
        built.append(self.ladder)
        raise KeyboardInterrupt

    # Every method is made and checked before the first level runs.
    built = []
    monkeypatch.setattr(Levels, "run_level", stop)
    done = cli("train" if name == "paper" else "compare", f"experiment={name}")
    assert done.status == 130 and built[0]
