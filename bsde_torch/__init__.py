"""Solve forward–backward SDEs with neural regressors, and measure how the solutions converge."""

import sys
from typing import TYPE_CHECKING

from bsde_torch.core.lazy import lazy_exports
from bsde_torch.moved import MovedModules

if TYPE_CHECKING:
    from bsde_torch import events
    from bsde_torch.contracts.reflected import ReflectedFBSDE
    from bsde_torch.contracts.stopped import StoppedFBSDE
    from bsde_torch.core.errors import Diverged, InputError, ModelWarning, OutsideFitWarning
    from bsde_torch.derivatives.backward import differentiable_y0
    from bsde_torch.derivatives.sensitivities import sensitivities
    from bsde_torch.estimation.estimate import Estimate, estimate
    from bsde_torch.estimation.estimate_at import estimate_at
    from bsde_torch.forward import Box, Gaussian
    from bsde_torch.general.model import GeneralFBSDE
    from bsde_torch.jumps.model import JumpFBSDE
    from bsde_torch.problem.base import FBSDE, KnownValue
    from bsde_torch.problem.coupled import CoupledFBSDE
    from bsde_torch.problem.manufactured import Manufactured
    from bsde_torch.report.board import Board, compare
    from bsde_torch.report.convergence import Convergence, convergence, plot_exercise, plot_paths
    from bsde_torch.solver.solution import Solution
    from bsde_torch.solver.solve import solve

__version__ = "0.5.0"
__all__ = [
    "FBSDE", "Board", "Box", "Convergence", "CoupledFBSDE", "Diverged", "Estimate", "Gaussian",
    "GeneralFBSDE", "InputError", "JumpFBSDE", "KnownValue", "Manufactured", "ModelWarning",
    "OutsideFitWarning", "ReflectedFBSDE", "Solution", "StoppedFBSDE", "compare", "convergence",
    "differentiable_y0", "estimate", "estimate_at", "events", "plot_exercise", "plot_paths",
    "sensitivities", "solve",
]  # fmt: skip

sys.meta_path.insert(0, MovedModules())
# On demand, so that the commands can prepare the interpreter before PyTorch is imported.
__getattr__, __dir__ = lazy_exports(__name__)
