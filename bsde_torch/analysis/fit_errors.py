"""How large a fit's regression error is, where no grid can tell."""

import math
from dataclasses import dataclass

import numpy as np

from bsde_torch.analysis.claims import CLAIMS
from bsde_torch.core.devices import to_numpy
from bsde_torch.equation.gradients import passes, require_driver_gradient
from bsde_torch.estimation.correction import Correction
from bsde_torch.estimation.curvature import curved_directions
from bsde_torch.estimation.linearised import Linearised
from bsde_torch.estimation.remainder import Remainder
from bsde_torch.schemes.base import Method
from bsde_torch.schemes.explicit import Explicit
from bsde_torch.solver.discrete import DiscreteFunctions

_REMAINDER_PATHS = 256  # each has a nested simulation, and only a size is wanted


@dataclass(frozen=True)
class FitErrors:
    """Estimates of the regression error: at x0, and as L² norms along paths."""

    y0: float
    z0: float
    y: float
    z: float
    corrected: float | None = None
    stderr: float = 0.0

    def within(self, name: str, horizon: float) -> float:
        """The part of the named error that may be due to the regression."""
        along_paths = {"x": 0.0, "y": self.y, "z": self.z, "yz": self.y + horizon**0.5 * self.z}
        at_x0 = {"y0": self.y0, "z0": self.z0}
        return at_x0.get(name, along_paths.get(CLAIMS[name].of, math.inf))


def can_correct(method: Method) -> bool:
    return type(method.scheme) is Explicit and passes(require_driver_gradient, method.equation)


def from_fresh_paths(functions: DiscreteFunctions, paths: int, seed: int) -> FitErrors:
    """From the residuals of the paper's scheme, which also correct Y^N_0."""
    level = Linearised(functions)
    correction = Correction([level], seed)
    correction.draw(paths // 8 if not level.method.expectation.sparse else paths)
    value, stderr = correction.y0([1.0])
    z0, z0_stderr = correction.z0([1.0])
    everywhere = Remainder(level, None, seed)
    everywhere.draw(_REMAINDER_PATHS)
    remainder = Remainder(level, curved_directions(level), seed, "curved")
    remainder.branches *= 1 if level.noise_free else 8
    remainder.draw(_REMAINDER_PATHS)
    (rest, rest_error), (y, z) = remainder.value(), everywhere.fit_errors()
    equation = functions.equation
    settled = equation.events.at(0.0, equation.x0[None]).settle(equation.x0.new_tensor([level.y0]))
    value += functions.y0 - level.y0  # what the events of time 0 add
    if settled.keep == 0:  # the equation ends at once, so the fit does not enter
        value, stderr, z0, z0_stderr = functions.y0 - rest, 0.0, to_numpy(functions.z0), 0 * z0
    z0_error = np.linalg.norm(np.hypot(z0 - to_numpy(functions.z0), z0_stderr))
    # The norms are means over the dates, and the errors that they bound are maxima.
    return FitErrors(
        max(abs(rest) - 2 * rest_error, 0.0) / 2, float(z0_error), math.sqrt(2) * y,
        math.sqrt(2) * z, value + rest, math.hypot(stderr, rest_error),
    )  # fmt: skip


def from_held_out(functions: DiscreteFunctions) -> FitErrors:
    """From each date's held-out residual. With sampled targets this counts their noise too."""
    residuals = [fit.residual for fit in functions.fits.values()]
    noisy = not functions.method.expectation.exact
    y = math.hypot(*residuals) if noisy else sum(residuals)
    if noisy and not residuals:
        y = math.inf
    z = y / (functions.grid.horizon / functions.steps) ** 0.5
    return FitErrors(y, z, y, z)
