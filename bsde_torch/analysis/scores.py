"""The relative errors by which methods are ranked: of Y_0, and of u and Z along paths.

    u error² = Σ_k h_k E|Y_k − u(t_k, X_k)|² / Σ_k h_k E|u(t_k, X_k)|²,    k = 0, …, N − 1,

and likewise for Z. X is the scheme's own forward path, so its error does not enter, and a method
needs to give values along paths only.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from bsde_torch.analysis.truth import components_of
from bsde_torch.backward.base import Method
from bsde_torch.backward.monitor import Reading, Stopwatch
from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.core.calculus import autograd_on
from bsde_torch.core.errors import as_list
from bsde_torch.core.random import chunk_sizes
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.simulation import Paths, simulate

Scores = dict[str, float | None]
SCORES = ("y0", "u", "z")
_MOST_NUMBERS = 2**22  # of X in one chunk of paths, which bounds the memory
# A fit in training is measured whenever its iterations have grown by this factor, which gives
# about ten points that are even on a log axis, and on so few paths that this costs little.
_GROWTH, _CURVE_PATHS = 1.4, 256
# Where a snapshot is dear, points are left out, so that measuring takes about these seconds and
# this share of the fit's own.
_FREE_SECONDS, _MEASURING_SHARE = 1.0, 0.2


class Estimated(Protocol):
    """What stands for the truth of a model with no closed form: see `estimated_truth.py`."""

    @property
    def entry(self) -> dict[str, Any]: ...
    def errors(self, level: DiscreteFunctions) -> dict[str, float | None]: ...


def relative_y0(y0: Any, truth: dict[str, Any] | None) -> float | None:
    """None where the true value is unknown or zero. A system's is in the Euclidean norm."""
    if not truth or not any(true := components_of(truth)):
        return None
    found = as_list(y0)
    return (
        abs(found[0] / true[0] - 1)
        if len(true) == 1
        else math.dist(found, true) / math.hypot(*true)
    )


@autograd_on()
def relative_errors(
    level: DiscreteFunctions,
    closed: ClosedForm | None,
    truth: dict[str, Any] | None,
    paths: int,
    seed: int,
    estimated: Estimated | None = None,
) -> Scores:
    """Every method with the same dates, forward step and seed is measured on the same paths."""
    scores: Scores = dict.fromkeys(SCORES) | {"y0": relative_y0(level.y0, truth)}
    if estimated is not None:
        return (
            scores
            | {"y0": relative_y0(level.y0, truth or estimated.entry)}
            | estimated.errors(level)
        )
    if closed is None:
        return scores
    most = max(16, _MOST_NUMBERS // (level.steps * max(level.equation.dim, level.z0.numel() // 2)))
    sizes = list(chunk_sizes(paths, most))
    sums = closed.equation.x0.new_zeros(2, 2)
    for index, size in enumerate(sizes):
        sums += _square_sums(simulate(level, size, seed * len(sizes) + index), level, closed)
    for name, (miss, size) in zip(("u", "z"), sums.tolist(), strict=True):
        scores[name] = math.sqrt(miss / size) if size else None
    return scores


@dataclass
class Curve:
    """Listens to a fit, and records its relative errors against its seconds."""

    method: Method
    closed: ClosedForm | None
    truth: dict[str, Any] | None
    steps: int
    seed: int
    estimated: Estimated | None = None
    points: list[Scores] = field(default_factory=list)
    _next: float = 0.0
    _spent: float = 0.0

    def __call__(self, reading: Reading) -> Scores | None:
        point = reading.measured  # if a resumed fit repeats this reading
        affordable = self._spent < _FREE_SECONDS + _MEASURING_SHARE * reading.seconds
        known = self.truth or self.estimated
        if reading.snapshot and known and reading.iteration >= self._next and affordable:
            clock = Stopwatch()
            level = DiscreteFunctions(self.method, self.steps, reading.snapshot())
            errors = relative_errors(
                level, self.closed, self.truth, _CURVE_PATHS, self.seed, self.estimated
            )
            point = {"seconds": reading.seconds} | errors
            self._spent += clock.seconds
        if point is not None:
            self.points.append(point)
            self._next = _GROWTH * reading.iteration
        return point


def stored_numbers(level: DiscreteFunctions) -> int:
    """What stands for the parameter count of a regression scheme: the size of all its fits."""
    return sum(value.numel() for fit in level.fits.values() for value in fit.state.values())


def _square_sums(paths: Paths, level: DiscreteFunctions, closed: ClosedForm) -> Tensor:
    """Rows for u and Z; columns for the error and the true value."""
    sums = closed.equation.x0.new_zeros(2, 2)
    for k, h in enumerate(level.grid.widths):
        running = (paths.x[k + 1] != paths.x[k]).any(1)  # a path that has ended stays put
        if not running.any():
            continue
        exact = closed(level.grid.dates[k], paths.x[k, running].to(sums))
        for row, (found, true) in enumerate(zip((paths.y, paths.z), exact, strict=True)):
            sums[row, 0] += h * (found[k, running].to(sums) - true).detach().square().sum()
            sums[row, 1] += h * true.detach().square().sum()
    return sums
