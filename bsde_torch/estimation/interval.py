"""From four corrected levels to an interval for Y_0."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from bsde_torch.core.calculus import rms
from bsde_torch.core.random import Stream
from bsde_torch.estimation.correction import Correction
from bsde_torch.estimation.remainder import Remainder
from bsde_torch.schemes.base import Method

Z95 = 1.96
_FORK_QUANTILE = 2.2  # the remainder's samples have heavy tails
# Weights on the levels N, 2N, 4N and 8N. With Y^N = Y + c/N + c'/N² + …, these cancel both terms.
EXTRAPOLATED = (0.0, 1 / 3, -2.0, 8 / 3)
# What that adds to the weights (0, 0, −1, 2), which cancel one.
SECOND_TERM = (0.0, 1 / 3, -1.0, 2 / 3)
# How far it has moved since the three coarser levels, over 4: the limit is a seventh away.
THIRD_TERM = (-1 / 12, 7 / 12, -7 / 6, 2 / 3)
_LAST_GAP = (0.0, 0.0, -1.0, 1.0)


@dataclass(frozen=True)
class Part:
    """A share of the half-width: `floor` is what more paths could not remove."""

    total: float
    floor: float = 0.0


@dataclass(frozen=True)
class Interval:
    y0: float
    sampling: Part
    extrapolation: Part
    fit: Part

    @property
    def half_width(self) -> float:
        return self.sampling.total + self.extrapolation.total + self.fit.total


@dataclass(frozen=True)
class TerminalLaw:
    mean: float
    spread: float
    #: The share of the variance of Φ(X_N) that arises in the last step.
    last_step_share: float


def terminal_law(method: Method, steps: int, paths: int = 512) -> TerminalLaw:
    equation, chain = method.equation, method.chain(steps)
    paths, stream = min(paths, 4 * equation.chunk), Stream(equation.x0, "terminal law")
    k, x, _, x_next = chain.last_leg(stream, paths)
    first = equation.terminal(x_next)
    second = equation.terminal(chain.move(k, x)(chain.noise(k, stream, paths)))
    spread = float(torch.cat([first, second]).std())
    varies = spread > 100 * torch.finfo(x.dtype).eps * rms(first)
    share = rms(first - second) ** 2 / (2 * spread**2) if varies else 0.0
    return TerminalLaw(float(first.mean()), spread, share)


def interval(correction: Correction, remainders: list[Remainder], law: TerminalLaw) -> Interval:
    """`remainders` are those of the three levels that are extrapolated."""
    means, errors = np.array([(0.0, 0.0)] + [remainder.value() for remainder in remainders]).T
    rest, rest_error = float(means @ EXTRAPOLATED), float(np.linalg.norm(errors * EXTRAPOLATED))
    y0, error = correction.y0(EXTRAPOLATED)
    y0, sampling = y0 + rest, _quantile(correction.effective_paths()[1]) * error

    # Half of a remainder that stands clear of its noise stays in the bar, for higher orders.
    fit_floor = max(abs(rest) - 2 * rest_error, float(abs(means[-1]) - 2 * errors[-1]), 0.0) / 2
    fit_floor += 4 * torch.finfo(correction.levels[0].equation.x0.dtype).eps * abs(y0)

    def contrast(weights: tuple[float, ...]) -> tuple[float, float, float]:
        """A weighted sum of the levels, the part of it clear of noise, and an upper size."""
        linear, error = correction.y0(weights)
        value = linear + float(means @ weights)
        noise = math.hypot(error, float(np.linalg.norm(errors * weights)))
        size = min(abs(linear) + error, abs(value) + noise)
        return value, max(0.0, abs(value) - 2 * noise), size

    (second, clear, size), (gap, clear_gap, _) = contrast(SECOND_TERM), contrast(_LAST_GAP)
    # Either term can vanish by chance, so both are watched.
    _, clear_third, size_third = contrast(THIRD_TERM)
    floor = max(_slow_order_factor(second, gap) * clear, clear_third)
    unclear = max(0.0, max(size, size_third) - floor)
    # And a first term of relative size ε is charged ε² whatever they show.
    scale = law.spread + abs(y0 - law.mean)
    floor += 2 * clear_gap**2 / scale if scale else 0.0

    # Biases add up. Noises add in squares, and each part is charged for what its own adds.
    with_fit = math.hypot(sampling, _FORK_QUANTILE * rest_error)
    extrapolation = Part(floor + math.hypot(with_fit, unclear) - with_fit, floor)
    return Interval(
        y0, Part(sampling), extrapolation, Part(fit_floor + with_fit - sampling, fit_floor)
    )


def _quantile(paths_in_variance: float) -> float:
    """Student's 97.5% point, nearly, for a variance that rests on this many paths."""
    freedom = max(2 * float(paths_in_variance), 2.0)
    return Z95 + 2.4 / freedom + 4.6 / freedom**2


def _slow_order_factor(second: float, gap: float) -> float:
    """How far the limit could be, in units of the second term, were the order below 1.

    If the gaps between levels shrink by ρ < 2, the limit of their geometric series lies
    (3/(ρ − 1) − 1) second terms from the extrapolated value. The cap is for order ½.
    """
    if second * gap <= 0:
        return 1.0
    ratio = max(2 - 3 * second / gap, math.sqrt(2))
    return 3 / (ratio - 1) - 1
