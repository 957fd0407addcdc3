"""The speed of a trained loss on two cores over that on one, and whether its numbers agree."""

from bsde_torch import models, schemes, solve
from bsde_torch.cli.main import keep_freed_memory
from bsde_torch.core.threads import allow_cores, one_core_per_operation

FITS = {
    "deep_bsde, hjb": (models.HJB(), 20, schemes.DeepBSDE(100)),
    "additive, drawn d=50": (models.Drawn(50), 32, schemes.Additive(100)),
    "additive, drawn d=100": (models.Drawn(100), 32, schemes.Additive(40)),
}


@one_core_per_operation()
def timed(cores: int, name: str) -> tuple[float, float]:
    allow_cores(cores)
    model, steps, scheme = FITS[name]
    solution = solve(model, steps, scheme=scheme)
    return solution.training.seconds / scheme.iterations, solution.y0


if __name__ == "__main__":
    keep_freed_memory()
    print("| fit | ms an iteration, one core | speed on two | same Y_0 |")
    for name in FITS:
        runs = [timed(cores, name) for cores in (1, 2, 1, 2)]
        one, two = (min(seconds for seconds, _ in runs[first::2]) for first in (0, 1))
        same = len({y0 for _, y0 in runs}) == 1
        print(f"| {name} | {1000 * one:.1f} | {one / two:.2f} | {same} |", flush=True)
