"""The one place that knows whether σ is diagonal, (paths, d), or full, (paths, d, q)."""

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, finite, linearise, value_and_gradient
from bsde_torch.core.devices import factorised


def is_diagonal(sigma: Tensor) -> bool:
    return sigma.ndim == 2


def push(sigma: Tensor, dw: Tensor) -> Tensor:
    """σ·dw, for dw of shape (..., paths, q)."""
    if is_diagonal(sigma):
        return sigma * dw
    if sigma.stride(0) == 0 or len(sigma) == 1:
        return dw @ sigma[0].T
    return torch.einsum("ndq,...nq->...nd", sigma, dw)


def pull(sigma: Tensor, gradient: Tensor) -> Tensor:
    """∇u σ, for a gradient of shape (..., paths, d)."""
    return push(sigma if is_diagonal(sigma) else sigma.mT, gradient)


def noise_for(sigma: Tensor, move: Tensor) -> Tensor:
    """The shortest dw for which σ·dw comes nearest to a move of shape (paths, d)."""
    if is_diagonal(sigma):
        return move / sigma.where(sigma != 0, torch.inf)
    (inverse,) = factorised(lambda matrix: [torch.linalg.pinv(matrix)], sigma.detach())
    return push(inverse, move)


def covariance_diagonal(sigma: Tensor) -> Tensor:
    """The diagonal of σσ*, of shape (paths, d)."""
    return sigma.square() if is_diagonal(sigma) else sigma.square().sum(-1)


def column(sigma: Tensor, j: int) -> Tensor:
    if not is_diagonal(sigma):
        return sigma[:, :, j]
    single = torch.zeros_like(sigma)
    single[:, j] = sigma[:, j]
    return single


def self_derivative(diffusion: RowFunction, x: Tensor, separable: bool) -> Tensor:
    """∇σ_i σ_j for the columns i and j, of shape (paths, d, q, q).

    If σ is `separable` (diagonal, with σ_ii a function of x_i alone), only the entries
    σ_ii ∂_i σ_ii are not zero, and they come as (paths, d).
    """
    if separable:
        sigma, slope = value_and_gradient(diffusion, x)
        return finite(sigma * slope)
    sigma, along = linearise(diffusion, x)
    slopes = [along(column(sigma, j)) for j in range(sigma.shape[-1])]
    return torch.stack([s.diag_embed() if is_diagonal(sigma) else s for s in slopes], -1)
