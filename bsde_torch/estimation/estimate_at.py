"""`estimate_at`: u of the continuous equation at many points, each to a tolerance."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch.checks.closed_form import warn_of_wrong_solution
from bsde_torch.checks.probe import check_model, prepare
from bsde_torch.core.deadline import TimeUp, checked_seconds, deadline
from bsde_torch.core.devices import own_numerics, to_numpy
from bsde_torch.core.errors import InputError
from bsde_torch.core.limits import MAX_POINTS
from bsde_torch.correction.coverage import Sites
from bsde_torch.estimation.estimate import LEAST_CHECKING
from bsde_torch.estimation.point_search import PointSearch
from bsde_torch.estimation.result import PointEstimates
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE, SAME_TIME
from bsde_torch.regressors.base import Regressor


@own_numerics()
def estimate_at(
    model: FBSDE,
    times: Any,
    points: Any,
    rtol: float = 1e-3,
    atol: float = 0.0,
    *,
    max_seconds: float = 600.0,
    seed: int = 0,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: Callable[[PointEstimates], None] | None = None,
) -> PointEstimates:
    """u(t, x) at many points from one set of fits, each to a half-width of atol + rtol·|u|.

    Each interval holds with 95% probability on its own. At the time of an event, u is the value
    just before it. The arguments that are not listed here are those of `estimate`.

    Args:
        model: The equation. A `CoupledFBSDE` is refused.
        times: One time in [0, T] for all points, or one for each, of shape (n,).
        points: The states, of shape (n, d), as a tensor, an array or a list of rows.
        progress: Called with each intermediate result.

    Raises:
        InputError: For a wrong model, point or setting.
    """
    started, seconds = time.monotonic(), checked_seconds("max_seconds", max_seconds)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function, such as print, got {progress!r}.")
    sites = checked_sites(model, times, points)
    try:
        with deadline(started + max(seconds, LEAST_CHECKING)):
            equation = prepare(model, device, dtype, sites.x)
            search = PointSearch(sites, equation, forward, regressor, rtol, atol, seconds, seed)
            warn_of_wrong_solution(model, equation)
    except TimeUp:
        reason = f"Time ran out after {seconds:g} s: the checks of the model were not finished."
        value, width = (torch.full_like(sites.times, v) for v in (math.nan, math.inf))
        return PointEstimates(value, width, width < 0, reason, None, time.monotonic() - started)
    return search.run(progress, started)


def _numbers(name: str, given: Any) -> np.ndarray:
    if getattr(given, "ndim", 1) and hasattr(given, "__len__") and len(given) > MAX_POINTS:
        raise InputError(
            f"{name} has {len(given):,} rows, above the limit of {MAX_POINTS:,}. Estimate a "
            "coarser set, and evaluate the result's `solution` between its points."
        )
    try:
        return to_numpy(given) if isinstance(given, Tensor) else np.array(given, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{name} must be a tensor, an array or a list of numbers, with rows of one length."
        ) from None


def checked_sites(model: FBSDE, times: Any, points: Any) -> Sites:
    """With the times that are 0, T or that of an event to rounding moved onto it."""
    check_model(model)
    x = _numbers("points", points)
    t = _numbers("times", times)
    dim = len(model.x0)
    horizon = float(model.horizon)
    if x.ndim != 2 or x.shape[1] != dim or not len(x):
        hint = "; for d = 1, pass points[:, None]" * (x.ndim == dim == 1 and len(x) > 0)
        raise InputError(f"points must have shape (n, {dim}) with n ≥ 1, got {x.shape}{hint}.")
    if t.shape not in ((), (1,), (len(x),)):
        raise InputError(f"times must be one number or have shape ({len(x)},), got {t.shape}.")
    t, slack = np.broadcast_to(t, len(x)).copy(), SAME_TIME * horizon
    for name, bad in (("points", ~np.isfinite(x).all(1)), ("times", ~np.isfinite(t))):
        if bad.any():
            raise InputError(f"{name} must be finite, and {name}[{bad.argmax()}] is not.")
    if (outside := (t < -slack) | (t > horizon + slack)).any():
        row = outside.argmax()
        raise InputError(
            f"times must lie in [0, {horizon:g}], the horizon, and times[{row}] is {t[row]:g}."
        )
    listed = [when for event in model._declared_events() for when in event.times or ()]
    for when in (*listed, *model._declared_breaks, 0.0, horizon):
        t[np.abs(t - when) <= 2 * slack] = when
    return Sites(torch.from_numpy(t), torch.from_numpy(x.copy()))
