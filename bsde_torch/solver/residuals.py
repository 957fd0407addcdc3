"""A cheap look at a finished fit: its residuals along fresh paths give its error to first order."""

import warnings

import torch
from torch import Tensor

from bsde_torch.backward.base import Level
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.core.calculus import dot, finite, slopes
from bsde_torch.core.random import Stream
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.simulation import simulate

_FAR_OFF, _SURE = 0.1, 3.0  # a share of the size of Y, and standard errors beyond it
_BLOWN_UP = 1e4  # times the size of Φ and f
_LEAST_SHARE = 0.2  # of the paths, that count under the weights
_PATHS, _FEWEST_PATHS, _MOST_NUMBERS = 512, 64, 2**23


def warn_if_far_off(level: DiscreteFunctions) -> None:
    """Plain equations only. The forward step's own error does not show in it."""
    equation, steps = level.equation, level.steps
    paths = min(_PATHS, _MOST_NUMBERS // (steps * equation.sigma_size))
    if equation.kind or steps * equation.dim * _FEWEST_PATHS > _MOST_NUMBERS:
        return
    try:
        size, by_rule, weighted = _corrections(level, max(paths, _FEWEST_PATHS))
    except RuntimeError:  # the driver refuses autograd
        return
    whole, stderr = float(by_rule[0].mean()), float(by_rule[0].std()) / by_rule.shape[1] ** 0.5
    confirmed = abs(whole) + _SURE * stderr < abs(level.y0)
    scale = DivergenceGuard(Level(level.method, steps, 0)).scale
    if not confirmed and abs(level.y0) > _BLOWN_UP * scale > 0:
        warnings.warn(
            f"Y_0 = {level.y0:.4g} looks far off: it dwarfs Φ and f, and its residuals do not bear "
            "it out. The fit has probably blown up; try another seed, or more paths.",
            stacklevel=4,
        )
        return
    if not abs(whole) - _SURE * stderr > _FAR_OFF * max(size, abs(level.y0)):
        return
    # A good fit meets the rule of its own scheme, whichever that is.
    of_fit = float(by_rule.mean(1).abs().min())
    cause = "the time step; raise steps"
    if of_fit > abs(whole) / 2:
        trained = level.result.training
        cause = "the training; raise iterations or seconds" if trained else "the fit; raise paths"
    shown = (
        f"put it nearer to {level.y0 + whole:.3g}" if weighted else f"add up to {abs(whole):.2g}"
    )
    warnings.warn(
        f"Y_0 = {level.y0:.4g} looks far off: its residuals along fresh paths {shown}. The "
        f"likelier cause is {cause}. `estimate` gives an interval.",
        stacklevel=4,
    )


def _corrections(level: DiscreteFunctions, paths: int) -> tuple[float, Tensor, bool]:
    """The size of Y; Σ Γ_k r_k by path, for the trapezoid, implicit and explicit rules; and
    whether Γ is whole.
    """
    equation, grid, (_, x, y, z) = level.equation, level.grid, simulate(level, paths, 0)
    y, z, stream = y.detach(), z.detach(), Stream(equation.x0, "simulate", 0)
    # The logarithms of Γ, and of its part that is due to f_y.
    logs, sums = y.new_zeros(2, 1, paths), y.new_zeros(2, 3, paths)
    for k, h in enumerate(grid.widths):
        dw = level.chain.noise(k, stream, paths)[:, : equation.noise_dim]
        driver = equation.driver_at(grid.clock(k), x[k])
        f, f_y, f_z = slopes(driver, y[k], z[k])
        at_end = equation.driver(grid.clock(k, 1), x[k + 1], y[k + 1], z[min(k + 1, len(z) - 1)])
        rules = torch.stack([(f + at_end) / 2, f, driver(y[k + 1], z[k])]).detach()
        sums += logs.exp() * (y[k + 1] - y[k] - dot(z[k], dw) + h * rules)
        f_y, f_z = finite(f_y), finite(f_z)
        logs += h * f_y
        logs[0] += dot(f_z, dw) - h * dot(f_z, f_z) / 2
    # Where a few paths carry the weight of f_z, it is left out. The sums then tell no value, but a
    # good fit's residuals have mean zero under any weights.
    is_carried_by_few = (logs[0] - logs[1]).softmax(1).square().sum() * paths > 1 / _LEAST_SHARE
    # Y_0 may cancel to zero, and the spread of Y then sets the scale.
    return float(y[len(y) // 2].std()) / 2, sums[int(is_carried_by_few)], not is_carried_by_few
