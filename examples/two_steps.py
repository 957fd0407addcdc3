"""A loss of one's own: the squared miss of Y over two steps at a time."""

from bsde_torch.schemes import PathScheme


class TwoSteps(PathScheme):
    def loss(self, network, paths):
        y, z = self.evaluate(network, paths)
        change = (z * paths.dw).sum(-1) - paths.h[:, None] * paths.driver(y[:-1], z)
        miss = y[1:] - y[:-1] - change
        return (miss[1:] + miss[:-1]).square().sum(0).mean()
