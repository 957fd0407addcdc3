"""The locally additive loss: Kapllani and Teng 2023."""

from torch import Tensor, nn

from bsde_torch.training.path_scheme import PathScheme
from bsde_torch.training.paths import PathBatch


class Additive(PathScheme):
    """The mean over k of |Y_k + Σ_{j≥k} (Z_j·ΔW_j − h f_j) − Φ|²: each date against Φ."""

    def loss(self, network: nn.Module, paths: PathBatch) -> Tensor:
        y, z = self.evaluate(network, paths)
        still_to_come = paths.increments(y[:-1], z).flip(0).cumsum(0).flip(0)
        return (y[:-1] + still_to_come - paths.terminal).square().mean()
