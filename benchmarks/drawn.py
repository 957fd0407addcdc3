"""How often `estimate` converges, and covers the truth, on equations drawn at random.

python benchmarks/drawn.py                      seeds 0 to 99 of the family "plain"
python benchmarks/drawn.py 7 20:30 --family events
"""

import argparse
import math
import statistics
import warnings
from typing import NamedTuple

from random_equations import FAMILIES, Draw

from bsde_torch import ModelWarning, estimate

LEAST_SIZE = 0.01  # of the payoff's scale; a smaller Y_0 is judged as if it were this large
ROUNDING = 1e-6  # of the size; a half-width counts as at least this


class NoReference(Exception):
    pass


class Outcome(NamedTuple):
    """`error` and `half_width` are relative. `miss` is in half-widths, past the uncertainty."""

    converged: bool = False
    error: float = math.nan
    half_width: float = math.inf
    miss: float = 0.0
    seconds: float = 0.0
    reason: str = ""
    #: The seconds until the first finite interval.
    first: float = math.inf
    dim: int = 0


def judged(draw, rtol, seconds, **grid):
    try:
        truth, uncertainty = draw.reference(**grid)
    except ValueError as error:  # their driver is explicit, and a quadratic one can be too steep
        raise NoReference from error
    least = LEAST_SIZE * draw.spread * draw.y_unit
    seen = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        found = estimate(draw.model, rtol, rtol * least, max_seconds=seconds, progress=seen.append)
    size, error = max(abs(truth), least), found.y0 - truth
    miss = max(abs(error) - uncertainty, 0) / (found.half_width + ROUNDING * size)
    relative = error / size, found.half_width / size
    first = next((one.seconds for one in seen if math.isfinite(one.half_width)), math.inf)
    dim = len(draw.model.x0)
    return Outcome(found.converged, *relative, miss, found.seconds, found.reason, first, dim)


def summary(outcomes):
    """Coverage is that of the finite intervals, converged or not."""
    bounded = {seed: one for seed, one in outcomes.items() if math.isfinite(one.half_width)}
    converged = sum(one.converged for one in outcomes.values())
    lines = [f"converged: {converged} of {len(outcomes)} ({converged / len(outcomes):.0%})"]
    if bounded:
        covered = sum(one.miss <= 1 for one in bounded.values())
        worst = max(bounded, key=lambda seed: bounded[seed].miss)
        lines.append(f"covered: {covered} of {len(bounded)} ({covered / len(bounded):.0%})")
        lines.append(f"worst miss: {bounded[worst].miss:.2f} half-widths (seed {worst})")
    for label, dims in (("median", range(13)), ("median in d = 1", [1])):
        if seconds := [one.seconds for one in outcomes.values() if one.dim in dims]:
            lines.append(f"{label}: {statistics.median(seconds):.1f} s")
    lines.append(f"latest first interval: {max(one.first for one in outcomes.values()):.1f} s")
    return "\n".join(lines)


def seeds_of(word):
    first, _, end = word.partition(":")
    return range(int(first), int(end or int(first) + 1))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", nargs="*", type=seeds_of, default=[range(100)])
    parser.add_argument("--family", choices=FAMILIES, default="plain")
    parser.add_argument("--rtol", type=float, default=2e-3)
    parser.add_argument("--seconds", type=float, default=30.0)
    given, outcomes = parser.parse_args(), {}
    for seed in (seed for seeds in given.seeds for seed in seeds):
        draw = Draw(seed, given.family)
        try:
            one = judged(draw, given.rtol, given.seconds)
        except NoReference:
            print(f"{seed} {draw}\n    is left out: the finite differences blow up.", flush=True)
            continue
        except Exception as error:  # it counts as not converged, and the others go on
            one = Outcome(reason=f"FAILED with {type(error).__name__}: {error}")
        outcomes[seed] = one
        print(f"{seed} {draw}\n    {one.error:+.3%} ± {one.half_width:.3%}", end=" ")
        print(f"in {one.seconds:.1f} s, the first in {one.first:.1f} s,", end=" ")
        print(f"miss {one.miss:.2f}. {one.reason}", flush=True)
    print(summary(outcomes))


if __name__ == "__main__":
    main()
