"""The closed forms and the tables from which several models take their known values."""

import math

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import portably
from bsde_torch.problem.base import FBSDE, KnownValue, has_defaults


def tabulated(model: FBSDE, family: type[FBSDE], value: KnownValue) -> KnownValue | None:
    """The value, which holds for `family` itself at its default parameters only."""
    return value if has_defaults(model, family) else None


def time_left(model: FBSDE, t: Tensor, x: Tensor) -> Tensor:
    """T − t as a 0-d tensor like x, even if t is a number."""
    return model.horizon - x.new_zeros(()).add(t)


def exercise_chances(d1: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """N(d1) and N(d1 − spread), by erfc, since torch's ndtr has no digits left far below zero."""
    held, owed = (portably(torch.erfc, -d / math.sqrt(2)) / 2 for d in (d1, d1 - spread))
    return held, owed


def black_scholes_call(x: Tensor, strike: float, rate: float, sigma: float, left: Tensor) -> Tensor:
    if left <= 0:
        return (x - strike).relu()
    # An Euler path can cross zero, where the call is worthless.
    spot = x.clamp(min=1e-12 * strike)
    spread = sigma * left.sqrt()
    d1 = (torch.log(spot / strike) + rate * left) / spread + spread / 2
    held, owed = exercise_chances(d1, spread)
    return spot * held - strike * torch.exp(-rate * left) * owed


def wave_angles(t: Tensor | float, x: Tensor, directions: Tensor, orders: Tensor) -> Tensor:
    """The phases w_m·x + m (1 + t/10) of plane waves, of shape (paths, waves)."""
    return x @ directions + orders * (1 + 0.1 * t)


def wave_sum(angles: Tensor) -> Tensor:
    """The u of the models that are made of plane waves."""
    return 2 + angles.sin().mean(1)


def riccati_value(*parts: Tensor, horizon: float) -> KnownValue:
    """u = x·Px + r·x + c for the drift Ax + e + Ba. `parts` are A, B, S, Q, G, x0 and e."""
    from scipy.integrate import solve_ivp

    a, b, s, q, g, x0, e = (part.double().cpu().numpy() for part in parts)
    dim = len(x0)

    def slope(_: float, v: np.ndarray) -> np.ndarray:
        p, r = v[: dim * dim].reshape(dim, dim), v[dim * dim : -1]
        pb, rb = p @ b, r @ b
        linear = a.T @ r + 2 * p @ e - pb @ rb
        constant = np.trace(s.T @ p @ s) + r @ e - rb @ rb / 4
        return np.concatenate([(a.T @ p + p @ a + q - pb @ pb.T).ravel(), linear, [constant]])

    start = np.concatenate([g.ravel(), np.zeros(dim + 1)])
    v = solve_ivp(slope, (0, horizon), start, t_eval=[horizon], rtol=1e-10, atol=1e-12).y[:, 0]
    p, r = v[: dim * dim].reshape(dim, dim), v[dim * dim : -1]
    z0 = ((2 * p @ x0 + r) @ s).tolist()
    return KnownValue(float(x0 @ p @ x0 + r @ x0 + v[-1]), z0, "Riccati equation", 1e-9)
