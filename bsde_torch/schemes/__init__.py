"""Backward recursions, one a file."""

from bsde_torch.schemes.base import Level, Method, Result, Scheme
from bsde_torch.schemes.crank_nicolson import CrankNicolson
from bsde_torch.schemes.dbdp import DBDP1, DBDP2
from bsde_torch.schemes.deep_bsde import DeepBSDE
from bsde_torch.schemes.deep_splitting import DeepSplitting
from bsde_torch.schemes.explicit import Explicit
from bsde_torch.schemes.fbsnn import FBSNN
from bsde_torch.schemes.functions import DateFit
from bsde_torch.schemes.implicit import Implicit
from bsde_torch.schemes.multistep import Multistep
from bsde_torch.schemes.regression import RegressionScheme
from bsde_torch.schemes.step import Step

__all__ = [
    "DBDP1", "DBDP2", "FBSNN", "CrankNicolson", "DateFit", "DeepBSDE", "DeepSplitting",
    "Explicit", "Implicit", "Level", "Method", "Multistep", "RegressionScheme", "Result",
    "Scheme", "Step",
]  # fmt: skip
