"""What the core asks of a model's events, beyond when they act."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.contracts.bridge import CONTINUED
from bsde_torch.contracts.checks import first_fingerprint, pays_nothing_negative
from bsde_torch.contracts.payoff_net import PayoffNet
from bsde_torch.contracts.record import EventRecord
from bsde_torch.contracts.schedule import Schedule
from bsde_torch.contracts.thin import is_thin
from bsde_torch.core.calculus import RowFunction, attached, finite, rms, value_and_gradient
from bsde_torch.core.errors import InputError
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.forward.chain import Chain
from bsde_torch.policy import Defaults
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor
from bsde_torch.regressors.mlp import MLP

_FAR_BELOW = 10.0  # an obstacle may be −∞


class Events(Schedule):
    record_type = EventRecord

    def __init__(self, model: FBSDE, *others: Any) -> None:
        if model._coupled:
            raise InputError(
                f"{type(model).__name__} has both {model._kind} and "
                f"{model._declared_events()[0].event.noun}, which cannot be solved together; a "
                "CoupledFBSDE takes no events."
            )
        super().__init__(model, *others)

    def adjusted(self, defaults: Defaults, equation: Equation) -> Defaults:
        """Y has kinks, so fits aim at fewer digits and E_k is taken on a lattice."""
        return defaults._replace(
            double_dim=1,
            targets="cloud",
            between_dates="cloud",
            fronts=False,
            pieces=len(equation.breaks) + 1,
        )

    def regressor(
        self, given: Regressor, equation: Equation, guide: RowFunction | None
    ) -> Regressor:
        terms = self.features(equation.x0[None]) if equation.dim > 1 else []
        if not terms:
            return given.for_problem(equation.dim, guide)
        if isinstance(given, MLP) and type(given).for_terms is Regressor.for_terms:
            return PayoffNet(given.width, terms if guide is None else [guide, *terms])
        return given.for_terms(equation.dim, guide, *terms)

    def confined(self, chain: Chain, k: int, x: Tensor, before: Tensor) -> Tensor:
        """The states to fit date k on, with those that no path can use left where they were."""
        if not self.absorbing or k == chain.grid.steps:
            return x
        # A fit in one dimension trusts its outermost states little, so they lie beyond the domain.
        span, margin = chain.span(k), CONTINUED * (chain.equation.dim == 1)
        rows = self.outside(span, x).nonzero()[:, 0]
        if not len(rows):
            return x
        depth, earlier = self.depth(span, torch.cat([x[rows], before[rows]])).chunk(2)
        held = rows[(depth <= -margin) & (earlier > depth)]
        return x.index_copy(0, held, before[held])

    def value_and_gradient(self, t: float, x: Tensor, continuation: Guess) -> tuple[Tensor, Tensor]:
        """Y and ∇Y before the events of time t, from a function that gives them after."""
        if not self.actions(t):
            return continuation(x)

        def before_events(x: Tensor) -> Tensor:
            passage = self.at(t, x)
            return passage.settle(attached(*continuation(passage.x.detach()), passage.x)).value

        value, gradient = value_and_gradient(before_events, x)
        return finite(value), finite(gradient)

    def settled(
        self, equation: Equation, t: float, x: Tensor, continuation: Guess
    ) -> tuple[Tensor, Tensor]:
        """The same for Y and Z."""
        passage = self.at(t, x)
        y, z = continuation(passage.x)
        if not self.actions(t):
            return y, z

        def paid(x: Tensor) -> Tensor:
            """What is paid, less any rebate: beyond a barrier there is nothing to hedge."""
            total = torch.zeros_like(y)
            for action, _, outcome in self.at(t, x).settle(y.detach()).links[::-1]:
                total = outcome.of(total)
                if not action.event.party:
                    total = total.where(outcome.keep > 0, 0.0)
            return total

        settlement, slope = passage.settle(y), finite(value_and_gradient(paid, x)[1])
        z = z.where(settlement.keep[:, None] > 0, 0.0)
        return settlement.value, z + pad(
            equation.z_from_gradient(t, x, slope), (0, z.shape[1] - equation.noise_dim)
        )

    def stops(self, t: float, x: Tensor, continuation: Guess) -> Tensor:
        """Whether the holder ends the equation at t."""
        passage = self.at(t, x)
        running = torch.ones_like(x[:, 0], dtype=torch.bool)
        taken = ~running
        for action, _, outcome in passage.settle(continuation(passage.x)[0]).links:
            taken = taken | (running & (outcome.keep == 0) & (action.event.party > 0))
            running = running & (outcome.keep != 0)
        return taken

    def calls(self, t: Tensor, x: Tensor) -> Iterator[tuple[str, Tensor, torch.Size]]:
        """Each function of the events, a time at which it is read, and the shape of its result."""
        for _, times, methods in self._model._declared_events():
            for role, name in methods.items():
                when = t.new_tensor(times[-1]) if times else t
                yield name, when, x.shape if role == "move" else x.shape[:1]

    def check_start(self, x: Tensor) -> None:
        if not torch.equal(self.behind_walls(0.0, x), x):
            raise InputError(
                f"{type(self._model).__name__}.x0 lies outside its Wall; start where distance > 0."
            )

    def check(self, states: Sequence[Tensor]) -> None:
        """On some of the trial paths' states, and on others further out."""
        ends = states[-1]
        far = torch.cat([states[1], ends, ends.mean(0).lerp(ends, 2.0)])
        for event, labels in zip(self, self._labels, strict=True):
            event.check(labels, far, self._horizon)

    def thin_feature(self, ends: Tensor) -> str:
        for event, labels in zip(self, self._labels, strict=True):
            if event.times is None and is_thin(event, ends, self._horizon):
                return (
                    f"{labels[event.roles[0]]} has a feature that is far thinner than the spread "
                    "of X, and the time steps pass over it"
                )
        return ""

    def pays_nothing_negative(self, equation: Equation, states: Sequence[Tensor]) -> bool:
        return pays_nothing_negative(equation, states)

    def scaled(self, name: str, value: Tensor, size: float, x: Tensor) -> Tensor:
        """A function's values in units of the `size` of Y, or of the distances at the states x."""
        if name.endswith("distance"):
            size = max((rms(feature(x)) for feature in self.features(x)), default=0.0) or 1.0
        return (value / size).nan_to_num(0.0, _FAR_BELOW).clamp(min=-_FAR_BELOW)

    def first_fingerprint(self, equation: Equation, x: Tensor) -> list[Tensor]:
        return first_fingerprint(equation, x)
