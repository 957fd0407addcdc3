"""The one training loop: its budget, its clock, its readings and its checkpoints."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bsde_torch.adapter.guarded import source_of_nan
from bsde_torch.backward.base import Level
from bsde_torch.backward.functions import DateFit, Result, TrainingRecord
from bsde_torch.backward.monitor import Reading, Stopwatch
from bsde_torch.core.adam import Budget, Descent, between_looks
from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import Diverged, InputError
from bsde_torch.regressors.base import State
from bsde_torch.training.checkpoint import Checkpoint, described

# Half of the ten seconds that a kill may cost, which leaves room for a slow iteration.
CHECKPOINT_SECONDS = 5.0
# Iterations are timed for this share of a budget, within these seconds. A shorter trial would
# take a passing load on the machine for its speed.
_TRIAL_SHARE, _SHORTEST_TRIAL, _LONGEST_TRIAL = 0.15, 0.1, 3.0


@dataclass(frozen=True)
class Stage:
    """One minimisation. `state` is changed in place, and is trained where it requires grad."""

    state: State
    #: The loss at an iteration. It may depend on nothing else that changes but `state`.
    loss: Callable[[int], Tensor]
    budget: Budget
    #: Called now and then, with the iterations since the last call and the loss.
    look: Callable[[int, Tensor], None]
    #: The date that it fits, if it does not fit them all.
    date: int | None = None

    @property
    def weights(self) -> list[Tensor]:
        return [tensor for tensor in self.state.values() if tensor.requires_grad]

    def copied(self) -> State:
        return {name: tensor.detach().clone() for name, tensor in self.state.items()}

    @torch.no_grad()
    def load(self, state: State) -> None:
        for name, tensor in self.state.items():
            tensor.copy_(state[name])


class Training:
    """The stages of one fit: `begin` with the first, `run` each in turn, and `finish`."""

    def __init__(self, level: Level, seconds: float | None) -> None:
        self.level, self.team, self.seconds = level, level.method.team, seconds
        self.monitor, self._since_written = level.monitor(), Stopwatch()
        # Whether the stages so far were all taken from the checkpoint, with nothing to train.
        self._repeating = True
        self._draws = True

    def begin(
        self, first: Stage, counts: list[int], other_work: Callable[[], object] = lambda: None
    ) -> Result | None:
        """Fix each stage's iterations and start the clock. Gives the result of a finished fit.

        Under a budget of seconds, `counts` are scaled to it. `other_work` is like the work that
        each stage takes besides its iterations.
        """
        self.parameters = sum(weight.numel() for weight in first.weights)
        new = self._warmed_up(first)
        stored = self._stored(like=new) or new
        pace = stored.pace
        if given := self.level.counts:
            counts = [given[0], *[given[1]] * (len(counts) - 1)]
        elif self.seconds is not None:
            pace = pace or self._timed(first, other_work, len(counts), self.seconds)
            counts = _affordable(counts, pace, self.seconds)
        # Iterations cannot be undone, so a smaller budget begins again.
        overshot = any(done > count for done, count in zip(stored.done, counts, strict=False))
        self.kept = kept = replace(new if overshot else stored, pace=pace).with_counts(counts)
        self.monitor.repeat([Reading(*one) for one in kept.readings], kept.iteration)
        self._since_written.set(0.0)
        if kept.result is None:
            return None
        fits = {k: DateFit(**fit) for k, fit in kept.result["fits"].items()}
        return Result(kept.result["y0"], kept.result["z0"], fits, self._record())

    def run(self, index: int, stage: Stage) -> bool:
        """Train stage number `index` from where the checkpoint left it. False if it was done."""
        kept, count = self.kept, self.kept.counts[index]
        if index == len(kept.done):
            kept.done.append(0)
            kept.states.append({})
        else:
            stage.load(kept.states[index])
        if kept.done[index] == count:
            return False
        self._start_clock()
        descent, loss = self._descent(stage, count), self._seeded(stage, index)
        if kept.optimiser and kept.optimiser[0] == index:
            descent.load_state_dict(kept.optimiser[1])
        # A short fit of one stage still gets enough looks for a curve.
        every = between_looks(count, least=25 if len(kept.counts) > 1 else 5)
        before, total = sum(kept.counts[:index]), sum(kept.counts)
        for iteration in range(kept.done[index], count):
            self.level.report((before + iteration) / total)
            if iteration and self._since_written.seconds > CHECKPOINT_SECONDS:
                self._keep(index, stage, descent, iteration)
                self._write()
            value = descent.step(loss, iteration)
            if (iteration + 1) % every == 0 or iteration + 1 == count:
                self._require_finite(value, stage.date, iteration)
            if (iteration + 1) % every == 0:
                stage.look(every, value)
        self._keep(index, stage, descent, count)
        return True

    def finish(self, make: Callable[[], Result]) -> Result:
        """`make` gives the result. It may be slow, and is no part of the training's seconds."""
        self._start_clock()
        self._write()
        with self.monitor.clock.stopped():
            result = make()
        fits = {k: dict(vars(fit)) for k, fit in result.fits.items()}
        self.kept.result = {"y0": result.y0, "z0": result.z0, "fits": fits}
        self._write()
        self.level.report(1.0)
        return replace(result, training=self._record())

    def _record(self) -> TrainingRecord:
        kept, stages = self.kept, len(self.kept.counts)
        return TrainingRecord(
            iterations=kept.counts[-1],
            first_iterations=kept.counts[0] if stages > 1 else None,
            parameters=stages * self.parameters,
            seconds=kept.seconds,
            continued_from=tuple(kept.continued_from),
        )

    def _descent(self, stage: Stage, count: int) -> Descent:
        try:
            return Descent(stage.weights, stage.budget._replace(iterations=count), self.team)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The optimizer cannot be made as optimizer(parameters, lr=rate): {error}"
            ) from error

    def _own_draws(self, index: int, iteration: int) -> OwnDraws:
        level = self.level
        return OwnDraws("training", level.seed, level.steps, self.team.rank, index, iteration)

    def _seeded(self, stage: Stage, index: int) -> Callable[[int], Tensor]:
        """The loss with random numbers of its own, for dropout and the like."""

        def loss(iteration: int) -> Tensor:
            with self._own_draws(index, iteration):
                return stage.loss(iteration)

        return loss if self._draws else stage.loss

    def _warmed_up(self, stage: Stage) -> Checkpoint:
        """Take one step and undo it, so that imports and first calls are not timed."""
        start = stage.copied()
        with self._own_draws(0, 0) as draws:
            value = self._descent(stage, 1).step(stage.loss, 0)
        self._draws = draws.drawn_by is not None  # seeding slows every operation
        stage.load(start)
        method, shapes = self.level.method, {name: list(t.shape) for name, t in start.items()}
        fingerprint = [method.equation.traits.fingerprint]
        return Checkpoint(described(method), fingerprint, shapes, float(value))

    def _timed(
        self, stage: Stage, other_work: Callable[[], object], stages: int, seconds: float
    ) -> tuple[float, float]:
        """The seconds of an iteration and of all other work, from steps that are then undone."""
        span = min(max(_TRIAL_SHARE * seconds, _SHORTEST_TRIAL), _LONGEST_TRIAL)
        start, descent, loss = stage.copied(), self._descent(stage, 1), self._seeded(stage, 0)
        count, clock = 0, Stopwatch()
        while self.team.broadcast(not count or clock.seconds < span):
            # Longer and longer stretches, since asking the ranks and waiting for a GPU take time.
            for iteration in range(count, count := count + 1 + count // 8):
                value = descent.step(loss, iteration)
            float(value)
        each = clock.seconds / count
        stage.load(start)
        started = time.perf_counter()
        other_work()
        return self.team.broadcast((each, stages * (time.perf_counter() - started)))

    def _require_finite(self, value: Tensor, date: int | None, iteration: int) -> None:
        if not math.isfinite(value):
            advice = "Lower scheme.rate, or raise steps if h is too large for the driver"
            if call := source_of_nan(self.level.method.equation.model):
                advice = f"{call}; clamp the argument of any root or logarithm"
            where = "" if date is None else f" at date {date}"
            raise Diverged(
                f"The fit with N={self.level.steps} diverged{where}: its loss is not finite by "
                f"iteration {iteration + 1}. {advice}.",
                self.level.steps if date is None else date,
            )

    def _start_clock(self) -> None:
        if self._repeating:
            self._repeating = False
            self.monitor.clock.set(self.kept.seconds)

    def _keep(self, index: int, stage: Stage, descent: Descent, done: int) -> None:
        self.kept.done[index], self.kept.states[index] = done, stage.copied()
        self.kept.optimiser = index, descent.state_dict()

    def _stored(self, like: Checkpoint) -> Checkpoint | None:
        path = self.level.checkpoint
        if path is None:
            return None
        raw = self.team.broadcast(path.read_bytes() if path.exists() else None)
        if raw is None:
            return None
        stored = Checkpoint.read(path, raw, self.level.method.equation.x0.device)
        if stored.is_of(like, self.level.method.equation):
            return stored
        message = f"{path} was made with other settings or other code, so that fit begins again."
        warnings.warn(message, stacklevel=1)
        return None

    def _write(self) -> None:
        kept, monitor = self.kept, self.monitor
        kept.seconds, kept.iteration = monitor.clock.seconds, monitor.iteration
        kept.readings = [tuple(reading) for reading in monitor.history]
        if self.level.checkpoint is not None and self.team.rank == 0:
            with monitor.clock.stopped():
                kept.write(self.level.checkpoint)
        self._since_written.set(0.0)


def _affordable(counts: list[int], pace: tuple[float, float], seconds: float) -> list[int]:
    """The counts, scaled so that the fit takes these seconds."""
    each, besides = pace
    if besides > seconds / 2:
        warnings.warn(
            f"Drawing and evaluating the paths takes {besides:.2g} of the {seconds:g} seconds, "
            "which leaves little for training; lower paths, or raise seconds.",
            stacklevel=1,
        )
    return [max(1, round((seconds - besides) / each * count / sum(counts))) for count in counts]
