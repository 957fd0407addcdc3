"""Noticing that a fit has blown up, and guessing why."""

import math
from typing import NoReturn

import torch
from torch import Tensor

from bsde_torch.adapter.guarded import source_of_nan
from bsde_torch.backward.base import Level
from bsde_torch.core.calculus import rms
from bsde_torch.core.errors import Diverged
from bsde_torch.core.random import Stream
from bsde_torch.equation.gradients import typical_states

NO_SOLUTION = "The coupled equation may have no solution, or need shorter steps"
OVERSHOOTS = (
    "the drift grows faster than linearly, so the forward steps overshoot, as those of "
    "forward=tamed do not"
)
_PATHS = 8192
_EXPLODED = "its values exploded"
_LARGEST_GROWTH = 1e8  # of Y beyond the size of Φ and f, which a true solution may reach
_LARGEST_UNSTABLE_GROWTH = 1e2  # where h |∂f/∂y| > 2 makes a blow-up likely


def overshoots(level: Level) -> bool:
    """Whether the paths themselves explode, under a drift that grows faster than linearly."""
    equation = level.method.equation
    if not equation.traits.superlinear:
        return False
    ends = level.chain.last_leg(Stream(equation.x0, "overshoots"), _PATHS).x_next
    return not ends.abs().max() < _LARGEST_GROWTH * typical_states(equation).abs().max()


class DivergenceGuard:
    """Call it with each date's values. It raises on every rank at once."""

    def __init__(self, level: Level) -> None:
        self.level, self._team = level, level.method.team
        equation, h = level.method.equation, max(level.grid.widths)
        x = typical_states(equation, 256)
        y, z = equation.terminal(x), x.new_zeros(len(x), equation.noise_dim)
        driver = equation.driver_at(equation.horizon / 2, x)
        #: The size of Φ and of what f adds to it.
        self.scale = rms(y) + equation.horizon * rms(driver(torch.zeros_like(y), z))
        bump = 1e-3 * (self.scale or 1.0)
        self._stiffness = h * rms(driver(y + bump, z) - driver(y, z)) / bump
        self._largest = _LARGEST_UNSTABLE_GROWTH if self._stiffness > 2 else _LARGEST_GROWTH

    def __call__(self, date: int, values: Tensor, *others: Tensor) -> None:
        # Anything that is not finite spoils a sum. One read serves for both tests.
        found = [values.detach().abs().median(), *(v.detach().sum() for v in (values, *others))]
        size, *sums = self._team.mean(torch.stack(found)).tolist()
        if not math.isfinite(sum(sums)):
            self.fail(date, "its values are not finite")
        if size > (self.scale * self._largest or math.inf):
            self.fail(date, _EXPLODED)

    def finite(self, date: int, values: Tensor) -> None:
        """The same for values that are not on the scale of Y."""
        if not math.isfinite(self._team.sum(values.detach().sum())):
            self.fail(date, "its values are not finite")

    def fail(self, date: int, symptom: str) -> NoReturn:
        h, t = max(self.level.grid.widths), self.level.grid.dates[date]
        equation = self.level.method.equation
        overshot = overshoots(self.level)
        call = symptom != _EXPLODED and not overshot and source_of_nan(equation.model)
        if call:
            raise Diverged(
                f"The fit with N={self.level.steps} failed at date {date} (t={t:.3g}): {call}. "
                "Paths and fitted values can leave its domain, so clamp the argument of any root "
                "or logarithm.",
                date,
            )
        if equation.unsteered.feeds_back:
            cause = f"the iteration between X and Y does not settle. {NO_SOLUTION}"
        elif overshot:
            cause = OVERSHOOTS
        elif self._stiffness > 1:
            cause = f"h = {h:.3g} is too large for the driver (h·|∂f/∂y| ≈ {self._stiffness:.3g})"
        else:
            cause = f"h = {h:.3g} is too large for the driver, or the paths left the model's domain"
        raise Diverged(
            f"The fit with N={self.level.steps} diverged at date {date} (t={t:.3g}): "
            f"{symptom}. Likely cause: {cause}; raise steps.",
            date,
        )
