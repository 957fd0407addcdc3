"""The scheme that `estimate` runs where expectations are formulas."""

from torch import Tensor

from bsde_torch.expectations import Step
from bsde_torch.schemes.regression import RegressionScheme


class Averaged(RegressionScheme):
    """Y_k = E_k[Y_{k+1}] + h f(t_k, X_k, E_k[Y_{k+1}], Z_k), which needs no successors."""

    differentiable = True
    z_is_gradient = True  # which lags by half as much

    def target(self, step: Step) -> Tensor:
        return step.y_mean + step.h * step.driver(step.y_mean, step.z)
