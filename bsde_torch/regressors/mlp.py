"""The default regressor, which chooses one of three networks to suit the problem."""

from bsde_torch import policy
from bsde_torch.core.calculus import RowFunction
from bsde_torch.core.errors import whole_number
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.regressors.base import Regressor
from bsde_torch.regressors.high_dim_net import HighDimNet
from bsde_torch.regressors.low_dim_net import LowDimNet


class MLP(Regressor):
    """Two hidden layers trained by Adam, under an output layer solved by least squares.

    The architecture follows from the problem.

    Args:
        width: Units in a hidden layer; by default it follows from the dimension.
    """

    trainable = True

    def __init__(self, width: int | None = None) -> None:
        super().__init__()
        self.width = None if width is None else whole_number("regressor.width", width, high=2048)

    def for_problem(self, dim: int, guide: RowFunction | None) -> Regressor:
        if dim <= LOW_DIM:
            return LowDimNet(self.width or policy.network_width(dim, 0))
        return HighDimNet(self.width, guide)
