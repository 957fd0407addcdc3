"""What a plan takes for granted, and the checks of it on the paths that the answer rests on."""

from collections.abc import Callable
from enum import Enum

import torch
from torch import Tensor

from bsde_torch.contracts.checks import is_nonnegative
from bsde_torch.core.calculus import finite, rms
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.structure import is_affine, is_proportional
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.steps import GaussianStep


class Assumption(Enum):
    AFFINE = "f is affine in y and z"
    EXACT_STEPS = "f only discounts, and a step of any length is exact"
    PROPORTIONAL = "X is lognormal"
    NONNEGATIVE = "waiting is never worth less than zero"


class Refuted(Exception):
    def __init__(self, assumption: Assumption) -> None:
        super().__init__(assumption)
        self.assumption = assumption


def _is_exact(chain: Chain, k: int, x: Tensor, x_next: Tensor) -> bool:
    """Whether step k equals two shorter ones under the same noise, with the same f in both."""
    equation, grid, forward = chain.equation, chain.grid, chain.forward
    stream = Stream(x, "exact steps", k, float(x[-1, 0]))
    share, noise = 0.05 + 0.9 * float(stream.uniform(1)), chain.noise(k, stream, 2 * len(x))
    first, second = share**0.5 * noise[: len(x)], (1 - share) ** 0.5 * noise[len(x) :]
    t, middle = grid.clock(k, share), chain.move(k, x, share)(first)
    if not only_discounts(equation, [grid.clock(k), t, t], [x, middle, x_next]):
        return False
    if not isinstance(forward, GaussianStep):  # the model's own step, which the probe has checked
        return True
    whole = chain.move(k, x)(first + second)
    miss = forward(equation, t, middle, (1 - share) * grid.widths[k])(second) - whole
    rounding = 100 * torch.finfo(x.dtype).eps * (whole.abs() + x.abs() + middle.abs())
    return bool((miss.abs() <= rounding + 1e-6 * (whole - x).abs().mean(0)).all())


_HOLDS: dict[Assumption, Callable[[Chain, int, Tensor, Tensor], bool]] = {
    Assumption.AFFINE: lambda chain, k, x, _: is_affine(chain.equation, [chain.grid.clock(k)], [x]),
    Assumption.EXACT_STEPS: _is_exact,
    Assumption.PROPORTIONAL: lambda chain, k, x, _: is_proportional(
        chain.equation, [chain.grid.clock(k)], [x]
    ),
    Assumption.NONNEGATIVE: lambda chain, k, x, x_next: is_nonnegative(
        chain.equation, [chain.grid.clock(k), chain.grid.dates[k + 1]], [x, x_next]
    ),
}


def check(made: frozenset[Assumption], chain: Chain, k: int, x: Tensor, x_next: Tensor) -> None:
    """Raise `Refuted` if one of those that were `made` fails in step k, from x to x_next."""
    for assumption in Assumption if len(x) else ():
        if assumption in made and not _HOLDS[assumption](chain, k, x, x_next):
            raise Refuted(assumption)


def only_discounts(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether an affine f is a + b y, with the same a and b at all these times and states."""
    stream = Stream(equation.x0, "probe", "discounts")
    size = rms(finite(equation.terminal(states[-1]))) or 1.0
    for y in (0.0, size):
        values = [
            equation.driver(
                t, x, torch.full_like(x[:, 0], y), size * stream.normal(len(x), equation.noise_dim)
            )
            for t, x in zip(times, states, strict=True)
        ]
        if not (torch.cat(values) == values[0][0]).all():
            return False
    return True
