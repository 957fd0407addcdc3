"""What `estimate` returns."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from bsde_torch.core.files import sent_by_value
from bsde_torch.solver.solution import Solution

#: The parts of a half-width, and how a reason names each.
PARTS = {"sampling": "sampling", "extrapolation": "the extrapolation in N", "fit": "the fit"}


@sent_by_value
@dataclass(frozen=True)
class Estimate:
    """Y_0 with a 95% interval. Where no interval can be trusted, it is the whole line.

    Attributes:
        y0: The estimate, between `low` and `high`. For a system of size m, these and `half_width`
            are tensors of shape (m,), and `parts` are those of the component that is furthest out.
        converged: Whether the half-width met the tolerance in time.
        reason: Why it did not; empty if it did.
        parts: The shares of the half-width: "sampling", "extrapolation" and "fit".
        z0: Z_0, of shape (q,), with `z0_stderr` its standard error by component.
        solution: The finest fit, neither corrected nor extrapolated; None if there was no time.
        steps: The levels behind the interval.
        paths: The fresh paths behind it.
        seconds: The time taken.
        bounds: With a choice to stop on listed dates, a driver that only discounts and an exact
            forward step, estimates of a lower and an upper bound. Otherwise None.
        method: Which method ran and why, in one line.
    """

    y0: Any
    low: Any
    high: Any
    converged: bool
    reason: str
    parts: dict[str, float]
    z0: Tensor = field(repr=False)
    z0_stderr: Tensor = field(repr=False)
    solution: Solution | None = field(repr=False)
    steps: tuple[int, ...] = ()
    paths: int = 0
    seconds: float = 0.0
    bounds: tuple[float, float] | None = None
    method: str = ""

    @classmethod
    def unbounded(cls, y0: float, z0: Tensor, solution: Solution | None, reason: str) -> "Estimate":
        parts, steps = dict.fromkeys(PARTS, math.inf), (solution.steps,) if solution else ()
        return cls(
            y0, -math.inf, math.inf, False, reason, parts, z0, z0 + math.inf, solution, steps
        )

    @property
    def half_width(self) -> Any:
        return (self.high - self.low) / 2


def first_component(found: Estimate) -> Estimate:
    """With plain numbers for Y_0, and Z_0 flat."""
    if not isinstance(found.y0, Tensor):
        return found
    numbers: Any = {name: float(getattr(found, name)[0]) for name in ("y0", "low", "high")}
    return replace(found, **numbers, z0=found.z0.flatten(), z0_stderr=found.z0_stderr.flatten())


@sent_by_value
@dataclass(frozen=True)
class PointEstimates:
    """u at n points, each with a 95% interval of its own. The tensors are on the CPU.

    Attributes:
        value: The estimates, of shape (n,) and in float64; NaN where there is none yet.
        half_width: Of each interval. It is infinite where none can be trusted.
        converged: Whether each half-width met the tolerance in time.
        reason: Why some did not; empty if all did.
        solution: The finest fit, neither corrected nor extrapolated; None if none was made.
        seconds: The time taken.
        method: Which method ran and why, in one line.
    """

    value: Tensor
    half_width: Tensor
    converged: Tensor
    reason: str
    solution: Solution | None = field(repr=False)
    seconds: float = 0.0
    method: str = ""
