"""Some states on their way through the events of one step, or of one time.

Moves compose forward, and the maps y ↦ paid + keep·y compose backward. With no events, the
states and the continuation value come through unchanged.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.contracts.barrier import Barrier
from bsde_torch.contracts.base import Event, Outcome
from bsde_torch.contracts.bridge import Bridge
from bsde_torch.equation.events import Arrival, Settlement


class Action(NamedTuple):
    """An event, its place in the model's list, and the time at which it acts."""

    place: int
    event: Event
    t: float


class Link(NamedTuple):
    """What an action did to the states x."""

    action: Action
    x: Tensor
    outcome: Outcome


class Passage(Arrival):
    """`bridges` gives the barriers on the way to the states x, which then meet the `actions`.

    `always` are the choices that can be made at any time, and so just before a barrier is hit.
    """

    def __init__(
        self,
        x: Tensor,
        actions: Sequence[Action] = (),
        bridges: Callable[[], Sequence[tuple[Action, Bridge]]] = tuple,
        always: Sequence[Action] = (),
    ) -> None:
        #: What happened to the states before the step, as on landing from a jump.
        self.earlier: Sequence[Link] = ()
        self._arrival, self._find_bridges, self._always = x, bridges, always
        self._stations = list[tuple[Action, Tensor]]()
        for action in actions:
            self._stations.append((action, x))
            x = action.event.moved(action.t, x)
        #: The states after all events, at which the continuation value is wanted.
        self.x = x

    @cached_property
    def _bridges(self) -> Sequence[tuple[Action, Bridge]]:
        return self._find_bridges()

    @property
    def seen(self) -> Tensor:
        """X at the date: behind any wall, and before the events that list this date."""
        return next((x for action, x in self._stations if action.event.times is not None), self.x)

    def settle(self, y: Tensor) -> Settlement:
        """For the continuation value y at `self.x`."""
        links = []
        for action, x in reversed(self._stations):
            links.append(Link(action, x, action.event.outcome(action.t, x, y)))
            y = links[-1].outcome.of(y)
        for link in reversed([*self.earlier, *self._exits]):
            links.append(link)
            y = link.outcome.of(y)
        return Settlement(y, links[::-1])

    @cached_property
    def _exits(self) -> list[Link]:
        return [link for pair in self._bridges for link in self._exit(*pair)]

    def _exit(self, action: Action, bridge: Bridge) -> list[Link]:
        barrier, keep = action.event, bridge.survival(self._arrival)
        assert isinstance(barrier, Barrier)
        if not (barrier.pays or self._always):
            return [Link(action, self._arrival, Outcome(keep, torch.zeros_like(keep)))]
        x = bridge.crossing(self._arrival)
        last_moment = [choice._replace(t=action.t) for choice in self._always]
        paid, chosen = Passage(x, last_moment).settle(barrier.value(action.t, x))
        # The exit is put down to the first choice that is made there, and else to the barrier.
        links, open_ = list[Link](), keep != 1
        for one, _, outcome in (*chosen, Link(action, x, Outcome(0 * keep, paid))):
            taken = open_ & (outcome.keep == 0)
            own = Outcome(keep.where(taken, 1.0), (1 - keep) * paid.where(taken, 0.0))
            links, open_ = [*links, Link(one, x, own)], open_ & ~taken
        return links

    def last_state(self, link: Link) -> Tensor:
        """Where a path is that the link has ended."""
        own = (bridge for action, bridge in self._bridges if action is link.action)
        return next((bridge.crossing(self._arrival) for bridge in own), link.x)
