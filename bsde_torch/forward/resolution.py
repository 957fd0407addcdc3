"""A warning for dates that do not resolve what b, σ and f do in time, or a thin event."""

import bisect
import itertools
import warnings

import numpy as np

from bsde_torch.checks.timeline import Timeline
from bsde_torch.core.errors import ModelWarning
from bsde_torch.equation.base import Equation
from bsde_torch.forward.dates import TimeGrid

DEGREE = 4  # of the polynomials that a piece's eight steps can be trusted to follow
_WARNING_SIZE = 1e-4  # of the size of Y; about what the finest levels of a study resolve


def misfit(timeline: Timeline, start: float, end: float, degree: int = DEGREE) -> float:
    """∫|values − their best polynomial| dt / T, over the inside of a piece."""
    margin = 2e-6 * timeline.times[-1]
    rows = slice(*np.searchsorted(timeline.times, [start + margin, end - margin]))
    times, values = timeline.times[rows], timeline.values[rows]
    if len(times) <= degree + 1:
        return 0.0
    basis = np.polynomial.chebyshev.chebvander(2 * (times - start) / (end - start) - 1, degree)
    roots = np.sqrt(np.gradient(times))[:, None]
    misses = values - basis @ np.linalg.lstsq(roots * basis, roots * values, rcond=None)[0]
    return float(np.linalg.norm(misses, axis=1) @ roots[:, 0] ** 2 / timeline.times[-1])


def near(start: float, end: float) -> str:
    return f"between t = {start:.4g} and {end:.4g}"


def warn_of_missed_features(equation: Equation, grid: TimeGrid) -> None:
    if thin := equation.traits.thin:
        warnings.warn(f"{thin}, so Y_0 may be far off.", ModelWarning, stacklevel=4)
    timeline, slack = equation.traits.timeline, 2e-6 * equation.horizon
    if not timeline.varying:
        return
    what = f"{equation.name}.{' or .'.join(timeline.varying)}"
    missed = [
        t for t in timeline.breaks if grid.dates[bisect.bisect(grid.dates, t - slack)] > t + slack
    ]
    if missed:
        shown = ", ".join(f"{t:.7g}" for t in missed[:6]) + ", ..." * (len(missed) > 6)
        message = (
            f"{what} has a discontinuity in t between the dates of N={grid.steps}, so Y_0 may be "
            f"far off. Declare it with super().__init__(..., breaks=[{shown}]), or use estimate."
        )
    else:
        steps = list(itertools.pairwise(grid.dates)) if grid.steps < len(timeline.times) else []
        misfits = [misfit(timeline, *step) for step in steps]
        if sum(misfits) <= _WARNING_SIZE:
            return
        message = (
            f"{what} changes too fast for the dates of N={grid.steps}, most of all "
            f"{near(*steps[int(np.argmax(misfits))])}, so Y_0 may be far off. Put more dates "
            "there, with dates= or with breaks=[...] in super().__init__, or use estimate."
        )
    warnings.warn(message, ModelWarning, stacklevel=4)
