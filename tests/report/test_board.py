import re
import shutil
import subprocess
import time

import pytest
from helpers import ROOT, made
from methods import Skewed
from omegaconf import OmegaConf

from bsde_torch import InputError, compare, models, regressors, schemes
from bsde_torch.analysis import scores
from bsde_torch.analysis.snapshots import value_without_driver
from bsde_torch.analysis.truth import find_truth
from bsde_torch.checks.probe import prepare

SMALL = {"steps": 2, "eval_paths": 64}


class Broken(schemes.Additive):
    def loss(self, network, paths):
        raise KeyError("slip")


@pytest.fixture(scope="module")
def board():
    methods = {
        "good_z": Skewed(1.1, 0.99),
        "good_u": Skewed(0.98, 1.5),
        "broken": Broken(),
        "unfit": {"scheme": schemes.Additive(), "regressor": regressors.Grid()},
    }
    problems = {"near": models.Logistic(), "far": models.Logistic(x0=1.0)}
    return compare(problems, methods, repeats=2, **SMALL)


def test_the_errors_are_relative(board):
    found = [r for r in board.records() if r["method"] == "good_z"]
    assert [(r["model"], r["seed"]) for r in found] == [
        (model, seed) for model in ("near", "far") for seed in (0, 1)
    ]
    for record in found:
        assert [record[name] for name in ("y0", "u", "z")] == pytest.approx([0.1, 0.1, 0.01])
        assert (record["iterations"], record["parameters"]) == (10, 2)


def test_the_table_ranks_by_u_and_keeps_the_failures(board):
    lines = [line.split() for line in repr(board).splitlines()]
    at = lines.index(["u", "error"])
    assert lines[at + 1 : at + 5] == [
        ["good_u", "*2.0±0.0", "*2.0±0.0"],
        ["good_z", "10±0", "10±0"],
        ["broken", "failed", "failed"],
        ["unfit", "n/a", "n/a"],
    ]
    assert ["good_z", "*1.0±0.0", "*1.0±0.0"] in lines[at + 5 :]
    assert "KeyError: 'slip'" in repr(board)
    assert r"good\_u & \textbf{\boldmath 2.0$\pm$0.0}" in board.latex()


def test_the_plot_has_a_band_for_each_training(board):
    axes = board.plot().axes
    assert [axis.get_title() for axis in axes] == 3 * ["near"] + 3 * ["far"]
    bands = [one for one in axes[1].collections if "Poly" in type(one).__name__]
    heights = sorted(band.get_paths()[0].vertices[:, 1].mean() for band in bands)
    assert heights == pytest.approx([0.02, 0.1])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_needs_no_package(board, tmp_path):
    text = rf"\documentclass{{article}}\begin{{document}}{board.latex()}\end{{document}}"
    (tmp_path / "paper.tex").write_text(text)
    command = ["pdflatex", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_a_comparison_leaves_the_scheme_and_the_folder_as_they_were(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scheme = schemes.Additive(iterations=10**9)
    compare({"m": models.Logistic()}, {"s": scheme}, repeats=1, seconds=0.1, **SMALL)
    assert scheme.seconds is None and not list(tmp_path.iterdir())


def test_measuring_is_left_out_of_the_seconds_and_rationed(monkeypatch):
    def dear(*arguments):
        delays.append(1e6)
        return measure(*arguments)

    delays, measure, clock = [], scores.relative_errors, time.perf_counter
    monkeypatch.setattr(scores, "relative_errors", dear)
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + sum(delays))
    found = compare({"m": models.Logistic()}, {"s": Skewed(1.1, 1.1)}, repeats=1, **SMALL)
    assert len(delays) == 1 and found.records()[0]["seconds"] < 1e6


@pytest.mark.parametrize(
    ("methods", "keys", "expected"),
    [
        ([schemes.Explicit()], {}, "methods must be a dictionary"),
        ({"s": {"sheme": schemes.Explicit()}}, {}, "Did you mean 'scheme'"),
        ({"s": schemes.Explicit()}, {"seconds": 0}, "seconds must be greater than 0"),
        ({"s": schemes.Additive}, {}, "must be a Scheme object"),
    ],
)
def test_bad_input_is_refused_by_name(methods, keys, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        compare({"m": models.Logistic()}, methods, **keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", OmegaConf.load(ROOT / "conf/experiment/suite_full.yaml").models[1:]
)
def test_in_the_suite_the_driver_matters(name):
    """But for the first, `hjb`, which is there because papers report it."""
    equation = prepare(model := made("model", name))
    truth, linear = find_truth(model, equation)[1], value_without_driver(equation, batches=4)
    assert abs(linear["y0"] - truth["y0"]) > 0.01 * abs(truth["y0"]) + 4 * linear["stderr"]
