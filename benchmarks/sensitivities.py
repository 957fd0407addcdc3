"""`sensitivities` and `differentiable_y0`, beside bumping `estimate` and plain Monte Carlo.

python benchmarks/sensitivities.py                  a basket, hjb, and backward()
python benchmarks/sensitivities.py --drawn 0:60     equations drawn at random
"""

import argparse
import math
import resource
import sys
import time
import warnings

import torch
from drawn import seeds_of
from option_greeks import (
    CORRELATION,
    SPOTS,
    VOLS,
    GeometricCall,
    NeuralVolatility,
    geometric_greeks,
    slope,
)
from random_equations import FAMILIES, Draw

from bsde_torch import ModelWarning, differentiable_y0, estimate, models, sensitivities

RTOL = 1e-2
BUMP = 0.05  # relative, for `estimate`; its truncation error is not in the half-width
BATCHES, BATCH_PATHS = 16, 2**14  # of plain Monte Carlo, for a half-width near 1%
REFERENCE_BUMP = 2e-3


def timed(function, *args, **options):
    started = time.process_time()
    return function(*args, **options), time.process_time() - started


def show(method, seconds, **found):
    """Each of `found` is values, half-widths, true values and the sizes to set them against."""
    cells = []
    for name, parts in found.items():
        value, width, truth, size = (torch.as_tensor(part).double() for part in parts)
        error, width = (float((v / size).abs().max()) for v in (value - truth, width))
        cells.append(f"{name} off by {error:.2%} ± {width:.2%}")
    print(f"  {method}, {seconds:.1f} CPU s: {', '.join(cells)}", flush=True)


def bumped(make, value, rtol, **options):
    up, down = (estimate(make(value * (1 + by)), rtol, **options) for by in (BUMP, -BUMP))
    step = 2 * BUMP * value
    return (up.y0 - down.y0) / step, math.hypot(up.half_width, down.half_width) / step


def monte_carlo():
    """One exact step, which needs a linear driver and a continuous payoff."""
    generator, rows = torch.Generator().manual_seed(0), []
    for _ in range(BATCHES):
        at = [v.clone().requires_grad_() for v in (SPOTS, VOLS, SPOTS.new_tensor([0.05]))]
        spots, vols, rate = at
        noise = torch.randn(BATCH_PATHS, 5, generator=generator).double()
        logs = (
            spots.log() + rate - vols**2 / 2 + vols * (noise @ torch.linalg.cholesky(CORRELATION).T)
        )
        price = (-rate).exp() * (logs.mean(1).exp() - 100).relu().mean()
        rows.append(torch.cat(torch.autograd.grad(price, at)))
    rows = torch.stack(rows)
    return [v.split([5, 5, 1]) for v in (rows.mean(0), 2.13 * rows.std(0) / BATCHES**0.5)]


def basket():
    print("A call on the geometric mean of five assets (the worst entry of each kind)")
    *truths, gammas = geometric_greeks()
    truths = dict(zip(("deltas", "vegas", "rho"), truths, strict=True))

    def against(values, widths):
        rows = zip(truths.items(), values, widths, strict=True)
        return {name: (value, width, truth, truth) for (name, truth), value, width in rows}

    found, seconds = timed(sensitivities, GeometricCall, {"vols": VOLS, "rate": 0.05}, RTOL)
    three = (found.gradient, found["vols"], found["rate"])
    show(
        "sensitivities",
        seconds,
        **against(*zip(*((d.value, d.half_width) for d in three), strict=True)),
    )
    found, seconds = timed(sensitivities, GeometricCall, {}, 5 * RTOL, hessian=True)
    second = (found.hessian.value, found.hessian.half_width, gammas, gammas.abs().max())
    show("sensitivities, hessian=True", seconds, gammas=second)
    (values, widths), seconds = timed(monte_carlo)
    show("Monte Carlo with autograd", seconds, **against(values, widths))
    rho, seconds = timed(bumped, lambda rate: GeometricCall(rate=rate), 0.05, 1e-3)
    show("estimate twice, for one of eleven", seconds, rho=(*rho, truths["rho"], truths["rho"]))


def hjb():
    print("hjb in 100 dimensions, against the Cole–Hopf integral")
    truth = slope(lambda lam: models.HJB(lam=lam).known_value().y0, {"lam": 1.0}, "lam")
    found, seconds = timed(sensitivities, models.HJB, {"lam": 1.0}, RTOL)
    show("sensitivities", seconds, λ=(found["lam"].value, found["lam"].half_width, truth, truth))
    found, seconds = timed(bumped, lambda lam: models.HJB(lam=lam), 1.0, 1e-4)
    show("estimate twice", seconds, λ=(*found, truth, truth))


def backward():
    print("backward() at 1%, against Y_0 at 0.1%")
    cases = {f"a network of width {n}": NeuralVolatility(n) for n in (8, 64)}
    for name, model in {"the basket": GeometricCall(torch.nn.Parameter(VOLS)), **cases}.items():
        _, plain = timed(estimate, model, 1e-3)
        _, seconds = timed(lambda model: differentiable_y0(model, RTOL).backward(), model)
        count = sum(weights.numel() for weights in model.parameters())
        print(
            f"  {name}, {count:,} parameters: {seconds:.1f} against {plain:.1f} CPU s", flush=True
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"  peak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


class Struck(Draw):
    """A draw with other values. Its payoff is moved by `strike` − 1."""

    strike = 1.0

    def __init__(self, seed, family, **values):
        super().__init__(seed, family)
        vars(self).update(values)

    def _terminal(self):
        payoff = super()._terminal()
        return lambda s: payoff(s - (self.strike - 1))


def judged(seed, family, seconds):
    """By parameter: whether it converged, and its miss in half-widths."""
    draw, rows = Struck(seed, family), {}
    values = {name: getattr(draw, name) for name in ("vol", "rate", "strike")}
    found = sensitivities(
        lambda **v: Struck(seed, family, **v).model, values, RTOL, max_seconds=seconds
    )
    for name, value in values.items():
        moved = (
            Struck(seed, family, **{name: value + by}) for by in (REFERENCE_BUMP, -REFERENCE_BUMP)
        )
        (up, up_doubt), (down, down_doubt) = (one.reference() for one in moved)
        truth, doubt = (v / (2 * REFERENCE_BUMP) for v in (up - down, abs(up_doubt - down_doubt)))
        size, one = abs(truth) + 0.1 * abs(up / value), found[name]
        rows[name] = (
            one.converged,
            max(abs(one.value - truth) - doubt, 0) / (one.half_width + 1e-4 * size),
        )
        error, width = (one.value - truth) / size, one.half_width / size
        print(f"    {name}: {error:+.2%} ± {width:.2%} {one.reason}")
    return rows


def drawn(seeds, family, seconds):
    rows = []
    for seed in seeds:
        print(seed, Draw(seed, family), flush=True)
        rows += judged(seed, family, seconds).values()
    misses = [miss for _, miss in rows if not math.isnan(miss)]
    print(f"converged: {sum(converged for converged, _ in rows)} of {len(rows)}")
    print(f"covered: {sum(miss <= 1 for miss in misses)} of {len(misses)}")
    print(f"worst miss: {max(misses, default=0):.2f} half-widths")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--drawn", type=seeds_of, metavar="FIRST:END")
    parser.add_argument("--family", choices=FAMILIES, default="plain")
    parser.add_argument("--seconds", type=float, default=60.0)
    given = parser.parse_args()
    warnings.simplefilter("ignore", ModelWarning)
    if given.drawn:
        drawn(given.drawn, given.family, given.seconds)
    else:
        basket(), hjb(), backward()


if __name__ == "__main__":
    main()
