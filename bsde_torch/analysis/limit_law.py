"""√N (ΔX, ΔY, ΔZ) against its limit (U, ∇u U, ∇[∇u σ] U), and the expansion as a picture."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch.analysis.path_errors import Gap, along, gap
from bsde_torch.analysis.reference import true_reference, walk
from bsde_torch.backward.base import Method
from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.core.calculus import autograd_on, joined, linearise
from bsde_torch.core.devices import to_numpy
from bsde_torch.core.errors import InputError
from bsde_torch.core.random import Stream, chunk_sizes
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import Euler, noise_slopes
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.solution import functions_of
from bsde_torch.solver.solve import fit

_WHEN = 0.75  # of the horizon; the scheme has no Z at T
_LIMIT_STEPS = 256  # Euler steps of the limit U, finer than the levels of a usual study
_QUANTILES, _PICTURED = np.linspace(0.01, 0.99, 49), 400  # quantiles and paths that a figure shows
_SETTLED_STEPS = 64  # below this N, only a variance that is off by a factor of e disagrees
_SHARP = 1.25  # the factor to which the variance must be known, for it to agree
_VARIANCE_SLACK = 1.15  # for terms that fade like 1/√N


def check_limit_law(closed: ClosedForm | None, method: Method) -> None:
    if closed is None or method.equation.kind:
        raise InputError(
            "limit_law=true needs a plain FBSDE with a `solution`; set limit_law=false."
        )


def _shortened(method: Method, closed: ClosedForm, horizon: float) -> Method:
    """The same equation stopped early, with u(horizon, ·) for Φ: any model has a second T."""
    exact = closed.equation.x0
    stopped = method.equation.stopped(horizon, lambda x: closed.u(horizon, x.to(exact)))
    return replace(method, equation=stopped)


def _gaps(level: DiscreteFunctions, closed: ClosedForm, paths: int, seed: int) -> tuple[float, Gap]:
    k, found = min(round(_WHEN * level.steps), level.steps - 1) or 1, []
    reference = true_reference(closed, level.equation)
    for index, size in enumerate(chunk_sizes(paths, level.equation.chunk)):
        moments = walk(level, reference, size, ("limit law", seed, index))
        found.append(gap(level, closed, next(m for m in moments if m.k == k)))
    return level.grid.dates[k], Gap(*joined(list(vars(g).values()) for g in found))


def _limit(level: DiscreteFunctions, t: float, paths: int, stream: Stream) -> tuple[Tensor, Tensor]:
    """X_t, and U_t without its constant factor, by Euler steps. Longer steps feed U more noise."""
    equation, q = level.equation, level.equation.noise_dim
    chain, x = Chain(equation, Euler(), TimeGrid.even(t, _LIMIT_STEPS)), equation.starts(paths)
    u = torch.zeros_like(x)

    def step(k: int, dw: Tensor, x: Tensor) -> Tensor:
        return chain.move(k, x)(dw)

    for k, h in enumerate(chain.grid.widths):
        dw, now = chain.noise(k, stream, paths), chain.grid.clock(k)
        slopes = noise_slopes(equation, now, x)
        stretch = level.grid.widths[level.grid.locate(now).k] * level.steps / level.grid.horizon
        dv = stream.normal(
            paths, *([q] if slopes.ndim == 2 else [1, q, q]), std=(h * stretch) ** 0.5
        )
        source = slopes * dv if slopes.ndim == 2 else (slopes * dv).sum((2, 3))
        x, flow = linearise(partial(step, k, dw), x)
        u = flow(u) + source
    return x, u


def _variance(values: np.ndarray) -> tuple[float, float]:
    """The total variance of the columns, and its relative standard error."""
    squares = ((values - values.mean(0)) ** 2).sum(1)
    mean = float(squares.mean())
    return mean, float(squares.std() / (mean * math.sqrt(len(squares)))) if mean else 0.0


def _compare(errors: list[np.ndarray], limit: np.ndarray, ladder: list[int]) -> dict[str, Any]:
    from scipy.stats import ks_2samp

    (variance, noise), (wanted, wanted_noise) = _variance(errors[-1]), _variance(limit)
    if wanted == 0:
        return {"verdict": "unresolved", "variance_ratio": None, "distances": []}
    distances = [float(ks_2samp(e[:, 0], limit[:, 0], method="asymp").statistic) for e in errors]
    ratio, half = variance / wanted, math.exp(1.96 * math.hypot(noise, wanted_noise))
    critical = 1.63 * math.sqrt(1 / len(limit) + 1 / len(errors[-1]))  # at 1%
    # The distance is not zero at any finite N, so it is asked to fall, as N^(−1/2) would.
    falling = distances[-1] <= distances[0] * (ladder[0] / ladder[-1]) ** 0.25 + critical
    if ratio / half > _VARIANCE_SLACK or ratio * half < 1 / _VARIANCE_SLACK:
        clear = ladder[-1] >= _SETTLED_STEPS or abs(math.log(ratio)) > 1
        verdict = "disagrees" if clear else "unresolved"
    else:
        verdict = "agrees" if falling and half < _SHARP and len(ladder) > 1 else "unresolved"
    return {
        "variance_ratio": ratio, "low": ratio / half, "high": ratio * half,
        "distances": distances, "critical_distance": critical, "verdict": verdict,
        "quantiles": [np.quantile(v[:, 0], _QUANTILES).tolist() for v in (limit, errors[-1])],
    }  # fmt: skip


def _columns(*values: Tensor) -> dict[str, np.ndarray]:
    return {name: to_numpy(v.reshape(len(v), -1)) for name, v in zip("xyz", values, strict=True)}


def _pictured(steps: int, t: float, found: Gap) -> dict[str, Any]:
    terms = {name: getattr(found, name)[:_PICTURED] for name in ("y", "y_linear", "z", "z_linear")}
    firsts = {name: to_numpy(v.reshape(len(v), -1)[:, 0]).tolist() for name, v in terms.items()}
    return {"steps": steps, "t": t} | firsts


@autograd_on()
def limit_law(
    method: Method, closed: ClosedForm, levels: list[DiscreteFunctions], paths: int, seed: int
) -> dict[str, Any]:
    """The entries `expansion` and `limit_law` of the results, from a ladder of fits."""
    found = [_gaps(level.in_double(), closed, paths, seed) for level in levels]
    ladder, equation = [level.steps for level in levels], closed.equation
    expansion = [_pictured(steps, *one) for steps, one in zip(ladder, found, strict=True)]
    if method.forward.strong_order(equation) == 1:
        return {"expansion": expansion, "limit_law": []}  # U is zero

    ends = sorted({ladder[0], ladder[-1]})
    early = _shortened(method, closed, equation.horizon / 4)
    early_levels = [functions_of(fit(early, n, seed)).in_double() for n in ends]
    early_found = [_gaps(level, closed, paths, seed) for level in early_levels]
    laws = []
    for finest, steps, gaps in (
        (levels[-1].in_double(), ladder, found),
        (early_levels[-1], ends, early_found),
    ):
        horizon = finest.grid.horizon
        t, stream = gaps[-1][0], Stream(equation.x0, "limit", seed, horizon)
        pieces = [_limit(finest, t, size, stream) for size in chunk_sizes(paths, equation.chunk)]
        x, u = joined(pieces)
        limit = _columns(u, *along(closed, t, x, u))
        errors = [
            _columns(*(n**0.5 * v for v in (g.x, g.y, g.z)))
            for n, (_, g) in zip(steps, gaps, strict=True)
        ]
        for form, factor in (("corrected", math.sqrt(horizon / 2)), ("printed", math.sqrt(0.5))):
            law = {
                name: _compare([e[name] for e in errors], factor * limit[name], steps)
                for name in "xyz"
            }
            laws.append({"horizon": horizon, "t": t, "steps": steps, "form": form, **law})
    return {"expansion": expansion, "limit_law": laws}
