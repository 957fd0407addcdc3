"""The defaults of `solve`. Each follows from what the probe measured."""

import math
from typing import NamedTuple

import torch

from bsde_torch.core.devices import has_double
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.equation.base import Equation

MOST_QUADRATURE_AXES = 3  # four nodes on each of four axes would be 256 successors


class Defaults(NamedTuple):
    """Those of a plain equation. Its events and its jumps may adjust them."""

    #: The states fitted at each date, the fewest steps, and a number that divides the steps.
    paths: int
    steps: float
    pieces: int = 1
    #: Up to this dimension the fit aims at more digits than float32 has.
    double_dim: int = LOW_DIM
    #: From this dimension on, targets=auto tries formulas. Below, quadrature gives more digits.
    formula_dim: int = LOW_DIM + 1
    #: What targets=auto is instead, and how E_k is taken between dates if not by quadrature.
    targets: str | None = None
    between_dates: str = "antithetic"
    #: Whether uneven dates get more states at a discontinuity of Φ.
    fronts: bool = True


def defaults(equation: Equation) -> Defaults:
    plain = Defaults(
        paths=4096 if max(equation.dim, equation.noise_dim) <= LOW_DIM else 8192,
        steps=max(32, 2 * stable_steps(equation) * equation.feeds_back),
    )
    own = equation.jumps.adjusted(equation.adjusted(plain), equation)
    return equation.events.adjusted(own, equation)


def dtype(equation: Equation, device: torch.device) -> torch.dtype:
    precise = equation.dim <= defaults(equation).double_dim or equation.traits.needs_double
    return torch.float64 if precise and has_double(device) else torch.float32


def default_steps(equation: Equation) -> int:
    own = defaults(equation)
    return own.pieces * math.ceil(own.steps / own.pieces)


def stable_steps(equation: Equation) -> float:
    """The fewest Euler steps that follow the drift without overshooting."""
    return equation.traits.stiffness


def network_width(dim: int, rows: int) -> int:
    if dim <= LOW_DIM:
        return 24 if dim == 1 else 64
    return min(96, max(32, 8 * round(4 * (rows / 7168) ** 0.25)))
