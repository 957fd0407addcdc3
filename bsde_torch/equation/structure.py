"""The form of b, σ and f, as far as their values on some states show it."""

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, rms
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation


def is_affine(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether f is affine in y and z at these times and states, at any scale of them."""
    stream, size = Stream(equation.x0, "probe", "affine"), 100 * torch.finfo(equation.x0.dtype).eps
    unit = rms(finite(equation.terminal(states[-1]))) or 1.0
    for t, x in zip(times, states, strict=True):
        scales = unit * 10 ** (10 * stream.uniform(len(x), 1) - 7)
        one, other = (scales * stream.normal(len(x), equation.z_dim + 1) for _ in range(2))
        driver = equation.driver_at(t, x)
        a, b, c = (driver(v[:, 0], v[:, 1:]) for v in (one, other, 0.3 * one + 0.7 * other))
        allowed = size * (a.abs() + b.abs() + scales[:, 0] / equation.horizon)
        if not ((0.3 * a + 0.7 * b - c).abs() <= allowed).all():
            return False
    return True


def is_proportional(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether X keeps its signs, with row i of b and of σ equal to x_i times a function of t."""
    tolerance = max(1e-6, 30 * torch.finfo(equation.x0.dtype).eps)
    for t, x in zip(times, states, strict=True):
        x = torch.cat([equation.starts(1), x])
        if not (x * x[0] > 0).all():
            return False
        for value in (equation.drift(t, x), equation.diffusion(t, x)):
            ratio = value.reshape(*x.shape, -1) / x[:, :, None]
            if not ((ratio - ratio[0]).abs() <= tolerance * ratio[0].abs().max() + 1e-12).all():
                return False
    return True
