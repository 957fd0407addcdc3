"""The unbiased Shotgun loss: Seo, Lee and Lee 2026."""

from torch import Tensor, nn

from bsde_torch.training.path_scheme import PathScheme
from bsde_torch.training.paths import PathBatch


class Unbiased(PathScheme):
    """The product of two independent means of R_k = u(t_{k+1}, X_{k+1}) − Y_k + h f_k − Z_k·ΔW_k.

    Both are taken from one state, so the product's mean is (E_k R_k)², without the variance that
    biases E R_k². Each is over mirrored pairs of successors, in which Z·ΔW cancels. The paper
    draws them over a shorter time than h. Its loss without mirroring is `UnEM`.
    """

    #: Successors in each of the two means.
    draws = 4

    def loss(self, network: nn.Module, paths: PathBatch) -> Tensor:
        y, z = self.evaluate(network, paths)
        h, t_next = paths.h[:, None], paths.t[1:, None]
        expected = y[:-1] - h * paths.driver(y[:-1], z)
        first = network(t_next, paths.successors(self.draws)).mean(0) - expected
        second = network(t_next, paths.successors(self.draws)).mean(0) - expected
        # T ∫ (R/h)² dt bounds the squared error of Y, so it is on the scale of a terminal penalty.
        return paths.t[-1] * (first * second / h).sum(0).mean()
