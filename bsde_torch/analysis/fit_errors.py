"""How large a fit's regression error is, where no grid can tell."""

import math
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from bsde_torch.analysis.claims import CLAIMS
from bsde_torch.backward.base import Method
from bsde_torch.core.devices import to_numpy
from bsde_torch.correction.at_x0 import Correction
from bsde_torch.correction.curvature import curved_directions
from bsde_torch.correction.linearised import Linearised
from bsde_torch.correction.remainder import Remainder
from bsde_torch.equation.gradients import passes, require_driver_gradient
from bsde_torch.schemes.explicit import Explicit
from bsde_torch.solver.discrete import DiscreteFunctions

_REMAINDER_PATHS = 256  # each has a nested simulation, and only a size is wanted


@dataclass(frozen=True)
class FitErrors:
    """Estimates of the regression error: at x0, and as L² norms along paths."""

    y0: float = 0.0
    z0: float = 0.0
    y: float = 0.0
    z: float = 0.0

    def within(self, name: str, horizon: float) -> float:
        """The part of the named error that may be due to the regression."""
        along_paths = {"x": 0.0, "y": self.y, "z": self.z, "yz": self.y + horizon**0.5 * self.z}
        at_x0 = {"y0": self.y0, "z0": self.z0}
        return at_x0.get(name, along_paths.get(CLAIMS[name].of, math.inf))

    def whole(self, horizon: float) -> float:
        return self.within("e_p", horizon)

    def plus(self, other: "FitErrors", times: float) -> "FitErrors":
        pairs = zip(astuple(self), astuple(other), strict=True)
        return FitErrors(*(own + times * more for own, more in pairs))


def can_correct(method: Method) -> bool:
    return type(method.scheme) is Explicit and passes(require_driver_gradient, method.equation)


class AtX0(NamedTuple):
    """Y^N_0 corrected, its standard error, and bounds on what the fit leaves in Y_0 and Z_0."""

    y0: float
    stderr: float
    left: FitErrors


def corrected_at_x0(functions: DiscreteFunctions, paths: int, seed: int) -> AtX0:
    """From the residuals of the paper's scheme on fresh paths."""
    level = Linearised(functions)
    correction = Correction([level], seed)
    correction.draw(paths // 8 if not level.method.expectation.sparse else paths)
    value, stderr = correction.y0([1.0])
    z0, z0_stderr = correction.z0([1.0])
    remainder = Remainder(level, curved_directions(level), seed, "curved")
    remainder.branches *= 1 if level.noise_free else 8
    remainder.draw(_REMAINDER_PATHS)
    rest, rest_error = remainder.value()
    equation = functions.equation
    settled = equation.events.at(0.0, equation.x0[None]).settle(equation.x0.new_tensor([level.y0]))
    value += functions.y0 - level.y0  # what the events of time 0 add
    if settled.keep == 0:  # the equation ends at once, so the fit does not enter
        value, stderr, z0, z0_stderr = functions.y0 - rest, 0.0, to_numpy(functions.z0), 0 * z0
    z0_error = np.linalg.norm(np.hypot(z0 - to_numpy(functions.z0), z0_stderr))
    left = FitErrors(max(abs(rest) - 2 * rest_error, 0.0) / 2, float(z0_error))
    return AtX0(value + rest, math.hypot(stderr, rest_error), left)


def from_fresh_paths(functions: DiscreteFunctions, at_x0: AtX0, seed: int) -> FitErrors:
    """From the same residuals, by branching along the paths."""
    everywhere = Remainder(Linearised(functions), None, seed)
    everywhere.draw(_REMAINDER_PATHS)
    # The norms are means over the dates, and the errors that they bound are maxima.
    y, z = (math.sqrt(2) * norm for norm in everywhere.fit_errors())
    return replace(at_x0.left, y=y, z=z)


def from_held_out(functions: DiscreteFunctions) -> FitErrors:
    """From each date's held-out residual. With sampled targets this counts their noise too."""
    residuals = [fit.residual for fit in functions.fits.values()]
    noisy = not functions.method.expectation.exact
    y = math.hypot(*residuals) if noisy else sum(residuals)
    if noisy and not residuals:
        y = math.inf
    z = y / (functions.grid.horizon / functions.steps) ** 0.5
    return FitErrors(y, z, y, z)
