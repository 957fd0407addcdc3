"""The function of x that a scheme holds at one date."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from bsde_torch.core.calculus import finite, value_and_gradient
from bsde_torch.problem.equation import Equation
from bsde_torch.regressors.base import Regressor, State


class Field(Protocol):
    """Y at one date, as a function of x."""

    def value(self, x: Tensor) -> Tensor: ...

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class Terminal:
    equation: Equation

    def value(self, x: Tensor) -> Tensor:
        return self.equation.terminal(x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = value_and_gradient(self.equation.terminal, x)
        return value, finite(gradient)


@dataclass(frozen=True)
class Fitted:
    regressor: Regressor
    state: State

    def value(self, x: Tensor) -> Tensor:
        return self.regressor.predict_first(self.state, x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        outputs, gradient = self.regressor.predict_with_gradient(self.state, x)
        return outputs[:, 0], gradient


@dataclass(frozen=True)
class DateFit:
    """A fit, the box that its states lay in, and how well it went."""

    state: State
    low: Tensor
    high: Tensor
    #: Mean square miss of Y on the training points, and root mean square miss on held-out ones.
    loss: float
    residual: float
    #: Quadrature nodes an axis behind the targets; 0 if they were sampled.
    nodes: int = 0
