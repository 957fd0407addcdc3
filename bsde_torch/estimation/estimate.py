"""`estimate`: Y_0 of the continuous equation, to a tolerance."""

from collections.abc import Callable

import torch

from bsde_torch.core.devices import own_numerics
from bsde_torch.estimation.result import Estimate
from bsde_torch.estimation.search import Search
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.problem.closed_form import warn_of_wrong_solution
from bsde_torch.problem.probe import prepare
from bsde_torch.regressors.base import Regressor

__all__ = ["Estimate", "estimate"]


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

    Args:
        model: The equation.
        rtol: The relative tolerance.
        atol: The absolute tolerance, for a value that may be zero.
        max_seconds: After this, the best estimate so far comes back with `converged` false.
        seed: The same seed gives the same numbers, unless time runs out.
        forward: The forward step; by default it follows from the problem.
        regressor: The class of functions to fit; by default it follows from the problem.
        device: Where to work; by default where the model is.
        dtype: torch.float32 or torch.float64; by default it follows from the problem.
        progress: Called with each intermediate estimate.

    Raises:
        InputError: For a wrong model or setting.
    """
    equation = prepare(model, device, dtype)
    search = Search(equation, forward, regressor, rtol, atol, max_seconds, seed)
    warn_of_wrong_solution(model, equation)
    return search.run(progress)
