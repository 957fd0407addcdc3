"""The forward processes that models share, and the helpers that check or draw their parameters."""

import math
from typing import Any

import torch
from torch import Tensor

from bsde_torch.core.errors import InputError, real_number, whole_number
from bsde_torch.core.limits import MAX_DIM
from bsde_torch.core.random import Stream
from bsde_torch.problem.base import FBSDE, as_point

#: The largest dimension of a model that holds dense matrices.
MOST_DENSE_DIM = 2000


def start_point(x0: Any, dim: int, name: str = "x0") -> Tensor:
    """x0 in dimension `dim`: one number stands for every coordinate."""
    point = as_point(name, x0)
    if len(point) not in (1, whole_number("dim", dim, high=MAX_DIM)):
        raise InputError(f"{name} must be one number or {dim} of them, got {len(point)}.")
    return point.expand(dim)


def within_one(name: str, value: float) -> float:
    number = real_number(name, value)
    if abs(number) >= 1:
        raise InputError(f"{name} must lie strictly between -1 and 1, got {value}.")
    return number


def parameter_stream(name: str, dim: int, seed: int) -> Stream:
    whole_number("dim", dim, high=MOST_DENSE_DIM)
    return Stream(torch.zeros((), dtype=torch.float64), name, whole_number("seed", seed, 0))


def correlation_root(stream: Stream, dim: int) -> Tensor:
    """Of a correlation matrix with three common factors."""
    loadings = 0.9 * stream.uniform(dim, 3) - 0.2
    covariance = loadings @ loadings.T + (0.2 + 0.6 * stream.uniform(dim)).diag()
    return torch.linalg.cholesky(covariance) / covariance.diagonal().sqrt()[:, None]


def kepler_root(target: Tensor, a: Tensor | float) -> Tensor:
    """The x with x + a sin x = target. Newton's method from Danby's start works for |a| < 1."""
    root = target - 0.85 * a * target.sin().sign()
    for _ in range(50):
        change = (root + a * root.sin() - target) / (1 + a * root.cos())
        root = root - change
        if change.abs().max() < 0.1 * torch.finfo(root.dtype).eps ** 0.5:
            break
    return root


def constant(x: Tensor, value: float) -> Tensor:
    return x.new_full((), value).expand_as(x)


class Arithmetic(FBSDE):
    """dX = μ dt + σ dW in each coordinate."""

    hypotheses = "lipschitz"

    def __init__(self, dim: int, x0: Any, horizon: float, sigma: float, mu: float = 0.0) -> None:
        super().__init__(start_point(x0, dim), horizon)
        self.dim = dim
        self.mu, self.sigma = real_number("mu", mu), real_number("sigma", sigma, above=0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x, self.mu)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return constant(x, self.sigma)

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        return x + self.mu * h + self.sigma * dw


class Geometric(FBSDE):
    """dX = μX dt + σX dW in each coordinate."""

    hypotheses = "lipschitz"

    def __init__(self, dim: int, x0: Any, horizon: float, sigma: float, mu: float) -> None:
        super().__init__(start_point(x0, dim), horizon)
        if (self.x0 <= 0).any():
            raise InputError(f"x0 must be positive for a geometric Brownian motion, got {x0}.")
        self.mu, self.sigma = real_number("mu", mu), real_number("sigma", sigma, above=0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.mu * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        # In base 2, which is the faster kernel.
        drift = x.new_full((), (self.mu - self.sigma**2 / 2) * h / math.log(2))
        return x * torch.add(drift, dw, alpha=self.sigma / math.log(2)).exp2()


class CorrelatedGeometric(FBSDE):
    """dX_i = X_i (r dt + Σ_j root_ij dW_j). A subclass sets `rate` and registers `root`."""

    hypotheses = "lipschitz"
    rate: float
    root: Tensor

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x[:, :, None] * self.root
