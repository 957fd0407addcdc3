"""A part of a method's training, with a loss and an optimiser of its own."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn

from bsde_torch.core.adam import Budget, Optimiser
from bsde_torch.core.errors import InputError, real_number, whole_number
from bsde_torch.core.limits import MAX_STEPS
from bsde_torch.regressors.network import named_optimizer


class Phase:
    """One of the minimisations that `PathScheme.phases` lists, with its own falling rate.

    A setting that is left out is the scheme's, or for an `against`, that of the phase it follows.

    Args:
        loss: Called as `loss(network, paths)`, for a 0-d tensor to minimise.
        share: Its weight in the budget of seconds or iterations.
        parameters: Those of the network that it trains, or a module of it. By default it trains
            all but those that a phase given as `against` names.
        optimizer: Called as `optimizer(parameters, lr=rate)`.
        rate: The first learning rate.
        batch: Paths in each iteration.
        steps: A coarser N for its paths.
        fixed: Whether it sees one batch throughout, as L-BFGS needs.
        begin: Called once as `begin(network, paths)`, on the clock and with autograd on. It
            returns None or a dictionary of tensors, which the loss finds in `paths.prepared`.
        against: A phase that takes one step after each of this one's: an adversary or a critic.
    """

    share: float
    begin: Callable[..., dict[str, Tensor] | None] | None

    def __init__(
        self,
        loss: Callable[..., Tensor],
        *,
        share: float = 1.0,
        parameters: Iterable[Tensor] | nn.Module | None = None,
        optimizer: Callable[..., Any] | None = None,
        rate: float | None = None,
        batch: int | None = None,
        steps: int | None = None,
        fixed: bool = False,
        begin: Callable[..., dict[str, Tensor] | None] | None = None,
        against: "Phase | None" = None,
    ) -> None:
        for name, given in (("loss", loss), ("begin", loss if begin is None else begin)):
            if not callable(given):
                raise InputError(
                    f"Phase: {name} must be a function of (network, paths), such as self.{name} "
                    f"without brackets, got {given!r}."
                )
        if not isinstance(fixed, bool):
            raise InputError(f"Phase: fixed must be True or False, got {fixed!r}.")
        if against is not None and not isinstance(against, Phase):
            raise InputError(f"Phase: against must be another Phase, got {against!r}.")
        if against is not None and (against.share != 1 or against.begin):
            raise InputError(
                "A Phase given as `against` runs within the other, so it has no `share` or "
                "`begin`; give them to the other."
            )
        self.loss, self.fixed, self.begin, self.against = loss, fixed, begin, against
        self.share = real_number("Phase: share", share, above=0)
        self.optimizer = named_optimizer("Phase: optimizer", optimizer)
        self.rate = None if rate is None else real_number("Phase: rate", rate, above=0)
        self.batch = None if batch is None else whole_number("Phase: batch", batch, 2)
        self.steps = None if steps is None else whole_number("Phase: steps", steps, 1, MAX_STEPS)
        self.parameters = None if parameters is None else _listed(parameters)

    def _in_turn(self) -> list["Phase"]:
        return [self, *(self.against._in_turn() if self.against else [])]

    def _budget(self, usual: Budget) -> Budget:
        schedule = usual.optimiser and usual.optimiser.schedule
        return usual._replace(
            batch=self.batch or usual.batch,
            rate=self.rate or usual.rate,
            optimiser=Optimiser(self.optimizer, schedule) if self.optimizer else usual.optimiser,
        )


def _listed(given: Any) -> list[Tensor]:
    given = given.parameters() if isinstance(given, nn.Module) else given
    listed = [given] if isinstance(given, Tensor) or not isinstance(given, Iterable) else [*given]
    if not listed or not all(isinstance(one, Tensor) for one in listed):
        raise InputError(
            "Phase: parameters must be some tensors, such as network.body.parameters(), got "
            f"{type(listed[0]).__name__ if listed else 'none'}. A generator can be used only once."
        )
    return listed


def checked_phases(name: str, given: Any) -> list[Phase]:
    phases = list(given) if isinstance(given, Iterable) else []
    if not phases or not all(isinstance(phase, Phase) for phase in phases):
        raise InputError(f"{name}.phases must return a list of schemes.Phase, got {given!r}.")
    return phases


def weights_of(phase: Phase, phases: list[Phase], network: nn.Module) -> list[Tensor]:
    """What `phase` trains, which is one of the `phases` or runs against one."""
    own: list[Tensor] = list(network.parameters())
    if phase.parameters is None:
        others = (other for one in phases for other in one._in_turn()[1:] if other is not phase)
        taken = {id(weight) for other in others for weight in other.parameters or ()}
        weights = [weight for weight in own if id(weight) not in taken]
    elif {id(weight) for weight in phase.parameters} <= set(map(id, own)):
        weights = phase.parameters
    else:
        raise InputError(
            "Phase: parameters must belong to the network, or they would not be saved; set their "
            "module on it in `network`."
        )
    return [weight for weight in weights if weight.requires_grad]
