"""The floating-point operations of a stage, scaled up from a few iterations that are undone."""

import torch

from bsde_torch.core.flops import Counter
from bsde_torch.training.stage import Moment, Stage, Stepper


class Work:
    def __init__(self, stage: Stage, stepper: Stepper) -> None:
        self._stage, self._stepper = stage, stepper
        self._each: list[int] = []
        self._counted = list(stepper.evaluations)

    def is_due(self, iteration: int) -> bool:
        """At iterations 0, 1, 3, 7 and so on. Those of a backward scheme's date are all alike."""
        return not self._each or (self._stage.date is None and not iteration & (iteration + 1))

    def sample(self, moment: Moment) -> None:
        self._each = []
        with self._stage.undone():
            for which, objective in enumerate(self._stage.objectives):
                with Counter() as counter:
                    loss = self._stepper.loss(which, moment)
                    torch.autograd.grad(loss, objective.weights, allow_unused=True)
                self._each.append(counter.flops)

    def since_last_asked(self) -> int:
        before, self._counted = self._counted, list(self._stepper.evaluations)
        return sum(
            each * (now - then)
            for each, now, then in zip(self._each, self._counted, before, strict=True)
        )
