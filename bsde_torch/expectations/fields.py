"""The continuation value at one date, as a function of x: Φ or a fit."""

from dataclasses import dataclass

from torch import Tensor

from bsde_torch.core.calculus import attached
from bsde_torch.equation.base import Equation
from bsde_torch.regressors.base import Regressor, State


class Field:
    @property
    def continuous(self) -> bool:
        """If not, its gradient misses some of its change."""
        return True

    @property
    def stand_in(self) -> "Field":
        """A fit that is close to this field, if there is one."""
        return self

    def guess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and gradient for X to depend on. Under formulas, both are differentiable."""
        return self.stand_in.value_and_gradient(x)

    def value(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def values_with_slope(self, x: Tensor) -> Tensor:
        """`values`, where a graph that gives their gradient in x, and no more, will do."""
        return self.values(x)

    def values(self, x: Tensor) -> Tensor:
        """For states of any shape (..., d)."""
        return self.value(x.flatten(0, -2)).reshape(x.shape[:-1])


@dataclass(frozen=True)
class Terminal(Field):
    equation: Equation
    fitted: Field | None = None

    @property
    def continuous(self) -> bool:
        return not self.equation.traits.terminal_is_discontinuous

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

    def values_with_slope(self, x: Tensor) -> Tensor:
        if not x.requires_grad:
            return self.values(x)
        # A ridge function's gradient is a formula, which costs far less than a backward pass.
        y, gradient = self.value_and_gradient(x.detach().flatten(0, -2))
        return attached(y.view(x.shape[:-1]), gradient.view(x.shape), x)
