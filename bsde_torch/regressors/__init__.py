"""Functions fitted to data. They know nothing of BSDEs."""

from bsde_torch.regressors.base import Data, Regressor
from bsde_torch.regressors.grid import Grid
from bsde_torch.regressors.mlp import MLP
from bsde_torch.regressors.network import Network
from bsde_torch.regressors.polynomial import Polynomial

__all__ = ["MLP", "Data", "Grid", "Network", "Polynomial", "Regressor"]
