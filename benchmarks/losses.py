"""The losses for one network u(t, x), at equal CPU seconds and on the same network.

The seconds are turned into iterations by the CPU time of a short trial, so that a load on the
machine favours no loss. `--tune` runs every loss over one grid of rates and batches instead, on a
seed that the table does not use.
"""

import argparse
import functools
import itertools
import statistics
import time

from bsde_torch import Diverged, models, schemes, solve
from bsde_torch.analysis.scores import relative_errors
from bsde_torch.analysis.truth import find_truth
from bsde_torch.cli.main import keep_freed_memory
from bsde_torch.solver.solution import functions_of
from bsde_torch.solver.solve import fit, plan_level


class Euler(schemes.PathScheme):
    """The loss of `fbsnn`, with the network and the settings that the others have."""

    loss = schemes.FBSNN.loss


LOSSES = {
    "Euler": Euler, "additive": schemes.Additive, "unbiased": schemes.Unbiased,
    "heun": schemes.Heun,
}  # fmt: skip
PROBLEMS = {
    "barenblatt, d = 10": models.Barenblatt(dim=10),
    "hpw_bounded, d = 10": models.HPWBounded(dim=10),
    "barenblatt, d = 100": models.Barenblatt(dim=100),
}
RATES, BATCHES, TUNING_SEED = (3e-3, 1e-2, 3e-2), (4, 16, 64), 100
STEPS, TRIAL_SECONDS, SCORED_PATHS = 32, 1.0, 1024


class TrialDone(Exception):
    pass


@functools.cache
def pace(model, kind, batch: int) -> float:
    """The CPU seconds of an iteration."""
    marks = []

    def mark(fraction: float) -> None:
        marks.append(time.process_time())
        if marks[-1] - marks[0] > TRIAL_SECONDS:
            raise TrialDone

    try:
        fit(plan_level(model, STEPS, scheme=kind(batch=batch)).method, STEPS, 0, mark)
    except TrialDone:
        return (marks[-1] - marks[0]) / (len(marks) - 1)
    raise RuntimeError("The fit ended before its trial did.")


def scored(model, kind, seconds: float, seed: int, **settings) -> dict[str, float]:
    """The relative errors of one fit, and its iterations."""
    iterations = round(seconds / pace(model, kind, kind(**settings).batch))
    try:
        level = functions_of(solve(model, STEPS, seed=seed, scheme=kind(iterations, **settings)))
    except Diverged:
        return dict.fromkeys(("y0", "u", "z"), float("inf")) | {"iterations": iterations}
    errors = relative_errors(level, *find_truth(model, level.equation), SCORED_PATHS, seed)
    return errors | {"iterations": iterations}


def tune(seconds: float, names: list[str]) -> None:
    problems = list(PROBLEMS.values())[:2]
    print("| loss | batch | rate | error of u on the first two problems | geometric mean |")
    for name, batch, rate in itertools.product(names, BATCHES, RATES):
        settings = {"batch": batch, "rate": rate}
        errors = [scored(m, LOSSES[name], seconds, TUNING_SEED, **settings)["u"] for m in problems]
        shown, mean = ", ".join(f"{e:.3%}" for e in errors), statistics.geometric_mean(errors)
        print(f"| {name} | {batch} | {rate:g} | {shown} | {mean:.3%} |", flush=True)


def table(seconds: float, names: list[str], repeats: int) -> None:
    print("| problem | loss | iterations | u | least to most | Z | Y_0 |")
    for (title, model), name in itertools.product(PROBLEMS.items(), names):
        runs = [scored(model, LOSSES[name], seconds, seed) for seed in range(repeats)]
        u, z, y0 = ([run[key] for run in runs] for key in ("u", "z", "y0"))
        print(
            f"| {title} | {name} | {runs[0]['iterations']} | {statistics.mean(u):.3%} "
            f"| {min(u):.3%} to {max(u):.3%} | {statistics.mean(z):.2%} "
            f"| {statistics.mean(y0):.3%} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("losses", nargs="*", default=list(LOSSES))
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    keep_freed_memory()
    if arguments.tune:
        tune(arguments.seconds, arguments.losses)
    else:
        table(arguments.seconds, arguments.losses, arguments.repeats)


if __name__ == "__main__":
    main()
