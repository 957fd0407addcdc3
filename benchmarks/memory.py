"""The memory guard's estimate for some trained fits, over their measured peaks."""

import resource
import subprocess
import sys

from bsde_torch import models, schemes, solve
from bsde_torch.solver import solve as solver
from bsde_torch.training import checks

FITS = {
    "additive, batch 8,192": (schemes.Additive(2, batch=8192), 32),
    "unbiased, batch 2,048": (schemes.Unbiased(2, batch=2048), 32),
    "additive, N = 512": (schemes.Additive(2), 512),
    "deep_bsde, N = 256": (schemes.DeepBSDE(2), 256),
    "dbdp1, width 2,000": (schemes.DBDP1(2000, first_iterations=2, iterations=2), 8),
}


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def run_one(name: str) -> None:
    estimates: list[float] = []
    solve(models.Barenblatt(), 1, scheme=schemes.Additive(1))
    for module in (solver, checks):
        module.require_memory = lambda needed, *words: estimates.append(needed)
    (scheme, steps), before = FITS[name], peak()
    solve(models.Barenblatt(), steps, scheme=scheme, paths=512)
    guess, used = max(estimates), peak() - before
    print(f"| {name} | {guess / 1e9:.2f} | {used / 1e9:.2f} | {guess / used:.2f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        run_one(sys.argv[1])
    else:
        print("| fit on barenblatt | estimate, GB | peak, GB | ratio |", flush=True)
        for name in FITS:
            subprocess.run([sys.executable, __file__, name], check=True)
