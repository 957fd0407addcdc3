"""One minimisation: a whole fit, one phase of it, or one date of a backward scheme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.adam import Budget, Descent
from bsde_torch.core.errors import InputError
from bsde_torch.core.team import Team
from bsde_torch.regressors.base import State
from bsde_torch.training.own_state import undone


class Moment(NamedTuple):
    """All that a loss may depend on, but the state."""

    iteration: int
    #: The share of the stage that is done.
    progress: float = 0.0
    #: What the stage's `begin` gave.
    prepared: State | None = None


class Objective(NamedTuple):
    """What one optimiser does."""

    weights: list[Tensor]
    loss: Callable[[Moment], Tensor]
    budget: Budget


@dataclass(frozen=True)
class Stage:
    #: Gives the tensors that the training changes in place.
    state: Callable[[], State]
    #: The stage's own, and then those that take one step after each of its steps.
    objectives: Sequence[Objective]
    #: Called now and then, with the iterations since the last call and the loss.
    look: Callable[[int, Tensor], None]
    #: The date that it fits, if it does not fit them all.
    date: int | None = None
    begin: Callable[[], State | None] | None = None
    #: Refuses a slip in the losses by name, given what `begin` gave.
    check: Callable[[State | None], None] = lambda prepared: None
    #: Whether every iteration has the random numbers of the first.
    fixed: bool = False
    #: The user's objects, in whose attributes a loss may keep more.
    owners: tuple[object, ...] = ()

    def copied(self) -> State:
        return {name: tensor.detach().clone() for name, tensor in self.state().items()}

    @torch.no_grad()
    def load(self, state: State) -> None:
        for name, tensor in self.state().items():
            tensor.copy_(state[name].to(tensor.dtype))

    def undone(self) -> Any:
        """A context for a trial."""
        return undone(self.state(), *self.owners)


def trained_numbers(stages: Sequence[Stage]) -> int:
    weights = {id(w): w for stage in stages for own in stage.objectives for w in own.weights}
    return sum(weight.numel() for weight in weights.values())


class Stepper:
    """The optimisers of a stage. `draws` gives the context of a loss at an iteration."""

    def __init__(self, stage: Stage, team: Team, draws: Callable[[int, int], Any]) -> None:
        self._stage, self._draws = stage, draws
        #: How often each loss has been evaluated: L-BFGS does so many times in a step.
        self.evaluations = [0] * len(stage.objectives)
        try:
            self._descents = [Descent(one.weights, one.budget, team) for one in stage.objectives]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The optimizer cannot be made as optimizer(parameters, lr=rate): {error}"
            ) from error

    def loss(self, which: int, moment: Moment) -> Tensor:
        with self._draws(0 if self._stage.fixed else moment.iteration, which):
            return self._stage.objectives[which].loss(moment)

    def step(self, moment: Moment, count: int) -> Tensor:
        """One step of each optimiser, of `count` in all. Gives the stage's own loss before it."""
        # The iteration itself while the count is as first planned, so that it repeats exactly.
        iteration, progress = moment[:2]
        place = iteration if progress == iteration / count else progress * count
        values = []
        for which, (descent, objective) in enumerate(
            zip(self._descents, self._stage.objectives, strict=True)
        ):
            rate = objective.budget._replace(iterations=count).rates(place)
            values.append(descent.step(partial(self._counted, which, moment), rate))
        return values[0]

    def _counted(self, which: int, moment: Moment) -> Tensor:
        self.evaluations[which] += 1
        return self.loss(which, moment)

    def state_dict(self) -> list[Any]:
        return [part for descent in self._descents for part in descent.state_dict()]

    def load_state_dict(self, states: list[Any]) -> None:
        left = iter(states)
        for descent in self._descents:
            descent.load_state_dict([next(left) for _ in descent.state_dict()])
