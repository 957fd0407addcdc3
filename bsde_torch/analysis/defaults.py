"""The defaults of a study."""

import math

from bsde_torch.core.limits import LOW_DIM
from bsde_torch.equation.base import Equation
from bsde_torch.policy import stable_steps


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
