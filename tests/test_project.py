import importlib
import inspect
import math
import re
import warnings

import api_page
import pytest
import suite_page
import torch
from helpers import ROOT, assert_honest, made, options
from omegaconf import OmegaConf
from problems import bermudan_put

from bsde_torch import Board, __version__, compare, models, schemes
from bsde_torch.checks.probe import prepare
from bsde_torch.cli.levels import Levels


def run_examples(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(block, names)
    return names


def test_the_readme_examples_run():
    names = run_examples("README.md")
    assert_honest(names["result"], 0.5, 1e-4)
    assert names["study"].rates["y0"].verdict == "agrees"
    assert [row["u"] > 0 for row in names["board"].records()] == 9 * [True]
    assert float(names["found"]["shift"].value) == pytest.approx(0.25, rel=0.02)


@pytest.mark.slow
def test_the_tutorial_runs():
    names = run_examples("docs/tutorial.md")
    result, study = names["result"], names["study"]
    assert_honest(result, study.results["extrapolated_y0"], slack=1e-3)
    assert study.rates["y_strong"].order == pytest.approx(0.5, abs=0.1)
    assert names["deep"].y0 == pytest.approx(result.y0, rel=0.05)
    assert names["board"].versus("mine", "deep_bsde").pairs == 3
    assert 0 < names["shares"][0] < names["shares"][1] < 1


def test_the_examples_of_events_run():
    names = run_examples("docs/events.md")
    assert_honest(names["put"], bermudan_put([k / 12 for k in range(1, 12)])[1], 1e-3)
    assert names["now"].tolist() == [True, False] and names["put"].bounds
    paths = names["paths"]
    called = paths.ended_by == 2
    assert called.any() and (names["coupons"][called] == 12 * paths.end_time[called]).all()


@pytest.mark.slow
def test_the_examples_of_pdes_run():
    names = run_examples("docs/pde.md")
    exact = [math.log(1 + math.exp(-0.5) * math.sin(x)) for x in (0.5, 1.0, 1.5)]
    assert_honest(names["point"], exact[1], 1e-2)
    assert names["profile"].tolist() == pytest.approx(exact, abs=0.015)
    assert 0 < names["still_inside"] < 0.01
    assert_honest(names["result"], 1 - 1 / math.cosh(1), 1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bsde_torch.OutsideFitWarning")
def test_the_example_of_a_cva_runs_without_warnings():
    names = run_examples("docs/exposure.md")
    # The discounted exposure at t is the price of a call that expires then.
    t = (torch.arange(1000, dtype=torch.float64) + 0.5) / 1000
    d1, normal = (0.03 + 0.02 * t) / (0.2 * t.sqrt()), torch.special.ndtr
    calls = 100 * (normal(d1) - math.exp(-0.03) * normal(d1 - 0.2 * t.sqrt()))
    assert_honest(names["cva"], float(0.012 * ((-0.02 * t).exp() * calls).mean()), 1e-2)


def test_the_examples_of_an_estimate_run():
    names = run_examples("docs/estimate.md")
    assert_honest(names["result"], 0.5)
    assert not names["first"].converged and names["second"].converged


@pytest.mark.slow
def test_the_examples_of_the_api_run():
    with warnings.catch_warnings():  # the last example sets a filter
        names = run_examples("docs/api.md")
    assert_honest(names["result"], 0.055735, 1e-2)
    assert float(names["strike"].grad) == pytest.approx(0.4189, rel=0.05)
    assert names["textbook"].y0 == pytest.approx(0.055735, rel=0.04)


@pytest.mark.parametrize(
    "package", ["", ".events", ".forward", ".schemes", ".regressors", ".models"]
)
def test_every_public_name_is_in_the_api_reference(package):
    page = api_page.PAGE.read_text("utf-8")
    listed = re.findall(rf"^### `bsde_torch(?:{package})?\.(\w+)`$", page, re.M)
    public = importlib.import_module(f"bsde_torch{package}").__all__
    assert set(public) - set(listed) <= {"events"}


def test_the_api_reference_is_current():
    page = api_page.PAGE.read_text("utf-8")
    current = api_page.filled(page) == page  # pytest is slow to diff so long a text
    assert current, "docs/api.md is out of date: run `make api`."


@pytest.mark.parametrize("name", models.__all__)
def test_a_model_explains_its_parameters_and_has_an_example(name):
    kind = getattr(models, name)
    if kind.__module__.startswith("bsde_torch.models"):
        for parameter in inspect.signature(kind).parameters:
            assert f"`{parameter}`" in kind.__doc__ + models.__doc__
        example = re.search(r"For example, `(.*)`", kind.__doc__)[1]
        assert type(eval(example, {name: kind})) is kind


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["CoupledFBSDE", "GeneralFBSDE", "ReflectedFBSDE", "StoppedFBSDE", "Manufactured"]
)
def test_the_example_of_a_base_class_passes_the_checks(name):
    names = {name: getattr(models, name), "torch": torch}
    exec(re.search(r"```python\n(.*?)```", inspect.getdoc(names[name]), re.S)[1], names)
    prepare(names["model"])


def test_the_example_of_jumps_runs():
    names = run_examples("docs/jumps.md")
    assert_honest(names["price"], 0.2272662, 1e-2)
    assert float(names["jump_term"]) == pytest.approx(0.1889, rel=0.02)


def test_the_simulated_control_costs_y0():
    names = run_examples("docs/control.md")
    assert names["result"].converged
    assert float(names["cost"]) == pytest.approx(names["result"].y0, rel=0.03)


@pytest.mark.slow
def test_the_examples_of_general_equations_run():
    names = run_examples("docs/general.md")
    assert names["result"].converged and names["result"].y0[0] == pytest.approx(5.0, rel=5e-3)
    assert names["dearest"].y0 == pytest.approx(11.2046, rel=0.01)
    exact = models.PriceImpact().solution(torch.tensor(0.0).double(), torch.ones(1, 1).double())
    assert names["game"].y0 == pytest.approx(float(exact), rel=0.03)
    # u = p x + s with p' = p²/(1 + p/4) and s' = p (s + 0.15 p)/(1 + p/4).
    p, s = 1.0, 0.0
    for _ in range(1000):
        p, s = p - 1e-3 * p * p / (1 + p / 4), s - 1e-3 * p * (s + 0.15 * p) / (1 + p / 4)
    assert names["controlled"].y0 == pytest.approx(2 * p + s, rel=0.03)


def test_the_examples_of_parts_run():
    assert run_examples("docs/extending.md")["solution"].y0 == pytest.approx(16.0945, rel=0.01)


@pytest.mark.slow
def test_the_example_of_a_comparison_runs():
    rows = run_examples("docs/comparing.md")["rows"]
    assert len(rows) == 24 and all(row["u"] < 1 for row in rows)


@pytest.mark.slow
def test_the_example_of_a_study_runs():
    rate = run_examples("docs/studies.md")["rate"]
    assert rate.corrected and rate.verdict == "agrees"


def test_the_example_of_a_loss_runs():
    names = run_examples("docs/training.md")
    assert [names[key].y0 for key in ("solution", "tuned")] == pytest.approx([3.0842] * 2, rel=0.02)


def test_the_tables_of_the_suite_are_those_of_its_board():
    page = suite_page.PAGE.read_text("utf-8")
    current = suite_page.filled(page) == page
    assert current, "docs/suite.md is out of date: run scripts/suite_page.py."


def test_the_stored_board_is_of_the_suite_as_it_stands():
    suite, board = OmegaConf.load(ROOT / "conf/experiment/suite_full.yaml"), Board.load("suite")
    assert len(board.records()) == len(suite.models) * suite.repeats * 3 * len(suite.tune)
    for entry in board._results:
        if own := suite.tune.get(entry["names"]["scheme"]):
            assert entry["settings"]["scheme"]["rate"] == own.rate
    problem = {"drawn_4": made("model", "drawn_4")}
    joined = board + compare(problem, {"mine": schemes.Additive(2)}, repeats=1, eval_paths=16)
    assert {row["model"] for row in joined.records()} == set(suite.models)
    assert "another machine" in " ".join(repr(joined).split())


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
    [pytest.param(n, marks=[pytest.mark.slow] * ("suite" in n)) for n in options("experiment")],
)
def test_experiments_build_all_their_parts(cli, name, monkeypatch):
    def stop(self, steps, seed, report):
        built.append(self.ladder)
        raise KeyboardInterrupt

    # Every method is made and checked before the first level runs.
    built = []
    monkeypatch.setattr(Levels, "run_seed", stop)
    for before in ("add_reference", "add_time_step"):
        monkeypatch.setattr(f"bsde_torch.cli.compare.{before}", lambda *arguments: None)
    done = cli("train" if name == "paper" else "compare", f"experiment={name}")
    assert done.status == 130 and built[0]
