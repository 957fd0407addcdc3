"""`estimate` with its defaults on a suite of problems, each in a process of its own.

Times are for the whole process.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import cases

from bsde_torch import estimate
from bsde_torch.cli.main import keep_freed_memory

SUITES = {
    "uneven": cases.UNEVEN,
    "contracts": cases.CONTRACTS,
    "domains": cases.DOMAINS,
    "jumps": cases.JUMPS,
    "control": cases.CONTROL,
}


def run_one(name: str) -> None:
    model, rtol, truth = cases.made(name)
    found = estimate(model, rtol, max_seconds=240)
    ended, peak = time.time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    value = f"{found.y0:.6g} ± {found.half_width:.2g}"
    value += "" if found.converged else ", not converged"
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    print(json.dumps([f"{rtol:g} | {value} | {truth():.6g}", ended, gigabytes]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SUITES), help="of suites or problems")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    keep_freed_memory()
    if arguments.one:
        return run_one(arguments.one)
    print("| problem | rtol | Y_0 | known | seconds | GB |")
    for name in (name for given in arguments.names for name in SUITES.get(given, [given])):
        started = time.time()
        output = subprocess.check_output([sys.executable, __file__, "--one", name])
        cells, ended, gigabytes = json.loads(output)
        seconds = ended - started
        print(
            f"| {name} | {cells} | {seconds:.0f} | {gigabytes:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
