"""An equation's events: which act at a time or within a step, and in what order."""

import bisect
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from bsde_torch.contracts.barrier import Barrier
from bsde_torch.contracts.base import Event
from bsde_torch.contracts.choices import Exercise
from bsde_torch.contracts.passage import Action, Passage
from bsde_torch.contracts.step_events import StepEvents
from bsde_torch.equation.events import NoEvents, Settlement, Span
from bsde_torch.problem.base import BESIDE, FBSDE, SAME_TIME, are_apart, conform


class _Function:
    """An event's function for a time that is a float, and states of shape (..., d)."""

    def __init__(self, method: Any, time: Callable[[float], Tensor], gives_states: bool) -> None:
        self._method, self._time, self._gives_states = method, time, gives_states

    def __call__(self, t: float, x: Tensor) -> Tensor:
        rows, axes = x.flatten(0, -2), None if self._gives_states else -1
        value = conform(self._method(self._time(t), rows), x, rows.shape[:axes])
        return value.reshape(x.shape[:axes])


class Schedule(NoEvents):
    """The events of a placed model.

    With `nonnegative`, the holder does not exercise for a payoff of zero or less.
    """

    def __init__(
        self,
        model: FBSDE,
        time: Callable[[float], Tensor],
        diffusion: Callable[[float, Tensor], Tensor],
        nonnegative: bool,
    ) -> None:
        self._model, self._diffusion, self._horizon = model, diffusion, float(model.horizon)
        self._events, self._labels = list[Event](), list[dict[str, str]]()
        self.watched, self.listed = list[str](), list[str]()
        for declared in model._declared_events():
            event = copy.copy(declared.event)
            event.times = declared.times
            for role, name in declared.methods.items():
                setattr(event, role, _Function(getattr(model, name), time, role == "move"))
            if nonnegative and isinstance(event, Exercise):
                event.floor = 0.0
            self._events.append(event)
            self.watched += declared.methods.values() if declared.times is None else ()
            self.listed += declared.methods.values() if declared.times else ()
            owner = type(model).__name__
            self._labels.append({r: f"{owner}.{name}" for r, name in declared.methods.items()})
        #: All listed times, in order.
        self.times = tuple(sorted({t for event in self for t in event.times or ()}))
        #: Whether some event acts at all times.
        self.continuous = any(event.times is None for event in self)
        #: Whether some barrier is watched at all times.
        self.absorbing = any(isinstance(event, Barrier) and event.times is None for event in self)
        #: Whether someone chooses when to stop, so that a fitted rule may fall short of the best.
        self.optional = any(event.party for event in self)

    def __iter__(self) -> Iterator[Event]:
        return iter(self._events)

    def __len__(self) -> int:
        return len(self._events)

    def _own_time(self, times: tuple[float, ...], t: float) -> float | None:
        """The one of these times that t is to rounding, if any."""
        slack = 2 * SAME_TIME * self._horizon
        first = bisect.bisect_left(times, t - slack)
        return times[first] if first < len(times) and times[first] <= t + slack else None

    def lists(self, t: float) -> bool:
        """Whether some event lists this time."""
        return self._own_time(self.times, t) is not None

    def _always(self, t: float) -> list[Action]:
        return [
            Action(place, event, t)
            for place, event in enumerate(self)
            if event.times is None and (t < self._horizon or not event.party)
        ]

    def actions(self, t: float) -> list[Action]:
        """In the order of their own times, and then in the model's.

        Those that act at all times also act an instant later.
        """
        always = self._always(t)
        if not self.lists(t):
            return always
        listed = [
            Action(place, event, when)
            for place, event in enumerate(self)
            if (when := self._own_time(event.times or (), t)) is not None
        ]
        later = self._always(t + BESIDE * self._horizon) if t < self._horizon else []
        times = sorted(action.t for action in listed)

        def order(action: Action) -> tuple[float, int]:
            first = (s for s in times if not are_apart(s, action.t, self._horizon))
            return times[0] if action.event.times is None else next(first), action.place

        return sorted([*always, *listed], key=order) + later

    def at(self, t: float, x: Tensor) -> Passage:
        """The events of time t, for states of shape (..., d)."""
        return Passage(x, self.actions(t))

    def abrupt(self, t: float, x: Tensor) -> Passage:
        """The same, without barriers that are always watched unless others act at t alone."""
        watched = [one.event for one in self._always(t) if isinstance(one.event, Barrier)]
        return Passage(
            x, [one for one in self.actions(t) if one.event not in watched or self.lists(t)]
        )

    def behind_walls(self, t: float, x: Tensor) -> Tensor:
        """The states after the moves that are made at all times."""
        return Passage(x, self._always(t)).x

    def landing(self, span: Span, x: Tensor, before: Tensor) -> tuple[Tensor, Settlement]:
        """Through the walls and barriers that a jump from `before` to x meets, as a step starts.

        The states come back from which to diffuse: `before` where the equation has ended.
        """
        edges = [one for one in self._always(self._inner(span).start) if not one.event.party]
        passage = Passage(x, edges)
        settled = passage.settle(torch.zeros_like(x[..., 0]))
        return passage.x.where(settled.keep[..., None] > 0, before), settled

    def after_jump(self, t: float, continuation: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Y at states that a jump has reached just after t."""
        passage = Passage(x, self._always(t))
        return passage.settle(continuation(passage.x)).value

    def over(self, span: Span, x: Tensor) -> StepEvents:
        """The events of a step from the states x (paths, d), and of its end."""
        if not self.acts_over(span):
            return StepEvents(span, x, self._diffusion)
        listed, inner = self.lists(span.end), self._inner(span)
        # An instant before a listed time, the holder can still get out of what it brings.
        at_end = self._always(inner.end if listed else span.end)
        at_end = [action for action in at_end if not isinstance(action.event, Barrier)]
        at_end += self.actions(span.end) if listed else []
        always = self._always((span.start + span.end) / 2)
        return StepEvents(inner, x, self._diffusion, always, at_end)

    def acts_over(self, span: Span) -> bool:
        return self.continuous or self.lists(span.end)

    def _inner(self, span: Span) -> Span:
        """Just inside the step, since a domain may change abruptly at its ends."""
        gap = min(BESIDE * self._horizon, (span.end - span.start) / 4)
        return Span(span.start + gap, span.end - gap, span.clock)

    def outside(self, span: Span, x: Tensor) -> Tensor:
        """Whether the states lie beyond a watched barrier as the step starts."""
        return self.landing(span, x, x)[1].keep == 0

    def depth(self, span: Span, x: Tensor) -> Tensor:
        """How far the states lie inside the watched barriers, in standard deviations of a step."""
        depths = [bridge.depth for _, bridge in self.over(span, x).bridges()]
        return torch.stack(depths).amin(0) if depths else torch.full_like(x[:, 0], torch.inf)

    def features(self, x: Tensor) -> list[Callable[[Tensor], Tensor]]:
        """Functions of the state that shape Y where the events act. `x` is any states."""
        found = [
            _Feature(event, event.times[-1] if event.times else 0.87 * self._horizon)
            for event in self
        ]
        return [feature for feature in found if feature(x) is not None]


class _Feature:
    def __init__(self, event: Event, t: float) -> None:
        self._event, self._t = event, t

    def __call__(self, x: Tensor) -> Any:
        return self._event.feature(self._t, x)
