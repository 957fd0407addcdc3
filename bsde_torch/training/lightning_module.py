"""A `PathScheme` on one model, for a user's own `lightning.Trainer`."""

import math
from dataclasses import replace
from typing import Any

import lightning
import torch
from torch import Tensor

from bsde_torch.backward.base import Level
from bsde_torch.backward.functions import TrainingRecord
from bsde_torch.checks.probe import prepare
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.team import SOLO
from bsde_torch.problem.base import FBSDE
from bsde_torch.solver.solution import Solution
from bsde_torch.solver.solve import plan_level
from bsde_torch.training.path_scheme import PathScheme
from bsde_torch.training.paths import Batches

# The paths never run out. An epoch is how often Lightning's callbacks save and stop.
_BATCHES_AN_EPOCH = 100


class PathModule(lightning.LightningModule):
    """It draws its own batches, and its rate falls over the steps that the trainer is to take.

    It logs `loss` at every step, and `y0` and `held_out` at the end of every epoch of 100 steps.
    """

    @own_numerics()
    def __init__(self, scheme: PathScheme, model: FBSDE, steps: int | None, **keys: Any) -> None:
        super().__init__()
        self._fit = scheme.fit_of(plan_level(model, steps, scheme=scheme, **keys))
        self.network = self._fit.network

    def train_dataloader(self) -> range:
        return range(_BATCHES_AN_EPOCH)

    def configure_optimizers(self) -> Any:
        budget, steps = self._fit.budget, self.trainer.estimated_stepping_batches
        budget = budget._replace(iterations=int(steps)) if math.isfinite(steps) else budget
        weights = [weight for weight in self.network.parameters() if weight.requires_grad]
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
    def on_fit_start(self) -> None:
        self._follow_the_weights()
        fit, rank, ranks = self._fit, self.global_rank, self.trainer.world_size
        size = max(2, -(-fit.budget.batch // ranks))
        fit.batches = Batches(fit.source, lambda *keys: fit.level.shared_stream(rank, *keys), size)

    def _follow_the_weights(self) -> None:
        """Lightning moves the network between devices and precisions, and not the equation."""
        like, level = next(self.network.parameters()), self._fit.level
        equation = level.method.equation
        if (like.device, like.dtype) != (equation.x0.device, equation.x0.dtype):
            equation = prepare(equation.original, like.device, like.dtype)
            method = replace(level.method, equation=equation, team=SOLO)
            self._fit.move(Level(method, level.steps, level.seed))

    @own_numerics()
    def training_step(self, batch: Any, index: int) -> Tensor:
        iteration, level = self.current_epoch * _BATCHES_AN_EPOCH + index, self._fit.level
        with OwnDraws("training", level.seed, level.steps, self.global_rank, 0, iteration):
            loss = self._fit.loss(iteration)
        self.log("loss", loss.detach() * self._fit.unit, prog_bar=True, batch_size=1)
        return loss

    @own_numerics()
    def on_train_epoch_end(self) -> None:
        held_out, y0 = self._fit.measure()
        self.log_dict({"held_out": held_out, "y0": y0.detach()}, prog_bar=True, sync_dist=True)

    @own_numerics()
    def solution(self) -> Solution:
        """The solution that the network now gives. Further training leaves it as it is."""
        self._follow_the_weights()
        level, parameters = self._fit.level, self.network.parameters()
        count = sum(weight.numel() for weight in parameters if weight.requires_grad)
        result = replace(self._fit.result(), training=TrainingRecord(self.global_step, None, count))
        return Solution(level.method, level.steps, result)
