"""The events of one step, as seen from the states at which it starts."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import torch
from torch import Tensor

from bsde_torch.contracts.barrier import Barrier
from bsde_torch.contracts.bridge import Bridge
from bsde_torch.contracts.moves import Wall
from bsde_torch.contracts.passage import Action, Passage
from bsde_torch.equation.events import REACH, QuietStep, Span


class StepEvents(QuietStep):
    """`always` act throughout the `span`, and `at_end` act in their order when it ends."""

    def __init__(
        self,
        span: Span,
        x: Tensor,
        diffusion: Callable[[float, Tensor], Tensor],
        always: Sequence[Action] = (),
        at_end: Sequence[Action] = (),
    ) -> None:
        self._span, self._x, self._diffusion = span, x, diffusion
        self._always, self._at_end = always, at_end

    @cached_property
    def _edges(self) -> list[tuple[Action, Bridge]]:
        """The walls, and the barriers that are watched throughout."""
        return [
            (action, Bridge(action.event.distance, self._diffusion, self._span, self._x))
            for action in self._always
            if isinstance(action.event, Barrier | Wall)
        ]

    def bridges(self) -> list[tuple[Action, Bridge]]:
        """Those barriers alone."""
        if not any(isinstance(action.event, Barrier) for action in self._always):
            return []
        return [pair for pair in self._edges if isinstance(pair[0].event, Barrier)]

    @property
    def acts_inside(self) -> bool:
        """Whether anything happens to a path that keeps away from the edges."""
        return any(one.event.times or not isinstance(one.event, Wall) for one in self._at_end)

    def to(self, x_next: Tensor) -> Passage:
        """For steps that end at x_next, of shape (..., paths, d)."""
        choices = [action for action in self._always if action.event.party]
        return Passage(x_next, self._at_end, self.bridges, choices)

    def rows(self, chosen: Tensor) -> "StepEvents":
        twin = copy.copy(self)
        twin._x = self._x[chosen]
        twin._edges = [(action, bridge.rows(chosen)) for action, bridge in self._edges]
        return twin

    @property
    def depth(self) -> Tensor:
        """How far the states lie inside the edges, in standard deviations of the step."""
        depths = [bridge.depth for _, bridge in self._edges]
        return torch.stack(depths).amin(0) if depths else torch.full_like(self._x[:, 0], torch.inf)

    def depth_after(self, x_next: Tensor) -> Tensor:
        """The same for the ends of the steps. There must be an edge."""
        depths = [
            edge.after(x_next) / edge.spread.where(edge.spread > 0, torch.inf).detach()
            + torch.where(edge.spread > 0, 0.0, 2 * REACH)
            for _, edge in self._edges
        ]
        return torch.stack(depths).amin(0)

    def away_from_edge(self, usual: Tensor) -> Tensor:
        """The direction of ΔW that leads away from the nearest wall or barrier in reach.

        Where there is none, it is `usual`.
        """
        edges, (start, end, clock) = [bridge for _, bridge in self._edges], self._span
        for _, event, t in self._at_end:
            if isinstance(event, Barrier) and event.times:
                span = Span(t, t + end - start, clock)
                with suppress(RuntimeError):  # listed times need no autograd
                    edges.append(Bridge(event.distance, self._diffusion, span, self._x.detach()))
        nearest = torch.full_like(usual[:, 0], REACH)
        for edge in edges:
            own = edge.depth.abs()
            usual = edge.slope.detach().where((own < nearest)[:, None], usual)
            nearest = own.minimum(nearest)
        return usual
