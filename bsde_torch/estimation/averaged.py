"""The scheme that `estimate` runs where expectations are formulas."""

import torch
from torch import Tensor

from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.expectations import Step


class Averaged(RegressionScheme):
    """Y_k = E_k[Y_{k+1}] + h f(t_k, X_k, E_k[Y_{k+1}], Z_k), which needs no successors."""

    differentiable = True
    z_is_gradient = True  # which lags by half as much

    def target(self, step: Step) -> Tensor:
        return step.y_mean + step.h * step.driver(step.y_mean, step.z)


class AveragedUntilExit(Averaged):
    """The same, without the f of the part of a step that follows an exit.

    That part would leave a layer of height h f at the boundary, which no fit follows. The terms of
    f in Z need no such care, since Z_k is a mean over the step and is zero after the exit.
    """

    def target(self, step: Step) -> Tensor:
        idle = step.driver(step.y_mean, torch.zeros_like(step.z))
        return super().target(step) - (1 - step.time_inside) * step.h * idle
