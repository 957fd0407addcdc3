"""The scheme linearised around the true u, where that is known.

The correction may start from any functions. Starting from u leaves only the scheme's own error to
be sampled, so it takes few paths, and no fit enters it.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from bsde_torch.backward.base import Method
from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.correction.pathwise import Pathwise, slope_in_noise, with_gradient
from bsde_torch.expectations import Step
from bsde_torch.expectations.fields import Field, Terminal

# The share of a step that the control takes. It is also the control's relative bias.
_SHORT = {torch.float64: 1e-4, torch.float32: 1e-2}


@dataclass(frozen=True)
class _TrueField(Field):
    closed: ClosedForm
    t: float

    def value(self, x: Tensor) -> Tensor:
        return self.closed.u(self.t, x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.closed.guess(self.t)(x)


class AroundTruth(Pathwise):
    def __init__(self, method: Method, steps: int, closed: ClosedForm) -> None:
        self._at = partial(_TrueField, closed)
        super().__init__(replace(method, equation=closed.equation), steps, self._field)

    def _field(self, k: int) -> Field:
        return self._at(self.grid.dates[k]) if k < self.steps else Terminal(self.equation)

    def control(self, k: int, step: Step) -> Tensor:
        """The residual of a far shorter step under the same draws, scaled up.

        Its noise is the Hessian's term, as in the whole step, and its mean is zero by the PDE.
        """
        x, share = step.x, _SHORT[step.x.dtype]
        move = self.chain.forward(self.equation, step.t, x, share * step.h)
        noise = step.successors.noise * (share * step.h) ** 0.5
        u, gradient = with_gradient(self.field(k), x)
        z = slope_in_noise(move, 0 * noise[0], gradient, x.requires_grad)
        later = self._at(self.grid.time(k, share)).values(move(noise)).mean(0)
        return (later - u) / share + step.h * step.driver(u, z[:, : self.equation.noise_dim])
