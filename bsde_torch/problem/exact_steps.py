"""Checks that a model's `exact_step` is the step of its own b and σ."""

import torch
from torch import Tensor

from bsde_torch.core.calculus import rms
from bsde_torch.core.errors import InputError
from bsde_torch.core.random import Stream
from bsde_torch.problem.calls import call_checked
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.noise import covariance_diagonal, push

_MOST_BREAKS, _MOST_AXES = 64, 512  # that are checked


def _refuse(equation: Equation, part: str, where: str) -> InputError:
    return InputError(
        f"{equation.name}.exact_step disagrees with its {part} over a short step{where}; correct "
        "it, or remove it with `exact_step = None`."
    )


def _change(equation: Equation, t: float, x: Tensor, h: float, dw: Tensor) -> Tensor:
    return call_checked(equation.model, "exact_step", x.shape, equation.time(t), x, h, dw) - x


def check_exact_step(equation: Equation, t: float, x: Tensor) -> None:
    """Over a very short time, an exact step must show the model's own σ and b."""
    h, width = 1e-8 * equation.horizon, equation.noise_dim + equation.extra_noise

    def change(dw: Tensor) -> Tensor:
        return _change(equation, t, x, h, dw)

    dw = Stream(x, "probe", "exact").normal(len(x), width, std=h**0.5)
    drift, sigma = equation.drift(t, x), equation.diffusion(t, x)
    noise = push(sigma, dw[:, : equation.noise_dim])
    if rms((change(dw) - change(-dw)) / 2 - noise) > 1e-2 * rms(noise) + 1e-14 * rms(x):
        raise _refuse(equation, "diffusion", f" at t = {t:g}")
    # ±√h on every axis at once has the right variances, and leaves no noise in a diagonal step.
    signs = dw.sign() * h**0.5
    miss = float(((change(signs) + change(-signs)) / (2 * h) - drift).abs().median())
    allowed = 1e-3 * (rms(drift) + rms(noise) / (h * equation.horizon) ** 0.5) + 1e-14 * rms(x) / h
    if equation.sigma_size == equation.dim and miss > allowed:
        raise _refuse(equation, "drift", f" at t = {t:g}")


def check_across(equation: Equation, breaks: tuple[float, ...], x: Tensor) -> None:
    """A step with a break at its middle must have the mean of b and of σσ* over its two halves."""
    half, width = 1e-5 * equation.horizon, equation.noise_dim + equation.extra_noise
    for when in breaks[:: 1 + len(breaks) // _MOST_BREAKS] if width <= _MOST_AXES else ():
        # One row for each axis of the noise gives both moments with no sampling error.
        states, h = x[:1].repeat(width, 1), 2 * half
        axes = torch.eye(width, dtype=x.dtype, device=x.device) * h**0.5
        up, down, still = (_change(equation, when - half, states, h, s * axes) for s in (1, -1, 0))
        sides = (when - half / 2, when + half / 2)
        variance = torch.cat(
            [covariance_diagonal(equation.diffusion(t, x[:1])) for t in sides]
        ).mean(0)
        drift = torch.cat([equation.drift(t, x[:1]) for t in sides]).mean(0)
        found_variance = ((up - down) / 2).square().sum(0) / h
        found_drift = (still[0] + ((up + down) / 2 - still).sum(0)) / h
        where = f" across the break at t = {when:g}"
        if ((found_variance - variance).abs() > 5e-3 * variance + 1e-6 * variance.max()).any():
            raise _refuse(equation, "diffusion", where)
        allowed = (
            5e-3 * drift.abs() + 1e-3 * (variance / equation.horizon).sqrt() + 1e-9 * x[0].abs()
        )
        if ((found_drift - drift).abs() > allowed + 1e-4 * drift.abs().max()).any():
            raise _refuse(equation, "drift", where)
