"""How much of a trained fit's error more training would remove.

A loss has a discrete solution of its own, which no backward rule gives. So the fit is made again
with a quarter and a sixteenth of its iterations, and its moves are continued as a geometric series.
"""

import math

from bsde_torch.analysis.fit_errors import FitErrors
from bsde_torch.backward.base import Level
from bsde_torch.backward.functions import TrainingRecord
from bsde_torch.core.errors import Diverged
from bsde_torch.core.random import derive_seed
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.simulation import Paths, simulate

_CUT = 4
_MOST_NUMBERS, _PATHS = 2**22, 1024  # of X; so many paths give a distance to a few percent
# Moves that grow by more than this are those of a fit that is still gathering speed. Below it,
# they are the optimiser's noise at worst, and so many of them are charged.
_GATHERING, _MOST_MOVES = 1.5, 3.0
_UNKNOWN = FitErrors(math.inf, math.inf, math.inf, math.inf)


def training_error(fit: DiscreteFunctions, seed: int, p: float) -> FitErrors:
    record, fits = fit.result.training, [fit]
    assert record is not None
    if (record.first_iterations or record.iterations) < _CUT**2:
        return _UNKNOWN
    try:
        for cut in (_CUT, _CUT**2):
            # With other seeds, so that what a fit owes to its own draws counts too.
            own = derive_seed("less training", seed, cut)
            level = Level(fit.method, fit.steps, own, counts=_shortened(record, cut))
            fits.append(DiscreteFunctions(fit.method, fit.steps, fit.method.solve(level)))
    except Diverged:
        return _UNKNOWN
    paths = max(16, min(_PATHS, _MOST_NUMBERS // (fit.steps * fit.equation.dim)))
    full, quarter, sixteenth = (simulate(one, paths, seed) for one in fits)
    last, before = distance(full, quarter, p), distance(quarter, sixteenth, p)
    sizes = [move.whole(fit.grid.horizon) for move in (last, before)]
    if not sizes[0] <= _GATHERING * sizes[1]:
        return _UNKNOWN
    ratio = sizes[0] / (sizes[1] or 1.0)
    left = min(ratio / (1 - ratio), _MOST_MOVES) if ratio < 1 else _MOST_MOVES
    return FitErrors().plus(last, left)


def _shortened(record: TrainingRecord, cut: int) -> tuple[int, int]:
    first = record.first_iterations or record.iterations
    return max(1, first // cut), max(1, record.iterations // cut)


def distance(one: Paths, other: Paths, p: float) -> FitErrors:
    """At x0, and the largest L^p norms over the dates."""
    gaps = (one.y - other.y)[..., None], one.z - other.z
    lengths = (gap.flatten(2).norm(dim=2) for gap in gaps)
    y, z = (own.detach().norm(p, dim=1) / own.shape[1] ** (1 / p) for own in lengths)
    return FitErrors(float(y[0]), float(z[0]), float(y.max()), float(z.max()))
