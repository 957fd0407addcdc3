"""`estimate` at rtol=1e-3, as a whole process, against Deep BSDE at its published settings.

The baseline's time is the CPU time of a slice of its iterations, scaled up, with no start-up added.
It runs on one core. Both take their default precision.
"""

import argparse
import statistics
import time

from common import timed

from bsde_torch import models
from bsde_torch.backward.base import Level
from bsde_torch.checks.probe import prepare
from bsde_torch.cli.main import keep_freed_memory
from bsde_torch.forward import Euler, Exact
from bsde_torch.schemes import DeepBSDE
from bsde_torch.solver.solve import choose_method

# From the authors' configuration files: N, iterations, learning rate and the range of Y_0.
PUBLISHED = {
    "hjb": (models.HJB, 20, 2000, 1e-2, (0, 1)),
    "allen_cahn": (models.AllenCahn, 20, 4000, 5e-4, (0.3, 0.5)),
    "two_rates": (models.TwoRates, 20, 4000, 5e-3, (15, 18)),
    "quadratic_gradient": (models.QuadraticGradient, 30, 4000, 5e-3, (2, 4)),
    "default_risk": (models.DefaultRisk, 40, 6000, 8e-3, (40, 50)),
}
SLICE = 60


class SliceDone(Exception):
    pass


def baseline_seconds(name: str) -> float:
    model, steps, iterations, rate, y0_range = PUBLISHED[name]
    scheme = DeepBSDE(iterations, rate=rate, decay=False, y0_range=y0_range)
    equation, marks = prepare(model()), {}
    method = choose_method(equation, scheme, Euler() if equation.traits.constant else Exact())

    def mark(fraction: float) -> None:
        marks[round(fraction * iterations)] = time.process_time()
        if 10 + SLICE in marks:
            raise SliceDone

    try:
        scheme.solve(Level(method, steps, 0, mark))
    except SliceDone:
        return (marks[10 + SLICE] - marks[10]) * iterations / SLICE
    raise RuntimeError("The baseline ended before its slice did.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(PUBLISHED))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    keep_freed_memory()
    print("| model | Y_0, seed 0 | seconds | GB | Deep BSDE, s | ms an iteration | ratio |")
    for name in arguments.models:
        runs, baselines = [], []
        for seed in range(arguments.seeds):
            baselines.append(baseline_seconds(name))
            runs.append(timed("estimate", f"model={name}", f"seed={seed}"))
            assert runs[-1].results["estimate"]["converged"]
        seconds, baseline = statistics.mean(r.seconds for r in runs), statistics.mean(baselines)
        found = runs[0].results["estimate"]
        print(
            f"| {name} | {found['y0']:.6g} ± {found['half_width']:.1e} | {seconds:.1f} "
            f"| {max(r.gigabytes for r in runs):.2f} | {baseline:.0f} "
            f"| {1e3 * baseline / PUBLISHED[name][2]:.0f} | {baseline / seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
