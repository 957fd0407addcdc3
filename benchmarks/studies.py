"""The verdicts, time and memory of default convergence studies.

python benchmarks/studies.py [DIM:SEED or a model's name ...]
"""

import sys

from common import timed

USUAL = ("50:0", "barenblatt", "hjb")

if __name__ == "__main__":
    print(
        "| model | agrees or faster | exact | unresolved | slower | seconds | GB |\n"
        + "|---" * 7
        + "|"
    )
    for word in sys.argv[1:] or USUAL:
        dim, _, seed = word.partition(":")
        keys = (
            ["model=drawn", f"model.dim={dim}", f"model.seed={seed}"] if seed else [f"model={word}"]
        )
        run = timed("train", *keys)
        verdicts = [rate["verdict"] for rate in run.results["rates"].values()]
        counts = [verdicts.count("agrees") + verdicts.count("faster")]
        counts += [verdicts.count(name) for name in ("exact", "unresolved", "slower")]
        cells = [
            f"`{' '.join(keys)}`",
            *map(str, counts),
            f"{run.seconds:.0f}",
            f"{run.gigabytes:.1f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
