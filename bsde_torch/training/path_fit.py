"""One fit of a `PathScheme`, whether our loop trains it or Lightning does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from bsde_torch.backward.base import Level
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.backward.monitor import Stopwatch
from bsde_torch.core.calculus import rms
from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import warn_unused
from bsde_torch.regressors.base import State
from bsde_torch.regressors.network import budget_for
from bsde_torch.training import checks
from bsde_torch.training.loop import Training, stored_checkpoint
from bsde_torch.training.networks import PathMethod, made_network, start_from, stored_network
from bsde_torch.training.own_state import undone
from bsde_torch.training.paths import PILOT_PATHS, Batches, PathBatch, PathSource
from bsde_torch.training.phase import Phase, checked_phases, weights_of
from bsde_torch.training.settings import Usual, warn_of_unused_shape
from bsde_torch.training.stage import Moment, Objective, Stage
from bsde_torch.training.value import Value

_HELD_PATHS = 128  # a held-out miss to about 6%, for a few iterations' work


class PathFit:
    source_type: type[PathSource] = PathSource
    batches_type: type[Batches] = Batches

    def __init__(self, scheme: PathMethod, level: Level) -> None:
        self.scheme, self.level, self.team = scheme, level, level.method.team
        self.budget = budget_for(level.method.regressor, scheme.budget())
        self.source = self.source_type(level.method, level.steps)
        self._stored = stored = stored_checkpoint(level)
        self.source.of_format_1 = stored is not None and stored.device is None
        if isinstance(usual := self.budget.batch, Usual):
            # A default follows the device, but a fit that is under way keeps its own.
            factor = Usual.ON_A_GPU if self.source.equation.large_chunks else 1
            batch = (stored.batch or usual) if stored else factor * usual
            self.budget = self.budget._replace(batch=int(batch))
        self.source.warm_up()
        clock = Stopwatch()
        self.network = made_network(scheme, self.source.pilot(), level.seed).train()
        if level.warm_start is not None:
            start_from(level.warm_start, scheme, self.network)
        with OwnDraws("phases", level.seed):
            self.phases = checked_phases(type(scheme).__name__, scheme.phases(self.network))
        self._spent = clock.seconds
        own_architecture = scheme.overrides("network") and scheme.overrides("evaluate")
        exact = isinstance(self.network, Value) and self.network.exact_terminal
        self.penalised, self.unit = not (own_architecture or exact), self.unit_of_loss()
        with undone(scheme, self.network), self.evaluating():
            checks.check_evaluate(scheme, self.network, self.source)
        if not any(isinstance(part, Value) for part in self.network.modules()):
            warn_of_unused_shape(level.method)
        for key in ("rate", "batch", "optimizer"):
            if all(getattr(one, key, None) for one in (level.method.regressor, *self.phases)):
                warn_unused(f"regressor.{key}", "each phase has its own")

    @property
    def is_phased(self) -> bool:
        return len(self.phases) > 1 or self.phases[0].begin is not None

    def unit_of_loss(self) -> float:
        """The loss is divided by this, so that no optimiser depends on the units of Y."""
        return float(self.network.y_scale) ** 2 if isinstance(self.network, Value) else 1.0

    def move(self, level: Level) -> None:
        """Go on with the same network, on this level's team, device and dtype."""
        self.level, self.team = level, level.method.team
        self.source = PathSource(level.method, level.steps)
        for part in self.network.modules():
            if isinstance(part, Value):
                part.equation = level.method.equation
        for name in ("held_out", "_boxes"):
            vars(self).pop(name, None)

    def train(self) -> Result:
        stored, self._stored = self._stored, None
        training = Training(self.level, self.scheme.seconds, self._spent, self.budget.batch, stored)

        def look(count: int, value: Tensor) -> None:
            training.monitor(count, value * self.unit, self.measure, self.result)

        stages, iterations = self.stages(look), self.budget.iterations
        shares = [phase.share for phase in self.phases]
        if finished := (
            training.begin_phases(stages, shares, iterations)
            if self.is_phased
            else training.begin(stages[0], [iterations])
        ):
            return finished
        for index in range(len(stages)):
            training.run(index, stages.pop(0))  # a finished stage lets go of its paths
        self._agree()  # each rank has running statistics of its own
        return training.finish(self.last_result)

    def last_result(self) -> Result:
        return self.result()

    def stages(self, look: Callable[[int, Tensor], None] = lambda count, loss: None) -> list[Stage]:
        return [self._stage(index, phase, look) for index, phase in enumerate(self.phases)]

    def _stage(self, index: int, phase: Phase, look: Callable[[int, Tensor], None]) -> Stage:
        objectives, trials = list[Objective](), []
        budget, steps, fixed, before = self.budget, self.level.steps, False, None
        # The first phase has the paths of a method with one loss.
        streams = partial(self.level.stream, "phase", index) if index else self.level.stream
        for part in phase._in_turn():
            budget, steps, fixed = part._budget(budget), part.steps or steps, part.fixed or fixed
            if before != (before := (steps, budget.batch, fixed)):
                size = self._share(budget.batch)
                batches = self.batches_type(self._source(steps), streams, size, fixed)
            weights = weights_of(part, self.phases, self.network)
            loss = partial(self._loss, part, batches, self.penalised and part is phase)
            objectives.append(Objective(weights, loss, budget))
            trials.append((part, weights, batches))

        def check(prepared: State | None) -> None:
            for part, weights, own in trials:
                # In train mode, without which cuDNN refuses the backward pass of an LSTM.
                with OwnDraws("trial"):
                    checks.check_loss(self.scheme, part.loss, self.network, weights, own, prepared)

        begin = phase.begin and partial(self._begin, index, phase.begin, trials[0][2])
        owners = self.scheme, self.network
        return Stage(self._state, objectives, look, None, begin, check, phase.fixed, owners)

    def _loss(self, phase: Phase, batches: Batches, penalised: bool, moment: Moment) -> Tensor:
        paths = batches(moment.iteration).at(moment.progress, moment.prepared)
        loss = phase.loss(self.network, paths)
        if penalised:
            loss = loss + self.scheme.terminal_penalty(self.network, paths)
        return loss / self.unit

    def _begin(self, index: int, begin: Callable[..., object], batches: Batches) -> State | None:
        level, paths = self.level, batches.apart("begin")
        with OwnDraws("begin", level.seed, level.steps, self.team.rank, index):
            prepared = checks.called_begin(self.scheme, begin, self.network, paths)
        self._agree()  # it may have set weights from this rank's paths
        return prepared

    def _source(self, steps: int) -> PathSource:
        if steps == self.level.steps:
            return self.source
        return PathSource(replace(self.level.method, base=None), steps)

    def _share(self, batch: int) -> int:
        return max(2, self.team.share(batch))

    def _state(self) -> State:
        return dict(self.network.named_parameters()) | dict(self.network.named_buffers())

    @torch.no_grad()
    def _agree(self) -> None:
        """Give every rank the tensors of the first."""
        if self.team.size > 1:
            own = self._state()
            for name, value in self.team.broadcast({k: v.cpu() for k, v in own.items()}).items():
                own[name].copy_(value)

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
        source, count = self.source, self.level.method.paths
        paths = source.pilot() if count == PILOT_PATHS else source.sample("pilot", count)
        low, high = paths.x.aminmax(dim=1)
        return low, high
