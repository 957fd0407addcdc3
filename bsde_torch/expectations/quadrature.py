"""E_k by a product rule in ΔW: Gauss–Hermite nodes, or evenly spaced ones at a kink."""

from functools import cache, cached_property

import numpy as np
from torch import Tensor, linalg

from bsde_torch.core.devices import factorised
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.expectations.step import Step, Successors
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.steps import Euler, ForwardStep

_GAUSS_HERMITE = (4, 5, 6, 8, 12, 16, 24, 32)  # nodes; 4 are the fewest for an error in h³
_EVEN = (257, 2049)  # at a kink or a step, Gauss–Hermite converges no faster than equal spacing


def quadrature_axes(equation: Equation, forward: ForwardStep) -> int:
    """An Euler step feels only the part of ΔW in the row space of σ: at most d directions."""
    axes = forward.noise_dim(equation)
    return min(axes, equation.dim) if isinstance(forward, Euler) else axes


def node_counts(axes: int, cheap: bool) -> list[int]:
    """The rules to choose from, in nodes an axis. More are allowed for a `cheap` integrand."""
    options, most = (_GAUSS_HERMITE + _EVEN, 2100) if cheap else (_GAUSS_HERMITE, 220)
    return [n for n in options if n**axes <= most] or [_GAUSS_HERMITE[0]]


@cache
def _product_rule(nodes: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    if nodes > 100:
        points = 14 * ((np.arange(nodes) + 0.5) / nodes - 0.5)
        weights = np.exp(-(points**2) / 2)
    else:
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * axes).reshape(axes, -1).T
    products = weights[index].prod(1)
    return points[index], products / products.sum()


class Quadrature(Step):
    """`size` is the number of nodes an axis."""

    name, exact, takes_nodes = "quadrature", True, True

    @classmethod
    def draw(cls, chain: Chain, stream: Stream, count: int, paths: int) -> Tensor:
        return chain.equation.x0.new_zeros(1, 1, 0)

    @classmethod
    def cost(cls, chain: Chain, size: int) -> int:
        return size ** quadrature_axes(chain.equation, chain.forward)

    @classmethod
    def is_noise_free(cls, dim: int) -> bool:
        return True

    @cached_property
    def successors(self) -> Successors:
        x, axes = self.x, quadrature_axes(self.equation, self._chain.forward)
        points, weights = (x.new_tensor(part) for part in _product_rule(self._size, axes))
        if axes == self._chain.noise_dim:
            return Successors(points[:, None, :], weights)
        row_space = factorised(linalg.qr, self.equation.diffusion(self.t, x).mT)[0]
        return Successors(
            (points @ row_space.flatten(0, 1).T).view(len(points), len(x), -1), weights
        )
