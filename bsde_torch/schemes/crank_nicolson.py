"""The trapezoidal scheme of Zhao, Chen and Peng 2006."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.backward.base import Method
from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.expectations import Step
from bsde_torch.forward.steps import is_exact
from bsde_torch.problem.sigma import column
from bsde_torch.schemes.deep_splitting import require_smooth_terminal
from bsde_torch.schemes.implicit import implicit_root


def _trapezoidal_z(step: Step) -> Tensor:
    """Z_k to second order before Y_k is known, by the same rule for ∫Z dt."""
    dw = pad(step.dw, (0, step.equation.jumps.columns))  # any jump term stays as it is
    return 2 * step.z + step.expect(step.driver_next[..., None] * dw - step.z_next)


class CrankNicolson(RegressionScheme):
    """Y_k = E_k[Y_{k+1} + h f_{k+1}/2] + h f_k/2, with Z = σ*∇Y.

    Y_0 and Z_0 have order 2 if the forward step is exact, and otherwise its weak order, 1.
    """

    z_is_gradient = True

    def target(self, step: Step) -> Tensor:
        known = step.expect(step.y_next + step.h / 2 * step.driver_next)
        return implicit_root(step, known, step.h / 2, _trapezoidal_z(step))

    def hedge(self, step: Step) -> Tensor:
        if not step.exact:
            return _trapezoidal_z(step)
        # σ*∇ of the target, by central differences along the columns of σ.
        sigma = step.equation.diffusion(step.t, step.x)
        reach = torch.finfo(step.x.dtype).eps ** (1 / 3) * step.equation.horizon**0.5
        moves = (reach * column(sigma, j) for j in range(step.equation.noise_dim))
        ends = [[self.target(step.elsewhere(step.x + way * m)) for way in (1, -1)] for m in moves]
        return torch.stack([ahead - behind for ahead, behind in ends], 1) / (2 * reach)

    def fits_z(self, method: Method) -> bool:
        return False

    def order(self, error: str, method: Method) -> float | None:
        if error not in ("y0", "z0"):
            return None
        return 2.0 if is_exact(method.forward, method.equation) else 1.0

    def check(self, method: Method) -> None:
        require_smooth_terminal("crank_nicolson", method)
