"""What `estimate` returns."""

from dataclasses import dataclass, field

from torch import Tensor

from bsde_torch.solver.solution import Solution

#: The parts of a half-width, and how a reason names each.
PARTS = {"sampling": "sampling", "extrapolation": "the extrapolation in N", "fit": "the fit"}


@dataclass(frozen=True)
class Estimate:
    """Y_0 with a 95% interval. Where no interval can be trusted, it is the whole line.

    Attributes:
        y0: The estimate, between `low` and `high`.
        converged: Whether the half-width met the tolerance in time.
        reason: Why it did not; empty if it did.
        parts: The shares of the half-width: "sampling", "extrapolation" and "fit".
        z0: Z_0, of shape (q,), with `z0_stderr` its standard error by component.
        solution: The finest fit, neither corrected nor extrapolated; None if there was no time.
        steps: The levels behind the interval.
        paths: The fresh paths behind it.
        seconds: The time taken.
        bounds: With early exercise on given dates, an affine driver and an exact forward step,
            estimates of a lower and an upper bound. The interval holds both. Otherwise None.
    """

    y0: float
    low: float
    high: float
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

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2
