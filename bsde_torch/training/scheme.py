"""The settings that every trained scheme has."""

import copy
from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from bsde_torch.backward.base import Method, Scheme
from bsde_torch.core.adam import Budget, Optimiser
from bsde_torch.core.errors import InputError, Mismatch, real_number, whole_number
from bsde_torch.equation.gradients import require_driver_gradient
from bsde_torch.expectations import Step
from bsde_torch.regressors.network import named_optimizer
from bsde_torch.schemes.implicit import implicit_target
from bsde_torch.training.own_state import LastFit
from bsde_torch.training.settings import Usual, warn_of_replaced_settings

#: Of each weight: its gradient, two moments, and those that trials and checkpoints keep.
WEIGHT_COPIES = 8


class TrainedScheme(Scheme):
    """A scheme that trains networks of its own by gradient descent, on single paths.

    Args:
        iterations: Steps of the optimiser.
        batch: Paths in each.
        rate: The first learning rate.
        seconds: The time to train for, in the place of `iterations`.
        optimizer: Called as `optimizer(parameters, lr=rate)`; by default Adam.
    """

    auto_targets = "plain"
    #: Whether it also fits the regressor itself.
    _regresses = False

    def __init__(
        self,
        iterations: int,
        batch: int,
        rate: float,
        seconds: float | None = None,
        optimizer: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        self.iterations = whole_number("scheme.iterations", iterations)
        self.batch = batch if isinstance(batch, Usual) else whole_number("scheme.batch", batch)
        self.rate = real_number("scheme.rate", rate, above=0)
        self.seconds = None if seconds is None else real_number("scheme.seconds", seconds, above=0)
        self.optimizer = named_optimizer("scheme.optimizer", optimizer)
        self._last_fit = LastFit()

    def with_seconds(self, seconds: float) -> Self:
        """A copy that trains for about this long, in the place of its number of iterations."""
        self._last_fit.rewind()
        twin = copy.copy(self)
        twin.seconds = real_number("seconds", seconds, above=0)
        return twin

    def budget(self) -> Budget:
        """The scheme's own settings, which those of a `Network` may replace."""
        optimiser = Optimiser(self.optimizer) if self.optimizer else None
        return Budget(self.iterations, self.batch, self.rate, optimiser=optimiser)

    def target(self, step: Step) -> Tensor:
        return implicit_target(step)

    def check(self, method: Method) -> None:
        name = type(self).__name__
        if not hasattr(self, "seconds"):
            raise InputError(f"{name}.__init__ must call super().__init__().")
        if not method.regressor.trainable:
            raise Mismatch(
                f"{name} trains its networks by gradient descent, and "
                f"{type(method.regressor).__name__} is no network; use regressor=mlp or network."
            )
        if method.targets != "plain":
            raise Mismatch(f"{name} is defined on single paths; use targets=auto or plain.")
        require_driver_gradient(method.equation)
        warn_of_replaced_settings(method, self._regresses)
