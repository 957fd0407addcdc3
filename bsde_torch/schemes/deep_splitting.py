"""Deep splitting: Beck, Becker, Cheridito, Jentzen and Neufeld 2021."""

from collections.abc import Mapping

from torch import Tensor

from bsde_torch.backward.base import Method
from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.core.errors import Mismatch
from bsde_torch.equation.gradients import require_terminal_gradient
from bsde_torch.expectations import Step


class DeepSplitting(RegressionScheme):
    """V_k = E_k[V_{k+1} + h f(t_{k+1}, X_{k+1}, V_{k+1}, σ*∇V_{k+1})]."""

    # Germain, Pham and Warin 2022, up to the networks' approximation error.
    orders: Mapping[str, float] = {"y_strong": 0.5}
    largest_p, z_is_gradient = 2.0, True

    def target(self, step: Step) -> Tensor:
        return step.mean(step.y_next + step.h * step.driver_next)

    def fits_z(self, method: Method) -> bool:
        return False

    def check(self, method: Method) -> None:
        require_smooth_terminal("deep_splitting", method)


def require_smooth_terminal(scheme: str, method: Method) -> None:
    if method.equation.traits.terminal_is_discontinuous:
        raise Mismatch(f"{scheme} differentiates Φ, which is discontinuous; use another scheme.")
    require_terminal_gradient(method.equation)
