"""The scheme of Gobet and Labart 2007."""

from collections.abc import Mapping

from torch import Tensor

from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.expectations import Step


class Explicit(RegressionScheme):
    """h Z_k = E_k[Y_{k+1} ΔW_k] and Y_k = E_k[Y_{k+1} + h f(t_k, X_k, Y_{k+1}, Z_k)]."""

    orders: Mapping[str, float] = {
        "y0": 1.0, "z0": 1.0, "y_residual": 1.0, "z_residual": 1.0, "e_p": 0.5, "u_gap": 1.0,
        "y_between": 1.0, "z_between": 1.0, "malliavin": 0.5, "u_start": 1.0,
    }  # fmt: skip

    differentiable = True

    def target(self, step: Step) -> Tensor:
        return step.mean(step.y_next + step.h * step.driver(step.y_next, step.z))

    def proved_order(self, error: str, forward_order: float) -> float | None:
        # The expansion makes these two errors the forward error times a gradient.
        return forward_order if error in ("y_strong", "z_strong") else self.orders.get(error)
