"""Functions fitted to data. They know nothing of BSDEs."""

from typing import TYPE_CHECKING

from bsde_torch.core.lazy import lazy_exports

if TYPE_CHECKING:
    from bsde_torch.regressors.base import Data, Regressor
    from bsde_torch.regressors.grid import Grid
    from bsde_torch.regressors.mlp import MLP
    from bsde_torch.regressors.network import Network
    from bsde_torch.regressors.polynomial import Polynomial

__all__ = ["MLP", "Data", "Grid", "Network", "Polynomial", "Regressor"]

__getattr__, __dir__ = lazy_exports(__name__)
