"""Where the successors of a state are put: quadrature nodes, antithetic pairs, or one draw."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import factorised
from bsde_torch.core.random import Stream
from bsde_torch.forward.steps import Euler, ForwardStep
from bsde_torch.problem.equation import Equation

TARGETS = ("auto", "plain", "antithetic", "quadrature", "formula", "cloud")

_GAUSS_HERMITE = (4, 5, 6, 8, 12, 16, 24, 32)
_EVEN = (257, 2049)  # at a kink or a jump, Gauss–Hermite converges no faster than equal spacing


@dataclass(frozen=True)
class Successors:
    """Standard normal points (successors, paths or 1, noise_dim), with weights that sum to 1.

    The weights have shape (successors,), or (successors, paths).
    """

    noise: Tensor
    weights: Tensor
    kind: str
    #: A guess of Z. Its product with ΔW has mean zero, and is taken off every mean as a control.
    hedge: Tensor | None = None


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


def quadrature(
    equation: Equation, forward: ForwardStep, t: float, x: Tensor, nodes: int
) -> Successors:
    axes = quadrature_axes(equation, forward)
    points, weights = (x.new_tensor(part) for part in _product_rule(nodes, axes))
    if axes == forward.noise_dim(equation):
        return Successors(points[:, None, :], weights, "quadrature")
    row_space = factorised(torch.linalg.qr, equation.diffusion(t, x).mT)[0]
    noise = (points @ row_space.flatten(0, 1).T).view(len(points), len(x), -1)
    return Successors(noise, weights, "quadrature")


def sampled(kind: str, stream: Stream, draws: int, paths: int, noise_dim: int) -> Successors:
    """`draws` successors of each state if `kind` is plain, and otherwise as many pairs."""
    noise = stream.normal(draws, paths, noise_dim)
    if kind != "plain":
        noise = torch.cat([noise, -noise])
    return Successors(noise, noise.new_full((len(noise),), 1 / len(noise)), kind)
