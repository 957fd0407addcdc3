"""The trapezoidal scheme of Zhao, Chen and Peng 2006."""

from torch import Tensor

from bsde_torch.forward.steps import is_exact
from bsde_torch.schemes.base import Method
from bsde_torch.schemes.deep_splitting import require_smooth_terminal
from bsde_torch.schemes.implicit import implicit_root
from bsde_torch.schemes.regression import RegressionScheme
from bsde_torch.schemes.step import Step, slope_along_noise


def _trapezoidal_z(step: Step) -> Tensor:
    """Z_k to second order before Y_k is known, by the same rule for ∫Z dt."""
    return 2 * step.z + step.expect(step.driver_next[..., None] * step.dw - step.z_next)


class CrankNicolson(RegressionScheme):
    """Y_k = E_k[Y_{k+1} + h f_{k+1}/2] + h f_k/2, with Z = σ*∇Y.

    Y_0 and Z_0 have order 2 if the forward step is exact, and otherwise its weak order, 1.
    """

    def target(self, step: Step) -> Tensor:
        known = step.expect(step.y_next + step.h / 2 * step.driver_next)
        return implicit_root(step, known, step.h / 2, _trapezoidal_z(step))

    def hedge(self, step: Step) -> Tensor:
        exact = step.successors.kind == "quadrature"
        return slope_along_noise(step, self.target) if exact else _trapezoidal_z(step)

    def fits_z(self, method: Method) -> bool:
        return False

    def order(self, error: str, method: Method) -> float | None:
        if error not in ("y0", "z0"):
            return None
        return 2.0 if is_exact(method.forward, method.equation) else 1.0

    def check(self, method: Method) -> None:
        require_smooth_terminal("crank_nicolson", method)
