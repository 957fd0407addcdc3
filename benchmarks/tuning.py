"""The suite's tuning rule: the same trials for every method, on instances that are not scored.

Each trained method tries four learning rates, once each, on two draws of `Drawn`. It keeps the
rate with the least geometric mean of the errors of u. To tune a method of your own:

    from tuning import tuned_rate
    tuned_rate(lambda rate: Mine(rate=rate))
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf

from bsde_torch import compare, models

CONF = Path(__file__).parents[1] / "conf"
SUITE = OmegaConf.load(CONF / "experiment" / "suite_full.yaml")
RATES = (0.003, 0.01, 0.03, 0.1)


def tuned_rate(make: Callable[..., Any], paths: int | None = None) -> tuple[float, list[float]]:
    """The best rate for `make(rate=...)`, and the score of each."""
    unscored = {f"d={dim}": models.Drawn(dim, seed=100 + dim) for dim in (10, 50)}
    trials = {str(rate): {"scheme": make(rate=rate), "paths": paths} for rate in RATES}
    budget = sorted(SUITE.seconds)[1]
    board = compare(unscored, trials, steps=SUITE.steps, seconds=budget, repeats=1, eval_paths=256)
    scores = board.scores()
    return float(next(iter(scores))), [scores[str(rate)] for rate in RATES]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SUITE.tune), help="of schemes")
    torch.set_num_threads(1)
    for name in parser.parse_args().names:
        make = partial(instantiate, OmegaConf.load(CONF / "scheme" / f"{name}.yaml"))
        rate, scores = tuned_rate(make, SUITE.paths.get(name))
        print(f"  {name}: {{rate: {rate}}}  # scores", *(f"{s:.2f}" for s in scores), flush=True)


if __name__ == "__main__":
    main()
