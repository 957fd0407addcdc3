"""The seam for events, with its plain default: an equation to which nothing happens.

`contracts/` has a subclass of each of these classes, and says what their methods do under events.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction
from bsde_torch.problem.base import FBSDE

#: From states to two tensors: Y with its Z or its gradient.
Pair = Callable[[Tensor], tuple[Tensor, Tensor]]
#: Standard deviations of a step, beyond which an edge of the domain is out of its reach.
REACH = 4.0


class Span(NamedTuple):
    """A step's two ends, and the time at which it reads σ."""

    start: float
    end: float
    clock: float


class Settlement(NamedTuple):
    #: Y before the events.
    value: Tensor
    #: What each event did, in the order in which they happen.
    links: list[Any]

    def of(self, y: Tensor) -> Tensor:
        """The value under the same decisions, if the continuation value is y after all."""
        for link in reversed(self.links):
            y = link.outcome.of(y)
        return y

    @property
    def keep(self) -> Tensor:
        """The chance that the equation continues."""
        chances = (link.outcome.keep for link in self.links)
        return math.prod(chances, start=torch.ones_like(self.value))


class Arrival:
    """States at a date. The continuation value is wanted at `x`."""

    earlier: Sequence[Any] = ()

    def __init__(self, x: Tensor) -> None:
        self.x = x

    @property
    def seen(self) -> Tensor:
        return self.x

    def settle(self, y: Tensor) -> Settlement:
        return Settlement(y, [])


class QuietStep:
    """A step from the states x, on which no event acts."""

    def __init__(self, x: Tensor) -> None:
        self._x = x

    def to(self, x_next: Tensor) -> Arrival:
        return Arrival(x_next)

    def rows(self, chosen: Tensor) -> "QuietStep":
        return QuietStep(self._x[chosen])

    def bridges(self) -> list[tuple[Any, Any]]:
        return []

    @property
    def acts_inside(self) -> bool:
        return False

    @property
    def depth(self) -> Tensor:
        return self.depth_after(self._x)

    def depth_after(self, x_next: Tensor) -> Tensor:
        return torch.full_like(x_next[..., 0], torch.inf)

    def away_from_edge(self, usual: Tensor) -> Tensor:
        return usual


class NoEvents:
    """It is false. Arguments of the type `Any` are objects of the later layers."""

    times: tuple[float, ...] = ()
    #: The model's methods that are read at all times, and those read at listed times alone.
    watched: Sequence[str] = ()
    listed: Sequence[str] = ()
    continuous = absorbing = optional = False
    #: A subclass of `Record`, to take its place.
    record_type: Any = None

    def __iter__(self) -> Iterator[Any]:
        return iter(())

    def __len__(self) -> int:
        return 0

    def lists(self, t: float) -> bool:
        return False

    def actions(self, t: float) -> list[Any]:
        return []

    def at(self, t: float, x: Tensor) -> Arrival:
        return Arrival(x)

    def abrupt(self, t: float, x: Tensor) -> Arrival:
        return Arrival(x)

    def over(self, span: Span, x: Tensor) -> QuietStep:
        return QuietStep(x)

    def acts_over(self, span: Span) -> bool:
        return False

    def behind_walls(self, t: float, x: Tensor) -> Tensor:
        return x

    def landing(self, span: Span, x: Tensor, before: Tensor) -> tuple[Tensor, Settlement]:
        return x, Settlement(torch.zeros_like(x[..., 0]), [])

    def after_jump(self, t: float, continuation: RowFunction, x: Tensor) -> Tensor:
        return continuation(x)

    def depth(self, span: Span, x: Tensor) -> Tensor:
        return QuietStep(x).depth

    def features(self, x: Tensor) -> list[RowFunction]:
        return []

    # For a fit and its solution.

    def adjusted(self, defaults: Any, equation: Any) -> Any:
        return defaults

    def regressor(self, given: Any, equation: Any, guide: RowFunction | None) -> Any:
        return given.for_problem(equation.dim, guide)

    def confined(self, chain: Any, k: int, x: Tensor, before: Tensor) -> Tensor:
        return x

    def value_and_gradient(self, t: float, x: Tensor, continuation: Pair) -> tuple[Tensor, Tensor]:
        return continuation(x)

    def settled(
        self, equation: Any, t: float, x: Tensor, continuation: Pair
    ) -> tuple[Tensor, Tensor]:
        return continuation(x)

    def stops(self, t: float, x: Tensor, continuation: Pair) -> Tensor:
        return torch.zeros_like(x[:, 0], dtype=torch.bool)

    # For the checks of a model.

    def calls(self, t: Tensor, x: Tensor) -> Iterator[tuple[str, Tensor, torch.Size]]:
        return iter(())

    def check_start(self, x: Tensor) -> None:
        pass

    def check(self, states: Sequence[Tensor]) -> None:
        pass

    def thin_feature(self, ends: Tensor) -> str:
        """In words, any that the steps would miss. `ends` are some states at T."""
        return ""

    def pays_nothing_negative(self, equation: Any, states: Sequence[Tensor]) -> bool:
        return False

    def scaled(self, name: str, value: Tensor, size: float, x: Tensor) -> Tensor:
        return value

    def first_fingerprint(self, equation: Any, x: Tensor) -> list[Tensor]:
        return []


def events_of(
    model: FBSDE,
    time: Callable[[float], Tensor] | None = None,
    diffusion: Callable[[float, Tensor], Tensor] = lambda t, x: x,
    nonnegative: bool = False,
) -> NoEvents:
    """The defaults serve a model that is still being checked, on which no step is taken."""
    if not (declared := model._declared_events()):
        return NoEvents()
    return declared[0].event.schedule(model, time or model.x0.new_tensor, diffusion, nonnegative)
