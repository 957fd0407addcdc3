"""A cheap look at a finished fit: its residuals along fresh paths give its error to first order."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.backward.base import Level
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.core.calculus import dot, finite, slopes
from bsde_torch.core.random import Stream
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.simulation import under_noise

_FAR_OFF, _SURE = 0.1, 3.0  # a share of the size of Y, and standard errors beyond it
_THROUGH_Z = 1 / 3  # that share for a bound, which reaches about 1/4 on good fits
_BLOWN_UP = 1e4  # times the size of Φ and f
_LEAST_SHARE = 0.2  # of the paths, that count under the weights
_PATHS, _FEWEST_PATHS, _MOST_NUMBERS = 512, 64, 2**23


class _Residuals(NamedTuple):
    size: float  # of Y
    by_rule: Tensor  # Σ Γ_k r_k by path, for the trapezoid, implicit and explicit rules
    weighted: bool  # whether Γ is whole
    pulls: Tensor  # the mean of ∂f/∂z in each step, a drift under which Γ varies less
    through_z: float  # Cauchy and Schwarz's bound on E∫ f_z·δZ dt


def warn_if_far_off(level: DiscreteFunctions) -> None:
    """Plain equations only. The forward step's own error does not show in it."""
    equation, steps = level.equation, level.steps
    if equation.kind or steps * equation.dim * _FEWEST_PATHS > _MOST_NUMBERS:
        return
    paths = max(min(_PATHS, _MOST_NUMBERS // (steps * equation.sigma_size)), _FEWEST_PATHS)
    try:
        found = _residuals(level, paths, equation.x0.new_zeros(steps, equation.noise_dim))
        if not found.weighted and (moved := _residuals(level, paths, found.pulls)).weighted:
            found = found._replace(by_rule=moved.by_rule, weighted=True)
    except RuntimeError:  # the driver refuses autograd
        return
    if doubt := _doubt(level, found):
        warnings.warn(f"Y_0 = {level.y0:.4g} {doubt}", stacklevel=4)


def _doubt(level: DiscreteFunctions, found: _Residuals) -> str | None:
    sums, size = found.by_rule[0], max(found.size, abs(level.y0))
    whole, stderr = float(sums.mean()), float(sums.std()) / len(sums) ** 0.5
    confirmed = abs(whole) + _SURE * stderr < abs(level.y0)
    scale = DivergenceGuard(Level(level.method, level.steps, 0)).scale
    if not confirmed and abs(level.y0) > _BLOWN_UP * scale > 0:
        return (
            "looks far off: it dwarfs Φ and f, and its residuals do not bear it out. The fit has "
            "probably blown up; try another seed, or more paths."
        )

    cause = "the fit; raise paths and steps"
    if level.result.training:
        cause = "the training; raise iterations or seconds"
    if abs(whole) - _SURE * stderr > _FAR_OFF * size:
        # A good fit meets the rule of its own scheme, whichever that is.
        if float(found.by_rule.mean(1).abs().min()) <= abs(whole) / 2:
            cause = "the time step; raise steps"
        shown = f"add up to {abs(whole):.2g}"
        if found.weighted:
            shown = f"put it nearer to {level.y0 + whole:.3g}"
        symptom = f"looks far off: its residuals along fresh paths {shown}"
    elif found.through_z > _THROUGH_Z * size:  # the linearisation around such a Z tells nothing
        symptom = f"may be off by {found.through_z:.2g}: its Z looks far off, and f depends on Z"
    else:
        return None
    return f"{symptom}. The likelier cause is {cause}. `estimate` gives an interval."


def _residuals(level: DiscreteFunctions, paths: int, drifts: Tensor) -> _Residuals:
    """By importance sampling, with one of these `drifts` of W in each step."""
    equation, grid, stream = level.equation, level.grid, Stream(level.equation.x0, "simulate", 0)
    noises = [level.chain.noise(k, stream, paths) for k in range(level.steps)]
    for noise, h, drift in zip(noises, grid.widths, drifts, strict=True):
        noise[:, : equation.noise_dim] += h * drift
    _, x, y, z = under_noise(level, noises.__getitem__, paths)
    y, z, pulls = y.detach(), z.detach(), []

    # The logarithms of Γ, and of its part that is due to f_y.
    logs, sums = y.new_zeros(2, 1, paths), y.new_zeros(2, 3, paths)
    misses, of_steps, squared_pull = y.new_zeros(3, paths)
    for k, h in enumerate(grid.widths):
        dw, driver = noises[k][:, : equation.noise_dim], equation.driver_at(grid.clock(k), x[k])
        f, f_y, f_z = slopes(driver, y[k], z[k])
        f_y, f_z, z_next = finite(f_y), finite(f_z), z[min(k + 1, len(z) - 1)]
        at_end = equation.driver(grid.clock(k, 1), x[k + 1], y[k + 1], z_next)
        rules = torch.stack([(f + at_end) / 2, f, driver(y[k + 1], z[k])]).detach().repeat(2, 1, 1)
        # Under Γ, W has the drift f_z, so the trapezoid applies to that part of ∫Z dW too.
        rules[0, 0] -= dot(f_z, z_next - z[k]) / 2
        residuals = y[k + 1] - y[k] - dot(z[k], dw) + h * rules
        sums += logs.exp() * residuals
        logs += h * f_y
        rest = f_z - drifts[k]
        logs[0] += dot(rest, dw - h * drifts[k]) - h * dot(rest, rest) / 2

        misses += residuals[1, 1]
        of_steps += h * (z_next - z[k]).square().sum(1) / 2
        squared_pull += h * dot(f_z, f_z)
        pulls.append(f_z.mean(0))

    # Where a few paths carry the weight of f_z, it is left out. The sums then tell no value, but a
    # good fit's residuals have mean zero under any weights.
    weighted = bool((logs[0] - logs[1]).softmax(1).square().sum() * paths <= 1 / _LEAST_SHARE)
    # The true Z leaves some variance too, by changing within a step. The rest is E∫|δZ|² dt.
    through_z = ((misses.var() - of_steps.mean()).clamp(min=0) * squared_pull.mean()).sqrt()
    # Y_0 may cancel to zero, and the spread of Y then sets the scale.
    size = float(y[len(y) // 2].std()) / 2
    return _Residuals(size, sums[1 - weighted], weighted, torch.stack(pulls), float(through_z))
