"""When no interval from the sampled levels can be trusted, and what may be to blame."""

from typing import NamedTuple

import numpy as np

from bsde_torch.backward.divergence import NO_SOLUTION
from bsde_torch.core.devices import to_numpy
from bsde_torch.estimation.sampler import Sampler

_LEAST_EFFECTIVE_SIZE = 200  # paths, with fewer of which a skewed mean is far from normal
_FEWER_WITH_MEANS = 5  # since a mean over each step has seen the rare payoffs already
_FAR_OFF = 0.2  # a remainder this share of the spread of Y is beyond correcting
_RUNAWAY = 0.1  # a relative gap between levels


class Flaw(NamedTuple):
    reason: str
    more_paths_may_help: bool = False
    blames_fit: bool = False
    blames_weights: bool = False
    unsettled: bool = False


def flaw_of(sampler: Sampler) -> Flaw | None:
    ladder, paths = sampler.plan.ladder, sampler.paths
    rests = [0.0] + [remainder.value()[0] for remainder in sampler.remainders]
    if not sampler.correction.is_finite() or not np.isfinite(rests).all():
        return Flaw(f"the residuals of the fits with N={ladder} are not finite")
    sizes = sampler.correction.effective_sizes()
    if sizes.weight < _LEAST_EFFECTIVE_SIZE:
        return Flaw(
            f"the driver depends so strongly on z that only {sizes.weight:.0f} of {paths:,} paths "
            "carry the weight",
            more_paths_may_help=sizes.weight > paths / 1000,
            blames_weights=True,
        )
    if sizes.terminal < _LEAST_EFFECTIVE_SIZE / (_FEWER_WITH_MEANS if sampler.by_means else 1):
        return Flaw(
            f"the mean of Φ rests on a rare event: {sizes.terminal:.0f} of {paths:,} paths "
            "carry it",
            more_paths_may_help=True,
        )
    if sampler.plan.method.equation.unsteered.feeds_back and _runs_away(sampler):
        reason = f"Y_0 and Z_0 do not settle as N grows to {ladder[-1]}. {NO_SOLUTION}"
        return Flaw(reason, unsettled=True)
    if abs(rests[-1]) > _FAR_OFF * sampler.scale() + sampler.interval().fit.total:
        return Flaw("the fit is too far off to be corrected by its residuals", blames_fit=True)
    return None


def _runs_away(sampler: Sampler) -> bool:
    """Whether the finest levels are far apart, and no nearer than the two before."""
    levels = sampler.levels
    for values in ([[one.y0] for one in levels], [to_numpy(one.z0) for one in levels]):
        _, before, last = np.linalg.norm(np.diff(values, axis=0), axis=1)
        size = max(float(np.linalg.norm(values[-1])), sampler.law.spread * 1e-2)
        if last > max(0.9 * before, _RUNAWAY * size):
            return True
    return False
