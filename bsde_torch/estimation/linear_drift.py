"""The linear part of the drift, b(x) ≈ b(x0) + A (x − x0), which a step can follow exactly."""

from functools import partial

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, finite, rms
from bsde_torch.core.devices import moved_like, widest
from bsde_torch.equation.base import Equation
from bsde_torch.problem.sigma import covariance_diagonal

_MOST_KEPT = 1024  # widths of steps, since each time between two dates has its own
_CURVED = 0.3  # of the drift's change; if A leaves more, it may do harm far from x0


class LinearDrift:
    """A comes from secants that reach `spread` (d,) from x0, or halfway to zero if that is less.

    Stored solutions are evaluated with it, so the way to it must never change.
    """

    def __init__(self, drift: RowFunction, x0: Tensor, spread: Tensor) -> None:
        self._drift, self._x0, self._factors = drift, x0, dict[float, Tensor]()
        reach = spread.where(spread > 0, x0.abs().where(x0 != 0, 1.0) / 10)
        reach = reach.where((x0.abs() < reach / 100) | (x0.abs() > 2 * reach), x0.abs() / 2)
        ahead, behind = drift(x0 + torch.cat([reach.diag(), -reach.diag()])).detach().chunk(2)
        self.slope = finite((ahead - behind) / (2 * reach[:, None])).T.detach()

    def factor(self, h: float) -> Tensor:
        """φ(hA) = (e^(hA) − 1)/(hA), of shape (d, d)."""
        if (found := self._factors.get(h)) is None:
            slope, dim = widest(self.slope.cpu()), len(self.slope)
            block = slope.new_zeros(2 * dim, 2 * dim)
            block[:dim, :dim], block[:dim, dim:] = h * slope, torch.eye(dim, device="cpu")
            found = moved_like(block.matrix_exp()[:dim, dim:], self.slope)
            if len(self._factors) < _MOST_KEPT:
                self._factors[h] = found
        return found

    def describes(self, x: Tensor) -> bool:
        """Whether b changes over the states x, and nearly as A says."""
        change, unit = self._drift(x) - self._drift(self._x0[None]), x.std(0)
        left = change - (x - self._x0) @ self.slope.T
        return rms(finite(left / unit)) < _CURVED * rms(finite(change / unit))


def linear_drift_of(equation: Equation) -> LinearDrift:
    if LinearDrift not in equation.memo:
        t, x0 = 0.37 * equation.horizon, equation.start.detach()
        variances = covariance_diagonal(equation.diffusion(t, x0[None]).detach())[0]
        spread = (variances * equation.horizon).sqrt() / 2
        equation.memo[LinearDrift] = LinearDrift(partial(equation.drift, t), x0, spread)
    return equation.memo[LinearDrift]
