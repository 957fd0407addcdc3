"""The published methods, one a file."""

from typing import TYPE_CHECKING

from bsde_torch.core.lazy import lazy_exports

if TYPE_CHECKING:
    from bsde_torch.backward.base import Level, Method, Scheme
    from bsde_torch.backward.functions import DateFit, Result
    from bsde_torch.backward.regression import RegressionScheme
    from bsde_torch.expectations import Step
    from bsde_torch.schemes.additive import Additive
    from bsde_torch.schemes.crank_nicolson import CrankNicolson
    from bsde_torch.schemes.dbdp import DBDP1, DBDP2
    from bsde_torch.schemes.deep_bsde import DeepBSDE
    from bsde_torch.schemes.deep_picard import DeepPicard
    from bsde_torch.schemes.deep_splitting import DeepSplitting
    from bsde_torch.schemes.diffusion import Diffusion
    from bsde_torch.schemes.explicit import Explicit
    from bsde_torch.schemes.fbsnn import FBSNN
    from bsde_torch.schemes.heun import Heun
    from bsde_torch.schemes.implicit import Implicit
    from bsde_torch.schemes.martingale import Martingale
    from bsde_torch.schemes.multistep import Multistep
    from bsde_torch.schemes.un_em import UnEM
    from bsde_torch.schemes.unbiased import Unbiased
    from bsde_torch.training.path_scheme import PathScheme
    from bsde_torch.training.paths import PathBatch
    from bsde_torch.training.phase import Phase
    from bsde_torch.training.scheme import TrainedScheme

__all__ = [
    "DBDP1", "DBDP2", "FBSNN", "Additive", "CrankNicolson", "DateFit", "DeepBSDE", "DeepPicard",
    "DeepSplitting", "Diffusion", "Explicit", "Heun", "Implicit", "Level", "Martingale", "Method",
    "Multistep", "PathBatch", "PathScheme", "Phase", "RegressionScheme", "Result", "Scheme", "Step",
    "TrainedScheme", "UnEM", "Unbiased",
]  # fmt: skip

__getattr__, __dir__ = lazy_exports(__name__)
