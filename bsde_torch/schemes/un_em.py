"""The unbiased Euler loss, Un-EM-BSDE: Seo, Lee and Lee 2026."""

from torch import Tensor, nn

from bsde_torch.schemes import PathBatch, PathScheme


class UnEM(PathScheme):
    """The product of two independent means of R_k = u(t_{k+1}, X_{k+1}) − Y_k + h f_k − Z_k·ΔW_k.

    Both are taken from one state, so the product's mean is (E_k R_k)², without the variance that
    biases E R_k². The successors are independent, so unlike in `Unbiased`, Z·ΔW is needed.
    """

    takes_jumps = False
    #: Successors in each of the two means, as in the paper.
    draws = 5

    def loss(self, network: nn.Module, paths: PathBatch) -> Tensor:
        y, z = self.evaluate(network, paths)
        h, (x_next, dw) = paths.h[:, None], paths.branches(2 * self.draws)
        expected = y[:-1] - h * paths.driver(y[:-1], z) + (z * dw).sum(-1)
        misses = network(paths.t[1:, None], x_next) - expected
        first, second = (half.mean(0) for half in misses.chunk(2))
        # T ∫ (R/h)² dt bounds the squared error of Y, so it is on the scale of a terminal penalty.
        return paths.t[-1] * (first * second / h).sum(0).mean()
