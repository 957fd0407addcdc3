"""The CPU time of a whole `deep_bsde` fit on `hjb`, at the published settings, on one core.

Give the folders of other checkouts to set them against this one. The checkouts take turns, so
that all see the same load on the machine.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys

from common import ROOT

_FIT = """
import json, sys, time, torch
from bsde_torch import models, schemes, solve
from bsde_torch.cli.main import keep_freed_memory

keep_freed_memory()
scheme = schemes.DeepBSDE(int(sys.argv[1]), decay=False, y0_range=(0, 1))
started = time.process_time()
y0 = solve(models.HJB(), 20, scheme=scheme, dtype=getattr(torch, sys.argv[2])).y0
print(json.dumps([time.process_time() - started, y0]))
"""


def fitted(checkout: str, iterations: int, dtype: str) -> list[float]:
    words = [sys.executable, "-c", _FIT, str(iterations), dtype]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(words, cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*")
    parser.add_argument("--iterations", type=int, default=2000)
    parser.add_argument("--turns", type=int, default=1)
    arguments = parser.parse_args()
    checkouts = [str(ROOT), *arguments.others]
    print("| checkout | dtype | CPU seconds | Y_0 |")
    for dtype in ("float32", "float64"):
        turns = [
            [fitted(checkout, arguments.iterations, dtype) for checkout in checkouts]
            for _ in range(arguments.turns)
        ]
        for checkout, runs in zip(checkouts, zip(*turns, strict=True), strict=True):
            seconds = statistics.mean(seconds for seconds, _ in runs)
            print(f"| {checkout} | {dtype} | {seconds:.1f} | {runs[0][1]:.4f} |", flush=True)


if __name__ == "__main__":
    main()
