"""Deep backward dynamic programming: Huré, Pham and Warin 2020."""

from torch import Tensor

from bsde_torch.training.descent import DescentScheme


class DBDP1(DescentScheme):
    """Minimise E|U_{k+1}(X_{k+1}) − F|², with Z a second network.

    Here F = U − f(U, Z) h + Z·ΔW, and U is the network for Y at date k. `DBDP2` and `Multistep`
    take the same arguments.

    Args:
        width: Units in each of the two hidden layers; by default d + 10.
        batch: Paths in each step of the optimiser.
        first_iterations: Steps of the optimiser at the last date, which is fitted first.
        iterations: Steps at each other date.
        rate: The first learning rate.
        seconds: The time to train for, in the place of the numbers of steps.
        optimizer: Called as `optimizer(parameters, lr=rate)`; by default Adam.
    """

    def next_target(self, y: Tensor, miss: Tensor) -> Tensor:
        return y


class DBDP2(DBDP1):
    """The same with Z = σ*∇U, by automatic differentiation."""

    z_network = takes_jumps = False
