"""Optimal stopping: by the holder, Y = max(payoff, y), or by the other party, Y = min(price, y)."""

from functools import partial
from typing import Any

from torch import Tensor

from bsde_torch.contracts.base import NEVER, Event, Outcome, StateFunction, ValueFunction
from bsde_torch.core.calculus import require_gradient


class Choice(Event):
    """One party may end the equation, and Y is then its one function."""

    #: What waiting is known to be worth at least, to that party.
    floor = NEVER

    def _worth(self, t: float, x: Tensor) -> Tensor:
        """What stopping is worth to that party."""
        return (self.party * getattr(self, self.roles[0])(t, x)).clamp(min=NEVER)

    def outcome(self, t: float, x: Tensor, y: Tensor) -> Outcome:
        worth = self._worth(t, x)
        # Far from the money, a fit a hair below the floor would otherwise stop for nothing.
        gain = (worth - self.party * y).where(worth > self.floor, NEVER).detach()
        stops = gain > 0
        return Outcome((~stops).to(y), (self.party * worth).where(stops, 0.0), self.party * gain)

    def bounded(self, value: Tensor) -> Tensor:
        return self.party * (self.party * value).clamp(min=NEVER)

    def feature(self, t: float, x: Tensor) -> Tensor:
        return self._worth(t, x).clamp(min=self.floor)

    def check(self, labels: dict[str, str], x: Tensor, horizon: float) -> None:
        t = self.times[-1] if self.times else 0.87 * horizon
        require_gradient(labels[self.roles[0]], "x", partial(self.feature, t), x)


class Exercise(Choice):
    """The holder may stop and take `payoff(t, x)`, so Y is at least that.

    Args:
        payoff: From t (0-d) and x (paths, d) to shape (paths,). It may be −∞.
        times: When the holder may stop; None for any time before T.
    """

    noun, roles, party = "early exercise", ("payoff",), 1

    def __init__(self, payoff: ValueFunction, times: Any = None) -> None:
        self.payoff: StateFunction = payoff
        super().__init__(times)


class Cancel(Choice):
    """The other party may stop by paying `price(t, x)`, so Y is at most that.

    Args:
        price: From t (0-d) and x (paths, d) to shape (paths,). It may be +∞.
        times: When the other party may stop; None for any time before T.
    """

    noun, roles, party = "cancellation", ("price",), -1

    def __init__(self, price: ValueFunction, times: Any = None) -> None:
        self.price: StateFunction = price
        super().__init__(times)
