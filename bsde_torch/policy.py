"""The defaults of `solve` and of the studies. Each follows from what the probe measured."""

import math

import torch

from bsde_torch.core.devices import has_double
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import passes, require_state_gradients
from bsde_torch.equation.structure import shape_of

MOST_QUADRATURE_AXES = 3  # four nodes on each of four axes would be 256 successors
_MOST_FORMULA_DIM = 256  # the quadratic part of a ridge function costs d²
_MOST_RIDGE_RANK, _MOST_SYMMETRIC_RANK = 24, 2  # the network has features for symmetric ones


def dtype(equation: Equation, device: torch.device) -> torch.dtype:
    """In low dimension the fit aims at more digits than float32 has."""
    precise = equation.dim <= (1 if equation.events else LOW_DIM) or equation.traits.needs_double
    return torch.float64 if precise and has_double(device) else torch.float32


def suits_formulas(equation: Equation, logs: bool = False, any_shape: bool = False) -> bool:
    """Whether to fit ridge functions to gradients, rather than a network to values.

    A maximum or a norm of many coordinates is no sum of a few ridges, and
    the network has features made for it.
    """
    if equation.dim > _MOST_FORMULA_DIM:
        return False
    if equation.dim > LOW_DIM and not any_shape:
        try:
            shape = shape_of(equation, logs)
        except RuntimeError:  # the model refuses autograd
            return False
        if shape.rank > (_MOST_SYMMETRIC_RANK if shape.symmetric else _MOST_RIDGE_RANK):
            return False
    return passes(require_state_gradients, equation)


def targets(equation: Equation, axes: int, may_use_formulas: bool, interpolates: bool) -> str:
    """For `solve` and the studies. In low dimension, quadrature gives the most digits."""
    if equation.events or (equation.jumps and equation.dim == 1):
        return "cloud"
    smooth = may_use_formulas and not equation.traits.discontinuous
    if smooth and (equation.dim > LOW_DIM or equation.jumps) and suits_formulas(equation):
        return "formula"
    return "quadrature" if axes <= MOST_QUADRATURE_AXES or interpolates else "antithetic"


def lattice_points(equation: Equation, steps: int, interpolates: bool, effort: float) -> int:
    """The noise that a point leaves shrinks with the step. An interpolant averages none of it."""
    if interpolates or equation.dim == 1:
        return 64 if interpolates and effort >= 1 else 32
    return (32 if steps < 16 else 16) * (2 if effort > 4 else 1)


def stratum_points(effort: float) -> int:
    """For each stratum of the line along which targets=formula samples what an event changes."""
    return 4 if effort <= 1 else 6


def mark_points(goal: float, interpolates: bool) -> int:
    """Marks to a state in a fit. A regression averages their noise, and a rough one needs few."""
    return 10 if interpolates else 4 if goal > 1e-2 else 8


def regression_paths(equation: Equation) -> int:
    if equation.jumps and equation.dim == 1:
        return 1024  # each has hundreds of successors, and its target no noise
    return 4096 if max(equation.dim, equation.noise_dim) <= LOW_DIM else 8192


def descent_paths(equation: Equation) -> int:
    return min(2**17, max(2**14, 2**22 // equation.dim))


def stable_steps(equation: Equation) -> float:
    """The fewest Euler steps that follow the drift without overshooting."""
    return equation.traits.stiffness


def default_steps(equation: Equation) -> int:
    """For `solve`: 32, unless the events' dates or a stiff coupling need others."""
    pieces = len(equation.breaks) + 1 if equation.events else 1
    least = max(32, 2 * stable_steps(equation) * equation.feeds_back)
    least = max(least, 2 * equation.jumps.intensity * equation.horizon)
    return pieces * math.ceil(least / pieces)


def ladder(equation: Equation, differenced: bool) -> list[int]:
    """For a study: as fine as stays cheap. A quadrature's cost grows fast with the dimension.

    Where a level is `differenced` with the one before, that one must not be too coarse either.
    """
    accurate = equation.dim <= LOW_DIM
    levels = [8, 16, 32, 64, 128] if accurate else [4, 8, 16, 32]
    if not equation.kind and equation.dim > 1:
        levels = [8, 16, 32, 64] if equation.dim == 2 or differenced else [4, 8, 16, 32]
    pieces = len(equation.breaks) + 1
    if equation.feeds_back and stable_steps(equation) > levels[0]:
        levels = [2 ** (i + math.ceil(math.log2(stable_steps(equation)))) for i in range(4)]
    if pieces <= levels[0] // 2 and not (equation.events and pieces > 1):
        return levels
    return [pieces * 2**i for i in range(4 if accurate or equation.events else 3)]


def eval_paths(equation: Equation, exact_paths: bool) -> int:
    return 4096 if equation.dim > 2 else 32768 if exact_paths and equation.dim == 1 else 8192


def network_width(dim: int, rows: int) -> int:
    if dim <= LOW_DIM:
        return 24 if dim == 1 else 64
    return min(96, max(32, 8 * round(4 * (rows / 7168) ** 0.25)))
