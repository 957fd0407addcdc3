"""Every choice that `auto` makes. Each follows from what is measured on the problem."""

import math

import torch

from bsde_torch.core.devices import has_double
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.gradients import passes, require_state_gradients, require_terminal_gradient
from bsde_torch.problem.structure import shape_of

MOST_QUADRATURE_AXES = 3
_MOST_FORMULA_DIM = 256  # the quadratic part of a ridge function costs d²
_MOST_RIDGE_RANK, _MOST_SYMMETRIC_RANK = 24, 2
_MOST_FINE_DIM = 12
_MOST_PULL = 1.5


def dtype(equation: Equation, device: torch.device) -> torch.dtype:
    """In low dimension the fit aims at more digits than float32 has."""
    precise = equation.dim <= (1 if equation.contract else LOW_DIM) or equation.traits.needs_double
    return torch.float64 if precise and has_double(device) else torch.float32


def suits_formulas(equation: Equation) -> bool:
    """Whether to fit ridge functions to gradients, rather than a network to values.

    Gradients miss a jump. A maximum or a norm of many coordinates is no sum of a few ridges, and
    the network has features made for it.
    """
    if equation.traits.jumping or equation.dim > _MOST_FORMULA_DIM:
        return False
    if equation.dim > LOW_DIM:
        try:
            shape = shape_of(equation)
        except RuntimeError:  # the model refuses autograd
            return False
        if shape.rank > (_MOST_SYMMETRIC_RANK if shape.symmetric else _MOST_RIDGE_RANK):
            return False
    return passes(require_state_gradients, equation)


def targets(equation: Equation, axes: int, may_use_formulas: bool, interpolates: bool) -> str:
    """For `solve` and the studies. In low dimension, quadrature gives the most digits."""
    if equation.contract:
        return "cloud"
    if may_use_formulas and equation.dim > LOW_DIM and suits_formulas(equation):
        return "formula"
    return "quadrature" if axes <= MOST_QUADRATURE_AXES or interpolates else "antithetic"


def estimate_targets(
    equation: Equation, axes: int, may_use_formulas: bool, interpolates: bool
) -> str:
    """For `estimate`, whose residuals make up for lost digits, and which must be quick."""
    if equation.contract:
        return "cloud"
    if may_use_formulas and suits_formulas(equation):
        return "formula"
    # Quadrature at a kink or a jump takes hundreds of nodes an axis.
    cheap = equation.dim <= LOW_DIM and axes <= (
        1 if equation.traits.jumping else MOST_QUADRATURE_AXES
    )
    return (
        "quadrature"
        if cheap or interpolates or not passes(require_terminal_gradient, equation)
        else "antithetic"
    )


def cloud_points(equation: Equation, steps: int, interpolates: bool, effort: float) -> int:
    """The noise that a point leaves shrinks with the step. An interpolant averages none of it."""
    if interpolates or equation.dim == 1:
        return 64 if interpolates else 32
    return (32 if steps < 16 else 16) * (2 if effort > 4 else 1)


def prefers_grid(equation: Equation) -> bool:
    """Whether `estimate` interpolates. A contract takes many dates, and a grid is quick."""
    return equation.dim == 1 and equation.contract is not None


def network_may_win(equation: Equation) -> bool:
    """Whether `estimate` should try the network too, where ridges fit Φ poorly."""
    return equation.dim > LOW_DIM


def should_steer(pull: float) -> bool:
    """`pull` is ∫|∂f/∂z|² dt. Without steering, a share exp(−pull) of the paths counts."""
    return pull > _MOST_PULL


def exact_step_beats_euler(equation: Equation) -> bool:
    return equation.has_exact_step and not equation.traits.constant


def log_step_beats_euler(equation: Equation) -> bool:
    """Where X is lognormal, and the model brings no step of its own."""
    return equation.traits.proportional and not equation.has_exact_step


def prefers_exact_step(equation: Equation) -> bool:
    """Where `estimate` samples, an exact step saves the Euler step's bias and its noise."""
    sampled = min(equation.dim, equation.noise_dim) > MOST_QUADRATURE_AXES
    return (sampled or equation.contract is not None) and exact_step_beats_euler(equation)


def prefers_lognormal_step(equation: Equation) -> bool:
    """A contract's steps are long, and this one is exact where X is lognormal."""
    return bool(equation.contract) and log_step_beats_euler(equation)


def regression_paths(equation: Equation) -> int:
    return 4096 if max(equation.dim, equation.noise_dim) <= LOW_DIM else 8192


def descent_paths(equation: Equation) -> int:
    return min(2**17, max(2**14, 2**22 // equation.dim))


def first_estimate_paths(equation: Equation, targets: str, easy: bool) -> int:
    """`easy` means a tolerance that is not far below the spread of Φ."""
    if targets == "formula":
        return max(2048, 16 * equation.dim)
    if equation.contract and equation.contract.times is None:
        return 4096  # its many dates share their training
    return 2048 if easy and targets == "antithetic" else regression_paths(equation)


def stable_steps(equation: Equation) -> float:
    """The fewest Euler steps that follow the drift without overshooting."""
    return equation.traits.stiffness


def first_steps(equation: Equation, targets: str, easy: bool) -> int:
    """The steps of the coarsest of `estimate`'s first four levels, if the drift allows."""
    if set(equation.traits.jumping) - {"terminal"}:
        return 8  # coarser levels show no order yet
    if equation.contract:
        return 6 if equation.contract.times is None else 1  # 8, unless the grid has its own dates
    return 1 if easy and targets != "formula" else 2


def default_steps(equation: Equation) -> int:
    """For `solve`: 32, unless a contract's own dates or a stiff coupling need others."""
    pieces = len(equation.breaks) + 1 if equation.contract else 1
    least = max(32, 2 * stable_steps(equation) * equation.feeds_back)
    return pieces * math.ceil(least / pieces)


def ladder(equation: Equation, targets: str) -> list[int]:
    """For a study: fine levels where they stand clear of the regression error, and are cheap."""
    accurate = equation.dim <= (
        _MOST_FINE_DIM if targets == "formula" and not equation.kind else LOW_DIM
    )
    levels = [8, 16, 32, 64, 128] if accurate else [4, 8, 16, 32]
    pieces = len(equation.breaks) + 1
    if equation.feeds_back and stable_steps(equation) > levels[0]:
        levels = [2 ** (i + math.ceil(math.log2(stable_steps(equation)))) for i in range(4)]
    if pieces <= levels[0] // 2 and not (equation.contract and pieces > 1):
        return levels
    return [pieces * 2**i for i in range(4 if accurate or equation.contract else 3)]


def eval_paths(equation: Equation, exact_paths: bool) -> int:
    return 4096 if equation.dim > LOW_DIM else 32768 if exact_paths else 8192


def network_width(dim: int, rows: int) -> int:
    if dim <= LOW_DIM:
        return 24 if dim == 1 else 64
    return min(96, max(32, 8 * round(4 * (rows / 7168) ** 0.25)))
