"""One fit of a `PathScheme`, whether our loop trains it or Lightning does."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor

from bsde_torch.backward.base import Level
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.core.calculus import rms
from bsde_torch.core.draws import OwnDraws
from bsde_torch.regressors.network import budget_for
from bsde_torch.training.checks import check_methods
from bsde_torch.training.loop import Stage, Training
from bsde_torch.training.networks import PathMethod, made_network, stored_network
from bsde_torch.training.paths import Batches, PathBatch, PathSource
from bsde_torch.training.value import Value

_HELD_PATHS = 128  # a held-out miss to about 6%, for a few iterations' work


class PathFit:
    def __init__(self, scheme: PathMethod, level: Level) -> None:
        self.scheme, self.level, self.team = scheme, level, level.method.team
        self.budget = budget_for(level.method.regressor, scheme.budget())
        self.source = PathSource(level.method, level.steps)
        size = max(2, self.team.share(self.budget.batch))
        self.batches = Batches(self.source, level.stream, size)
        self.network = made_network(scheme, self.source, level.seed)
        with self.evaluating():
            check_methods(scheme, self.network, self.source, size)
        own_architecture = scheme.overrides("network") and scheme.overrides("evaluate")
        exact = isinstance(self.network, Value) and self.network.exact_terminal
        self.penalised, self.unit = not (own_architecture or exact), self.unit_of_loss()

    def unit_of_loss(self) -> float:
        """The loss is divided by this, so that no optimiser depends on the units of Y."""
        return float(self.network.y_scale) ** 2 if isinstance(self.network, Value) else 1.0

    def move(self, level: Level) -> None:
        """Go on with the same network, which has been moved to this level's device and dtype."""
        self.level, self.source = level, PathSource(level.method, level.steps)
        for part in self.network.modules():
            if isinstance(part, Value):
                part.equation = level.method.equation
        for name in ("held_out", "_boxes"):
            vars(self).pop(name, None)

    def loss(self, iteration: int) -> Tensor:
        paths = self.batches(iteration)
        loss = self.scheme.loss(self.network, paths)
        if self.penalised:
            loss = loss + self.scheme.terminal_penalty(self.network, paths)
        return loss / self.unit

    def train(self) -> Result:
        training = Training(self.level, self.scheme.seconds)

        def look(count: int, value: Tensor) -> None:
            training.monitor(count, value * self.unit, self.measure, self.result)

        state = dict(self.network.named_parameters()) | dict(self.network.named_buffers())
        stage = Stage(state, self.loss, self.budget, look)
        if finished := training.begin(stage, [self.budget.iterations]):
            return finished
        training.run(0, stage)
        if self.team.size > 1:  # each rank has running statistics of its own
            stage.load(self.team.broadcast({k: v.cpu() for k, v in stage.copied().items()}))
        return training.finish(self.result)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        self.network.eval()
        try:
            with OwnDraws("evaluate"):
                yield
        finally:
            self.network.train()

    @cached_property
    def held_out(self) -> PathBatch:
        return self.source.sample("held out", _HELD_PATHS, spread_out=False)

    def _on_held_out(self) -> list[Tensor]:
        with self.evaluating():
            return [value.detach() for value in self.scheme.evaluate(self.network, self.held_out)]

    def measure(self) -> tuple[float, Tensor]:
        """By how much Y_0 and the steps of Y miss Φ on held-out paths, and Y_0."""
        paths, (y, z) = self.held_out, self._on_held_out()
        return rms(y[0] + paths.increments(y[:-1], z).sum(0) - paths.terminal), y[0].mean()

    def result(self) -> Result:
        """The network is the fit of date N. The other dates hold their states' box and a miss."""
        level, paths, (y, z) = self.level, self.held_out, self._on_held_out()
        DivergenceGuard(level)(0, y[0], z[0])
        following = torch.cat([y[1:-1], paths.terminal[None]])
        misses = (following - y[:-1] - paths.increments(y[:-1], z)).square().mean(1).tolist()
        fits = {
            k: DateFit({}, low, high, miss, miss**0.5)
            for k, (low, high, miss) in enumerate(zip(*self._boxes, [*misses, 0.0], strict=True))
        }
        fits[level.steps].state.update(stored_network(self.scheme, self.network, level.seed))
        if level.method.start is None:
            del fits[0]
        # Shifted, so that the mean of equal numbers is that number.
        y0, z0 = (v[0, 0] + (v[0] - v[0, 0]).mean(0) for v in (y, z))
        return Result(float(y0), z0, fits)

    @cached_property
    def _boxes(self) -> tuple[Tensor, Tensor]:
        low, high = self.source.sample("pilot", self.level.method.paths).x.aminmax(dim=1)
        return low, high
