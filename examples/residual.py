"""A network of one's own, for regressor=network regressor.factory=residual.network."""

from torch import Tensor, nn


class Block(nn.Module):
    def __init__(self, width: int):
        super().__init__()
        self.inner = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.inner(x)


def network(inputs: int, outputs: int, width: int = 32) -> nn.Module:
    blocks = [Block(width), Block(width)]
    return nn.Sequential(nn.Linear(inputs, width), *blocks, nn.Linear(width, outputs))
