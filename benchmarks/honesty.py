"""How often the 95% interval of `estimate` holds the truth, over many seeds."""

import argparse
import os
import statistics
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import cases

from bsde_torch import estimate
from bsde_torch.cli.main import keep_freed_memory

NAMES = [
    *cases.OTHERS, "regulator", "regulator, far start", "heston", "asian", "basket_call",
    "max_call, d = 2", "barrier_call", "hjb, λ = 10", "bender_zhang",
]  # fmt: skip


def trial(job: tuple[str, int]) -> tuple[float, bool, float]:
    """The error in half-widths, whether it converged, and the seconds on one core."""
    keep_freed_memory()
    model, rtol, truth = cases.made(job[0])
    found = estimate(model, rtol, seed=job[1])
    return abs(found.y0 - truth()) / found.half_width, found.converged, found.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=NAMES)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    print("| model | converged | covered | largest error, in half-widths | seconds on one core |")
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, which start afresh
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        for name in arguments.models:
            jobs = [(name, seed) for seed in range(arguments.seeds)]
            errors, converged, seconds = zip(*pool.map(trial, jobs), strict=True)
            print(
                f"| {name} | {sum(converged)}/{len(jobs)} "
                f"| {sum(e <= 1 for e in errors)}/{len(jobs)} "
                f"| {max(errors):.2f} | {statistics.mean(seconds):.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
