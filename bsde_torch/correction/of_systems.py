"""The correction of a system's fit, whose weights are matrices.

With δ_k = Y^N_k − ŷ_k, to first order δ_k = E_k[r_k + δ_{k+1} + h f_y δ_{k+1} + f_z·(δ_{k+1} ΔW)].
Run backward along one path, that takes a derivative of f in one direction, and no matrix.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, linearise
from bsde_torch.core.random import Stream
from bsde_torch.forward.dates import Place
from bsde_torch.general.by_date import FittedByDate
from bsde_torch.problem.sigma import push

_BUMP = 0.3  # of a step's noise; a step smooths whatever is finer


class _Date(NamedTuple):
    x: Tensor
    #: Where the driver is linearised: Y_{k+1} in the first column, and then Z_k.
    arguments: Tensor
    residual: Tensor


class Walk:
    """Paths of a level from the states x, under the increments `noise` (N, paths, q)."""

    def __init__(self, level: FittedByDate, x: Tensor, noise: Tensor) -> None:
        self.level, self.noise, self.dates, grid = level, noise, list[_Date](), level.grid
        scheme, fitted = level.method.scheme, level.components
        #: Φ + Σ h f, by path and component.
        self.payoff = torch.zeros_like(fitted)
        for k, h in enumerate(grid.widths):
            step = level.fields.step(
                Place(k, 0.0), x, level.at_date_k(k + 1), noise[None, k] / h**0.5
            )
            target, y_next, z = map(step.by_state, (scheme.target(step), step.y_next[0], step.z))
            self.dates.append(_Date(x, torch.cat([y_next[..., None], z], 2), target - fitted))
            self.payoff = self.payoff + target - step.by_state(step.y_mean)
            x, fitted = step.parts[0].x_next[0], y_next
        self.ends, self.payoff = x, self.payoff + fitted

    def _driver(self, k: int, arguments: Tensor) -> Tensor:
        y, z, x = arguments[..., 0], arguments[..., 1:], self.dates[k].x
        return self.level.system.driver(self.level.grid.clock(k), x, y, z, None, x[0, :0])

    def errors(self) -> list[Tensor]:
        """Samples of δ_k, (paths, m), at the N + 1 dates."""
        found = [torch.zeros_like(self.payoff)]
        for k, h in reversed(list(enumerate(self.level.grid.widths))):
            weights = torch.cat([torch.full_like(self.noise[k, :, :1], h), self.noise[k]], 1)
            along = linearise(lambda v, k=k: self._driver(k, v), self.dates[k].arguments)[1]  # type: ignore[misc]
            change = along(found[-1][..., None] * weights[:, None])
            found.append(self.dates[k].residual + found[-1] + change)
        return found[::-1]

    def remainder(self, stream: Stream) -> Tensor:
        """By component, about the most that the first order leaves out.

        It is what f does beyond its tangent over the fit's errors. One path's sum stands for δy,
        and its slope for δz, and the noise of a single path makes both too large.
        """
        level, first = self.level, self.dates[0].x
        way, bump = stream.normal(*self.noise.shape[1:]), _BUMP * level.grid.widths[0] ** 0.5
        beside = Walk(
            level, first + push(level.equation.diffusion(0.0, first), bump * way), self.noise
        )
        own, other, total = self.errors(), beside.errors(), torch.zeros_like(level.components)
        apart = [
            (b.x - a.x).norm(dim=1, keepdim=True)
            for a, b in zip(self.dates, beside.dates, strict=True)
        ]
        way = way / way.norm(dim=1, keepdim=True)
        for k, h in enumerate(level.grid.widths[:-1]):
            slope = finite(
                (other[k + 1] - own[k + 1]) * (apart[0] / apart[k + 1]).clamp(min=1) / bump
            )
            error = torch.cat([own[k + 1][..., None], slope[..., None] * way[:, None]], 2)
            here, ahead, behind = (
                self._driver(k, self.dates[k].arguments + s * error) for s in (0, 1, -1)
            )
            total += h * ((ahead + behind) / 2 - here).abs().mean(0)
        return total
