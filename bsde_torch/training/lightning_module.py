"""A `PathScheme` on one model, for a user's own `lightning.Trainer`."""

import bisect
import itertools
import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import lightning
import torch
from torch import Tensor

from bsde_torch.backward.functions import TrainingRecord
from bsde_torch.checks.fingerprint import changed_part
from bsde_torch.checks.probe import prepare
from bsde_torch.core.devices import has_double, own_numerics
from bsde_torch.core.errors import InputError, Mismatch
from bsde_torch.core.team import SOLO, Team
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import State
from bsde_torch.solver.solution import Solution
from bsde_torch.solver.solve import plan_level
from bsde_torch.training.loop import own_draws
from bsde_torch.training.pace import split
from bsde_torch.training.path_scheme import PathScheme
from bsde_torch.training.stage import Moment, Stage, Stepper

# The paths never run out. An epoch is how often Lightning's callbacks save and stop.
_BATCHES_AN_EPOCH = 100
_KEY = "bsde_torch"  # of our entry in Lightning's checkpoints


class _Ranks(Team):
    def __init__(self, trainer: lightning.Trainer) -> None:
        self._strategy = trainer.strategy
        self.rank, self.size = trainer.global_rank, trainer.world_size

    def sum(self, value: Tensor) -> Any:
        return self._strategy.reduce(value.clone(), reduce_op="sum")

    def gather(self, value: Tensor) -> Tensor:
        return self._strategy.all_gather(value.contiguous()).flatten(0, 1)

    def broadcast(self, value: Any) -> Any:
        return self._strategy.broadcast(value)


class PathModule(lightning.LightningModule):
    """It draws its own batches, and its rate falls over the steps that the trainer is to take.

    It logs `loss` at every step, and `y0` and `held_out` at the end of every epoch of 100 steps.
    Several phases share those steps, and are stepped by their own optimisers.
    """

    @own_numerics()
    def __init__(
        self, scheme: PathScheme, model: FBSDE, steps: int | None = None, **keys: Any
    ) -> None:
        super().__init__()
        level = plan_level(model, steps, scheme=scheme, **keys)
        if level.method.is_general:
            kind = level.method.equation.kind
            raise Mismatch(f"lightning_module cannot train on an equation with {kind}; use solve.")
        self._fit = fit = scheme.fit_of(level)
        self.network = fit.network
        self.automatic_optimization = not (fit.is_phased or fit.phases[0].against)
        self._forget_the_stages()
        if not fit.is_phased:
            stage = fit.stages()[0]
            with stage.undone():
                stage.check(None)

    def _forget_the_stages(self) -> None:
        self._stages: list[Stage] = []
        #: The phase under way, its optimisers and what its `begin` gave; and those of a checkpoint.
        self._current: tuple[int, Stepper, State | None] | None = None
        self._stored: tuple[int, list[Any], State | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_stages": [], "_current": None}

    def to(self, *args: Any, **options: Any) -> Self:
        device = torch._C._nn._parse_to(*args, **options)[0]
        if device is not None and not has_double(device):
            self.float()
        return super().to(*args, **options)

    def train_dataloader(self) -> range:
        return range(_BATCHES_AN_EPOCH)

    @property
    def _iterations(self) -> int:
        steps = self.trainer.estimated_stepping_batches
        return int(steps) if 0 < steps < math.inf else self._fit.budget.iterations

    @property
    def lr(self) -> float:
        """The first learning rate, under the name that Lightning's `lr_find` sets."""
        return self._fit.budget.rate

    @lr.setter
    def lr(self, rate: float) -> None:
        self._fit.budget = self._fit.budget._replace(rate=rate)

    def configure_optimizers(self) -> Any:
        if not self.automatic_optimization:
            # Lightning counts the steps of an optimiser that it knows. This one moves nothing.
            return torch.optim.SGD([torch.zeros(1, requires_grad=True)])
        weights, _, budget = self._fit.stages()[0].objectives[0]
        budget = budget._replace(iterations=self._iterations)
        if budget.optimiser:
            optimiser = budget.optimiser.make(weights, lr=budget.rate)
        else:
            optimiser = torch.optim.Adam(weights, budget.rate, (0.9, budget.beta2))
        if budget.optimiser and budget.optimiser.schedule:
            schedule = budget.optimiser.schedule(optimiser)
        else:
            # A trainer with no end goes on at the last rate, which is still above zero.
            rates, last = budget.rates, max(budget.iterations - 1, 0)
            schedule = torch.optim.lr_scheduler.LambdaLR(
                optimiser, lambda step: rates(min(step, last)) / budget.rate
            )
        each_step = {"scheduler": schedule, "interval": "step", "monitor": "loss"}
        return {"optimizer": optimiser, "lr_scheduler": each_step}

    @own_numerics()
    def on_train_start(self) -> None:
        self._follow_the_weights(_Ranks(self.trainer) if self.trainer.world_size > 1 else SOLO)
        self._stages, self._current = self._fit.stages(), None

    def on_train_end(self) -> None:
        self._follow_the_weights(SOLO)

    def _follow_the_weights(self, team: Team) -> None:
        """Lightning moves the network between devices and precisions, and not the equation."""
        like, level = next(self.network.parameters()), self._fit.level
        equation = level.method.equation
        if (like.device, like.dtype) != (equation.x0.device, equation.x0.dtype):
            equation = prepare(equation.original, like.device, like.dtype)
        if equation is not level.method.equation or team is not level.method.team:
            method = replace(level.method, equation=equation, team=team)
            self._fit.move(replace(level, method=method))

    @own_numerics()
    def training_step(self, batch: Any, index: int) -> Tensor:
        iteration = self.current_epoch * _BATCHES_AN_EPOCH + index
        if self.automatic_optimization:
            stage, progress = self._stages[0], min(iteration / self._iterations, 1.0)
            with self._draws(0, 0 if stage.fixed else iteration):
                loss = stage.objectives[0].loss(Moment(iteration, progress))
        else:
            loss = self._step_of_a_phase(self.global_step)
            counter: Any = self.optimizers()
            counter.step()
        self.log("loss", loss.detach() * self._fit.unit, prog_bar=True, batch_size=1)
        return loss

    def _draws(self, phase: int, iteration: int, which: int = 0) -> Any:
        return own_draws(self._fit.level, self.global_rank, phase, iteration, which)

    def _step_of_a_phase(self, iteration: int) -> Tensor:
        counts = split(self._iterations, [phase.share for phase in self._fit.phases])
        starts = [0, *itertools.accumulate(counts[:-1])]
        index = bisect.bisect_right(starts, iteration) - 1
        if self._current is None or self._current[0] != index:
            self._current = self._entered(index)
        (_, stepper, prepared), own, count = self._current, iteration - starts[index], counts[index]
        return stepper.step(Moment(own, min(own, count - 1) / count, prepared), count)

    def _entered(self, index: int) -> tuple[int, Stepper, State | None]:
        stage, prepared = self._stages[index], None
        stepper = Stepper(stage, self._fit.team, partial(self._draws, index))
        if self._stored and self._stored[0] == index:
            stepper.load_state_dict(self._stored[1])
            prepared = self._stored[2] and {
                k: v.to(self.device) for k, v in self._stored[2].items()
            }
        if prepared is None and stage.begin:
            prepared = stage.begin()
        with stage.undone():
            stage.check(prepared)
        self._stored = None
        return index, stepper, prepared

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own: dict[str, Any] = {"fingerprint": [self._fit.source.equation.traits.fingerprint]}
        if self._current:
            index, stepper, prepared = self._current
            own["phase"] = index, stepper.state_dict(), prepared
        checkpoint[_KEY] = own

    @own_numerics()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own, equation = checkpoint.get(_KEY, {}), self._fit.source.equation
        if own and (part := changed_part(own["fingerprint"], equation)):
            raise InputError(
                f"This checkpoint is of another equation than this {equation.name}: its {part} "
                "differs. To begin from its weights all the same, use warm_start."
            )
        self._stored = own.get("phase")

    @own_numerics()
    def on_train_epoch_end(self) -> None:
        held_out, y0 = self._fit.measure()
        self.log_dict({"held_out": held_out, "y0": y0.detach()}, prog_bar=True, sync_dist=True)

    @own_numerics()
    def solution(self) -> Solution:
        """The solution that the network now gives. Further training leaves it as it is."""
        self._follow_the_weights(self._fit.team)
        level, parameters = self._fit.level, self.network.parameters()
        count = sum(weight.numel() for weight in parameters if weight.requires_grad)
        result = replace(self._fit.result(), training=TrainingRecord(self.global_step, None, count))
        return Solution(replace(level.method, team=SOLO), level.steps, result)
