"""The function of x that a scheme holds at one date."""

from dataclasses import dataclass

from torch import Tensor

from bsde_torch.problem.equation import Equation
from bsde_torch.regressors.base import Regressor, State
from bsde_torch.regressors.ridge import gaussian_mean


class Field:
    """Y at one date, as a function of x."""

    @property
    def jumps(self) -> bool:
        """Whether its gradient misses some of its change."""
        return False

    @property
    def stand_in(self) -> "Field":
        """A field close to this one that has a `gaussian_mean`."""
        return self

    def guess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and gradient for X to depend on. Under formulas, both are differentiable."""
        return self.stand_in.value_and_gradient(x)

    def value(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def gaussian_mean(self, mean: Tensor, sigma: Tensor, h: float) -> tuple[Tensor, Tensor]:
        """The means of Y and ∇Y at mean + σ ΔW, where a formula gives them."""
        raise NotImplementedError


@dataclass(frozen=True)
class Terminal(Field):
    equation: Equation
    fitted: Field | None = None

    @property
    def jumps(self) -> bool:
        return self.equation.traits.terminal_jumps

    @property
    def stand_in(self) -> Field:
        return self.fitted or self

    def value(self, x: Tensor) -> Tensor:
        return self.equation.terminal(x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.equation.terminal_guess(x)


@dataclass(frozen=True)
class Fitted(Field):
    regressor: Regressor
    state: State

    def value(self, x: Tensor) -> Tensor:
        return self.regressor.predict_first(self.state, x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        outputs, gradient = self.regressor.predict_with_gradient(self.state, x)
        return outputs[:, 0], gradient

    def gaussian_mean(self, mean: Tensor, sigma: Tensor, h: float) -> tuple[Tensor, Tensor]:
        return gaussian_mean(self.state, mean, sigma, h)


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
