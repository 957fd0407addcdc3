"""Functions whose mean over a Gaussian step is a formula.

    u(x) = c + g·x + x·Hx/2 + Σ_j a_j ψ(w_j·x + b_j),     ψ(p) = E (p + G)⁺ = p N(p) + n(p)

with x taken from a centre. If p is Gaussian with variance v, the mean of ψ(p) is s ψ(E p / s),
where s² = 1 + v.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot
from bsde_torch.regressors.base import State

_FLAT = 6.5  # beyond this N and n are constant to 1e-9, and their denormals would be slow


def normal_law(p: Tensor) -> tuple[Tensor, Tensor]:
    """N(p) and n(p)."""
    half = (p * math.sqrt(0.5)).clamp(-_FLAT * math.sqrt(0.5), _FLAT * math.sqrt(0.5))
    exponent = (half * half).mul_(-1 / math.log(2)).sub_(math.log2(2 * math.pi) / 2)
    return half.erf().mul(0.5).add_(0.5), exponent.exp2()  # exp2 is the faster kernel


def _variances(sigma: Tensor, w: Tensor) -> Tensor:
    """|σ*w|² for each column of w, by path unless σ is the same on all."""
    sigma = sigma[:1] if sigma.stride(0) == 0 else sigma
    return sigma.square() @ w.square() if sigma.ndim == 2 else (sigma.mT @ w).square().sum(1)


def _trace(sigma: Tensor, hessian: Tensor) -> Tensor:
    sigma = sigma[:1] if sigma.stride(0) == 0 else sigma
    if sigma.ndim == 2:
        return sigma.square() @ hessian.diagonal()
    return (sigma.mT @ hessian * sigma.mT).sum((1, 2))


def activations(state: State, x: Tensor) -> Tensor:
    return torch.addmm(state["b"], x - state["centre"], state["w"])


def blurred_activations(state: State, mean: Tensor, sigma: Tensor, h: float) -> Tensor:
    """Those of the units that best stand for these ones after a Gaussian step."""
    return activations(state, mean) * (1 + h * _variances(sigma, state["w"]).mean(0)).rsqrt()


def gaussian_mean(
    state: State, mean: Tensor, sigma: Tensor | None = None, h: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The means of u and of ∇u at mean + σ ΔW, for ΔW of variance h. Both are differentiable."""
    return _mean(state, mean, sigma, h, None if sigma is None else _trace(sigma, state["hessian"]))


def gaussian_means(
    states: Sequence[State], mean: Tensor, sigma: Tensor, h: float
) -> list[tuple[Tensor, Tensor]]:
    """The same for several functions, which share the work on a σ that is a matrix."""
    if sigma.ndim == 2 or sigma.stride(0) == 0:
        return [gaussian_mean(state, mean, sigma, h) for state in states]
    hessians = torch.stack([state["hessian"].flatten() for state in states])
    traces = (hessians @ (sigma @ sigma.mT).flatten(1).T).unbind()
    return [_mean(state, mean, sigma, h, own) for state, own in zip(states, traces, strict=True)]


def _mean(
    state: State, mean: Tensor, sigma: Tensor | None, h: float, trace: Tensor | None
) -> tuple[Tensor, Tensor]:
    x, w, hessian = mean - state["centre"], state["w"], state["hessian"]
    bent = x @ hessian
    value, gradient = state["c"] + x @ state["g"] + dot(bent, x) / 2, state["g"] + bent
    if trace is not None:
        value = value + h / 2 * trace
    if w.shape[1] == 0:
        return value, gradient
    p = torch.addmm(state["b"], x, w)
    if sigma is None:
        slope, bump = normal_law(p)
    else:
        variance = 1 + h * _variances(sigma, w)
        inverse = variance.rsqrt()
        slope, bump = normal_law(p * inverse)
        bump = bump * (variance * inverse)
    units = torch.addcmul(bump, p, slope)
    return value + units @ state["a"], torch.addmm(gradient, slope, (w * state["a"]).T)


def mean_hessian(state: State, mean: Tensor, sigma: Tensor, h: float) -> Tensor:
    """The mean of ∇²u at mean + σ ΔW, of shape (paths, d, d)."""
    w = state["w"]
    inverse = (1 + h * _variances(sigma, w)).rsqrt()
    bends = state["a"] * inverse * normal_law(activations(state, mean) * inverse)[1]
    squares = (w[:, None] * w).flatten(0, 1).T
    return state["hessian"] + (bends @ squares).unflatten(1, state["hessian"].shape)


def second_order_noise(
    state: State, v: Tensor, sigma: Tensor, h: float, aside: Tensor, stride: Tensor, places: Tensor
) -> Tensor:
    """(δ·∇²u(v) δ less its mean)/2, for δ = aside + places × stride with the law of σ ΔW.

    A unit that is sharper than a step counts as if it were that wide.
    """
    w, hessian = state["w"], state["hessian"]
    variances = h * _variances(sigma, w)
    bends = state["a"] * normal_law(activations(state, v))[1] * (1 + variances).rsqrt()
    mean = h * _trace(sigma, hessian) + dot(variances, bends)
    bent_aside, bent_stride = (m @ hessian + (m @ w * bends) @ w.T for m in (aside, stride))
    along = torch.addcmul(2 * dot(bent_stride, aside), places, dot(bent_stride, stride))
    return torch.addcmul(dot(bent_aside, aside) - mean, places, along) / 2


def value(state: State, v: Tensor) -> Tensor:
    """u alone, which costs less."""
    x = v - state["centre"]
    total = state["c"] + dot(torch.addmm(state["g"], x, state["hessian"], alpha=0.5), x)
    if state["w"].shape[1] == 0:
        return total
    p = torch.addmm(state["b"], x, state["w"])
    slope, bump = normal_law(p)
    return total + torch.addcmul(bump, p, slope) @ state["a"]
