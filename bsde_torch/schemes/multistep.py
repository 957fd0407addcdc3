"""The multistep scheme of Germain, Pham and Warin 2022."""

from torch import Tensor

from bsde_torch.training.descent import DescentScheme


class Multistep(DescentScheme):
    """The target at date k is Φ(X_N) + Σ_{j>k} (f_j h − Z_j·ΔW_j), with the fitted U_j and Z_j."""

    def next_target(self, y: Tensor, miss: Tensor) -> Tensor:
        # U + (target − F) = target + f h − Z·ΔW
        return y + miss
