"""What an event is: at its times it moves X, or maps the continuation value y to paid + keep·y."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bsde_torch.core.errors import InputError
from bsde_torch.problem.base import AnyEvent

Time = Float[Tensor, ""]
States = Float[Tensor, "paths d"]
#: The functions that a user gives. A number stands for the same value on every path.
ValueFunction = Callable[[Time, States], Float[Tensor, " paths"] | float]
MoveFunction = Callable[[Time, States], States]
#: One of those as an event holds it. In the solvers' copies it takes a float for the time.
StateFunction = Callable[[Any, Tensor], Any]

#: What stands for a payoff of −∞, which is never taken.
NEVER = -1e30


class Outcome(NamedTuple):
    """The chance that the equation continues, and the mean of what is paid."""

    keep: Tensor
    paid: Tensor
    #: For a choice: what stopping pays beyond the continuation value.
    gain: Tensor | None = None

    def of(self, y: Tensor) -> Tensor:
        """The value before the event, if the continuation value is y."""
        return self.paid + self.keep * y.where(self.keep != 0, 0.0)


class Event(AnyEvent):
    """The base of all events. The solvers work on copies whose functions take floats for t."""

    #: How a message names an equation that has one.
    noun: ClassVar[str]
    #: The attributes that hold the user's functions.
    roles: ClassVar[tuple[str, ...]]
    #: For a choice, 1 if whoever makes it wants Y high, and −1 if low. Otherwise 0.
    party: ClassVar[int] = 0
    needs_times: ClassVar[bool] = False

    def __init__(self, times: Any) -> None:
        name = f"events.{type(self).__name__}"
        for role in self.roles:
            if not callable(function := getattr(self, role)):
                raise InputError(f"{name} needs a function of (t, x) for {role}, got {function!r}.")
        if times is None and self.needs_times:
            raise InputError(f"{name} needs a list of times, as in times=[0.5, 1.0].")
        #: None for all of [0, T].
        self.times = times

    def moved(self, t: float, x: Tensor) -> Tensor:
        """The states after the event."""
        return x

    def outcome(self, t: float, x: Tensor, y: Tensor) -> Outcome:
        """At the states x before the event, if the continuation value is y."""
        return Outcome(torch.ones_like(y), torch.zeros_like(y))

    def feature(self, t: float, x: Tensor) -> Tensor | None:
        """The function of the state that shapes Y near where the event acts, if there is one."""
        return None

    def bounded(self, value: Tensor) -> Tensor:
        """A result of its function, with any infinity that it may hold made finite."""
        return value

    def check(self, labels: dict[str, str], x: Tensor, horizon: float) -> None:
        """Raise InputError for functions that cannot be worked with, as seen on the states x.

        `labels` says how a message names each of the functions.
        """
