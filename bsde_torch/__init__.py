"""Solve forward–backward SDEs with neural regressors, and measure how the solutions converge."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from bsde_torch.moved import MovedModules

if TYPE_CHECKING:
    from bsde_torch import events
    from bsde_torch.core.errors import Diverged, InputError, ModelWarning, OutsideFitWarning
    from bsde_torch.derivatives.backward import differentiable_y0
    from bsde_torch.derivatives.sensitivities import sensitivities
    from bsde_torch.estimation.estimate import Estimate, estimate
    from bsde_torch.estimation.estimate_at import estimate_at
    from bsde_torch.forward import Box, Gaussian
    from bsde_torch.models import (
        FBSDE,
        CoupledFBSDE,
        JumpFBSDE,
        KnownValue,
        Manufactured,
        ReflectedFBSDE,
        StoppedFBSDE,
    )
    from bsde_torch.report.board import Board, compare
    from bsde_torch.report.convergence import Convergence, convergence, plot_exercise, plot_paths
    from bsde_torch.solver.solution import Solution
    from bsde_torch.solver.solve import solve

__version__ = "0.5.0"
__all__ = [
    "FBSDE", "Board", "Box", "Convergence", "CoupledFBSDE", "Diverged", "Estimate", "Gaussian",
    "InputError", "JumpFBSDE", "KnownValue", "Manufactured", "ModelWarning", "OutsideFitWarning",
    "ReflectedFBSDE", "Solution", "StoppedFBSDE", "compare", "convergence", "differentiable_y0",
    "estimate", "estimate_at", "events", "plot_exercise", "plot_paths", "sensitivities", "solve",
]  # fmt: skip

_HOMES = (
    "core.errors",
    "models",
    "forward",
    "solver.solve",
    "estimation.estimate",
    "estimation.estimate_at",
    "derivatives.sensitivities",
    "derivatives.backward",
    "report.convergence",
    "report.board",
)

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    # On demand, so that the commands can prepare the interpreter before PyTorch is imported.
    if name in ("events", "models", "forward", "regressors", "schemes"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    homes = (vars(importlib.import_module(f"{__name__}.{home}")) for home in _HOMES)
    return next(home[name] for home in homes if name in home)


def __dir__() -> list[str]:
    return __all__
