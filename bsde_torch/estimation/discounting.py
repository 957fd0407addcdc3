"""The scheme that `estimate` runs where a step of any length is exact."""

from torch import Tensor

from bsde_torch.backward.base import Method
from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.expectations import Step


def _income_and_growth(step: Step) -> tuple[Tensor, Tensor]:
    """a h and b h."""
    y, z = step.x.new_zeros(len(step.x)), step.x.new_zeros(len(step.x), step.equation.noise_dim)
    income = step.driver(y, z)
    far = 1 + 1e3 * income.abs()  # so that rounding leaves the slope its digits
    return step.h * income, step.h * (step.driver(far, z) - income) / far


class Discounting(RegressionScheme):
    """For f = a + b y with constants a and b: Y_k = e^(bh) E_k[Y_{k+1}] + a (e^(bh) − 1)/b."""

    differentiable = z_is_gradient = True

    def target(self, step: Step) -> Tensor:
        income, growth = _income_and_growth(step)
        return growth.exp() * step.y_mean + income * (growth.expm1() / growth).nan_to_num(1.0)

    def hedge(self, step: Step) -> Tensor:
        return _income_and_growth(step)[1].exp()[:, None] * step.z

    def fits_z(self, method: Method) -> bool:
        return method.regressor.interpolates
