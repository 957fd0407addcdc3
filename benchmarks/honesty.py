"""How often the 95% interval of `estimate` holds the truth, over many seeds."""

import argparse
import os
import statistics
from concurrent.futures import ProcessPoolExecutor

import torch

from bsde_torch import estimate, models
from bsde_torch.analysis.truth import find_truth
from bsde_torch.cli.main import keep_freed_memory
from bsde_torch.problem.probe import prepare

MODELS = {
    "hjb": models.HJB,
    "allen_cahn": models.AllenCahn,
    "quadratic_gradient": models.QuadraticGradient,
    "reaction_diffusion": models.ReactionDiffusion,
    "barenblatt": models.Barenblatt,
    "two_rates_spread": models.TwoRatesSpread,
    "hpw_bounded": models.HPWBounded,
    "burgers": models.Burgers,
}


def trial(job: tuple[str, int, float]) -> tuple[float, bool, float]:
    """The error in half-widths, whether it converged, and the seconds on one core."""
    name, seed, rtol = job
    torch.set_num_threads(1)
    keep_freed_memory()
    model = MODELS[name]()
    found, truth = estimate(model, rtol, seed=seed), find_truth(model, prepare(model))[1]
    assert truth is not None
    return abs(found.y0 - truth["y0"]) / found.half_width, found.converged, found.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--rtol", type=float, default=1e-3)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    print("| model | converged | covered | largest error, in half-widths | seconds on one core |")
    with ProcessPoolExecutor(arguments.workers) as pool:
        for name in arguments.models:
            jobs = [(name, seed, arguments.rtol) for seed in range(arguments.seeds)]
            errors, converged, seconds = zip(*pool.map(trial, jobs), strict=True)
            print(
                f"| {name} | {sum(converged)}/{len(jobs)} "
                f"| {sum(e <= 1 for e in errors)}/{len(jobs)} "
                f"| {max(errors):.2f} | {statistics.mean(seconds):.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
