"""`estimate`: Y_0 of the continuous equation, to a tolerance."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import torch

from bsde_torch.checks.closed_form import warn_of_wrong_solution
from bsde_torch.checks.probe import prepare
from bsde_torch.core.deadline import TimeUp, checked_seconds, deadline
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import InputError
from bsde_torch.estimation.result import Estimate
from bsde_torch.estimation.system_search import search_for
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor

__all__ = ["Estimate", "estimate"]

LEAST_CHECKING = 1.0  # seconds, so that a wrong model is refused however little time is given


@own_numerics()
def estimate(
    model: FBSDE,
    rtol: float = 1e-3,
    atol: float = 0.0,
    *,
    max_seconds: float = 600.0,
    seed: int = 0,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: Callable[[Estimate], None] | None = None,
) -> Estimate:
    """Y_0 of the continuous equation, to a half-width of atol + rtol·|Y_0|.

    For a system, each component gets an interval of its own, and must meet the tolerance.

    Args:
        model: The equation.
        rtol: The relative tolerance.
        atol: The absolute tolerance, for a value that may be zero.
        max_seconds: For the whole call. Then the best estimate so far comes back, unconverged.
        seed: The same seed gives the same numbers, unless time runs out.
        forward: The forward step; by default it follows from the problem.
        regressor: The class of functions to fit; by default it follows from the problem.
        device: Where to work; by default where the model is.
        dtype: torch.float32 or torch.float64; by default it follows from the problem.
        progress: Called with each intermediate estimate.

    Raises:
        InputError: For a wrong model or setting.
    """
    started, seconds = time.monotonic(), checked_seconds("max_seconds", max_seconds)
    if progress is not None and not callable(progress):
        raise InputError(
            f"progress must be a function of an Estimate, such as print, got {progress!r}."
        )
    try:
        with deadline(started + max(seconds, LEAST_CHECKING)):
            equation = prepare(model, device, dtype)
            search = search_for(equation, forward, regressor, rtol, atol, seconds, seed)
            warn_of_wrong_solution(model, equation)
    except TimeUp:
        reason = f"Time ran out after {seconds:g} s: the checks of the model were not finished."
        found = Estimate.unbounded(math.nan, model.x0.new_full((1,), math.nan), None, reason)
        return replace(found, seconds=time.monotonic() - started)
    return search.run(progress, started)
