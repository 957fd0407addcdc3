import json
import os
import subprocess
import sys
from pathlib import Path

import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from bsde_torch.analysis.study import Study
from bsde_torch.checks.probe import prepare
from bsde_torch.solver.solve import choose_method

ROOT = Path(__file__).parent.parent
CPU = torch.device("cpu")
PATH_SCHEMES = (
    "un_em",
    "diffusion",
    "deep_picard",
    "martingale",
    "additive",
    "deep_bsde",
    "fbsnn",
    "heun",
    "unbiased",
)


def options(group):
    return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))


def made(group, name, **overrides):
    return instantiate(OmegaConf.load(ROOT / "conf" / group / f"{name}.yaml"), **overrides)


def assert_honest(found, truth, rtol=1e-3, slack=0.0):
    """Converged, no wider than asked, and within twice the half-width: four standard errors."""
    assert found.converged, found.reason
    assert abs(found.y0 - truth) <= 2 * found.half_width + slack
    assert found.half_width <= 1.05 * rtol * abs(truth)


def studied(model, ladder, errors="default", p=2, eval_paths=4096, **method):
    study = Study(model, choose_method(prepare(model), **method), errors, p, eval_paths)
    runs = [study.run(steps, 0)[0] for steps in ladder]
    return runs, study.rates(runs)


def script(command, *words):
    return [sys.executable, str(ROOT / "scripts" / f"{command}.py"), *map(str, words)]


def run_script(command, *words, cwd, **options):
    environment = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"}
    return subprocess.run(
        script(command, *words), cwd=cwd, capture_output=True, text=True, env=environment, **options
    )


def results_in(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((Path(folder) / "results.json").read_text(), parse_constant=refuse)


def numbers(folder):
    return [{k: v for k, v in run.items() if k != "seconds"} for run in results_in(folder)["runs"]]


def events_in(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
