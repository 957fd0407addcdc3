"""What a regressor is."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from bsde_torch.core.calculus import RowFunction, autograd_on, grad_of_sum, leaf
from bsde_torch.core.errors import InputError, unwritten
from bsde_torch.core.random import Stream
from bsde_torch.core.team import SOLO, Team

if TYPE_CHECKING:
    from bsde_torch.regressors.dense import Layers

State = dict[str, Tensor]


class Effort(NamedTuple):
    """The miss to aim at, relative to the gradient, and a factor on a fit's units or training."""

    goal: float
    size: float = 1.0
    #: A limit on `Data.sharpest`, where the wiggles of a fit would feed on themselves.
    sharpest: float = math.inf


@dataclass(frozen=True)
class Data:
    """What a regressor is given to fit.

    Attributes:
        x: The points.
        y: The targets at them.
        held_x: Further points, not to be fitted, by which to choose among fits.
        held_y: The targets at those.
        noisy: Whether y is a sample of the function, as opposed to its value.
    """

    x: Float[Tensor, "rows d"]
    y: Float[Tensor, "rows outputs"]
    held_x: Float[Tensor, "held d"]
    held_y: Float[Tensor, "held outputs"]
    stream: Stream
    noisy: bool
    #: Columns with mean zero given x, which explain part of the noise in y[:, 0].
    controls: Tensor | None = None
    team: Team = SOLO
    #: The share of its usual training that a network is to get.
    effort: float = 1.0
    #: The width of the sharpest feature that the points resolve, if they were crowded for one.
    finest: float | None = None
    #: To call while training, with the iterations since last time, the loss and the function.
    watch: Callable[[int, Tensor, RowFunction], None] = lambda count, loss, function: None
    #: For a regressor that fits gradients: those of y[:, 0], the relative miss to aim at, the
    #: activations at x of units to start from, and a function to call often, which may raise.
    gradient: Tensor | None = None
    goal: float = 0.0
    starts: Sequence[Tensor] = ()
    tick: Callable[[], None] = lambda: None
    #: One over the narrowest width, in standard deviations of x, of anything but noise in them.
    sharpest: float = math.inf

    def gathered(self) -> "Data":
        x, y, held_x, held_y = map(self.team.gather, (self.x, self.y, self.held_x, self.held_y))
        return replace(self, x=x, y=y, held_x=held_x, held_y=held_y, controls=None, team=SOLO)


class Regressor(nn.Module):
    """Write `fit` and `predict`. A fit is a dictionary of tensors, so that it can be saved."""

    #: True if `fit` combines the ranks' data itself. Otherwise it is given all of it.
    sharded: bool = False
    #: True if it passes through its targets, which must then be free of noise.
    interpolates: bool = False
    #: True if a scheme that trains its own networks can take it.
    trainable: bool = False

    def fit(self, data: Data, previous: State | None) -> State:
        """Fit the data. `previous` is the fit of a similar function, to start from."""
        raise unwritten(self, "fit", "data, previous")

    def predict(self, state: State, x: Float[Tensor, "rows d"]) -> Float[Tensor, "rows outputs"]:
        """The fitted function at x, of shape (rows, outputs)."""
        raise unwritten(self, "predict", "state, x")

    def for_problem(self, dim: int, guide: RowFunction | None) -> "Regressor":
        """The regressor to use in this dimension. `guide` resembles the functions to be fitted."""
        return self

    def for_terms(self, dim: int, guide: RowFunction | None, *terms: RowFunction) -> "Regressor":
        """The same under events. The `terms` are their payoffs and distances."""
        return self.for_problem(dim, guide)

    def check(self, dim: int, like: Tensor) -> None:
        """Raise InputError now for what would otherwise fail in the first fit."""

    def layers(self) -> "Layers | None":
        """Its network, for a scheme that trains by itself; None leaves the scheme its own."""
        return None

    def design(self, states: Tensor) -> Tensor:
        """The points at which targets are wanted, given a sample of the states."""
        return states

    def refined_design(self, points: Tensor, crowded: Tensor) -> Tensor:
        """A design with more points where the `crowded` ones lie."""
        return points if self.interpolates else torch.cat([points, crowded])

    def predict_first(self, state: State, x: Float[Tensor, "rows d"]) -> Float[Tensor, " rows"]:
        """The first output alone, for a regressor that can save the work of the others."""
        return self.predict(state, x)[:, 0]

    @autograd_on()
    def predict_with_gradient(self, state: State, x: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and the gradient of the first of them."""
        x = leaf(x)
        outputs = self.predict(state, x)
        if not outputs.requires_grad:
            raise InputError(
                f"{type(self).__name__}.predict must be differentiable in x here; write it with "
                "torch operations, or use targets=quadrature or plain."
            )
        return outputs.detach(), grad_of_sum(outputs[:, 0], x)


@runtime_checkable
class FitsCoefficients(Protocol):
    """A regressor that takes `Data.controls`, and can fit functions that multiply given columns."""

    def with_coefficients(
        self, state: State, x: Tensor, problems: Sequence[tuple[Tensor, Tensor]], team: Team
    ) -> State: ...


def fit_on_team(regressor: Regressor, data: Data, previous: State | None) -> State:
    # An interpolant's design is the same on every rank, so there is nothing to gather.
    if data.team.size == 1 or regressor.sharded or regressor.interpolates:
        return regressor.fit(data, previous)
    return regressor.fit(data.gathered(), previous)


def spread(values: Tensor) -> Tensor:
    """The standard deviation of each column, or a harmless scale where a column is constant."""
    size, deviation = values.abs().mean(0), values.std(0)
    varies = deviation > 100 * torch.finfo(values.dtype).eps * size
    return deviation.where(varies, size.where(size > 0, 1.0))


def continued_linearly(function: RowFunction, x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`function` inside the box, and a straight continuation of it outside."""
    inside = x.clamp(low, high)
    values = function(inside)
    rows = (inside != x).any(1).nonzero()[:, 0]
    if len(rows) == 0:
        return values
    edge, beyond = inside[rows], (x - inside)[rows]
    # The slope is taken over a hundredth of the box, and is zero across a box of no width.
    width = high - low
    beyond = beyond * (width > 0)
    reach = (100 * beyond.abs() / width.where(width > 0, 1.0)).amax(1, keepdim=True)
    reach = reach.detach().clamp(min=1e-9)
    return values.index_add(0, rows, (values[rows] - function(edge - beyond / reach)) * reach)
