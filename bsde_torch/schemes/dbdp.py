"""Deep backward dynamic programming: Huré, Pham and Warin 2020."""

from torch import Tensor

from bsde_torch.schemes.descent import DescentScheme


class DBDP1(DescentScheme):
    """Minimise E|U_{k+1}(X_{k+1}) − F|², with Z a second network."""

    def next_target(self, y: Tensor, miss: Tensor) -> Tensor:
        return y


class DBDP2(DBDP1):
    """The same with Z = σ*∇U, by automatic differentiation."""

    z_network = takes_jumps = False
