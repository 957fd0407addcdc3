"""The one training loop: its budget, its clock, its readings and its checkpoints."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from torch import Tensor

from bsde_torch.adapter.guarded import source_of_nan
from bsde_torch.backward.base import Level
from bsde_torch.backward.divergence import OVERSHOOTS, overshoots
from bsde_torch.backward.functions import DateFit, Result, TrainingRecord
from bsde_torch.backward.monitor import Reading, Stopwatch
from bsde_torch.core import flops
from bsde_torch.core.adam import between_looks
from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import Diverged
from bsde_torch.core.source import code_digest
from bsde_torch.regressors.base import State
from bsde_torch.training import pace
from bsde_torch.training.checkpoint import Checkpoint, described
from bsde_torch.training.stage import Moment, Stage, Stepper, trained_numbers
from bsde_torch.training.work import Work

# Half of the ten seconds that a kill may cost, which leaves room for a slow iteration.
CHECKPOINT_SECONDS = 5.0
# Iterations are timed for this share of a budget, within these seconds. A shorter trial would
# take a passing load on the machine for its speed.
_TRIAL_SHARE, _SHORTEST_TRIAL, _LONGEST_TRIAL = 0.15, 0.1, 3.0


class Training:
    """The stages of one fit: `begin` or `begin_phases`, `run` each in turn, and `finish`.

    The clock runs from its making, with the seconds already `spent`, except in trials that are
    undone, in measuring and in writing.
    """

    def __init__(
        self,
        level: Level,
        seconds: float | None,
        spent: float = 0.0,
        batch: int | None = None,
        stored: Checkpoint | None = None,
    ) -> None:
        """`stored` is the level's checkpoint, if that has been read already."""
        self._read, self._batch = stored, batch and int(batch)
        self.level, self.team = level, level.method.team
        self.seconds = None if level.counts else seconds
        self.monitor, self._since_written = level.monitor(), Stopwatch()
        self.clock = self.monitor.clock
        self.clock.set(spent)
        # Whether the stages so far were all taken from the checkpoint, with nothing to train.
        self._repeating = True
        self._draws = True
        #: Of the budget, if the stages are phases.
        self._shares: Sequence[float] = ()

    def begin(
        self, first: Stage, counts: list[int], other_work: Callable[[], object] = lambda: None
    ) -> Result | None:
        """Plan stages whose iterations are all alike. Gives the result of a finished fit.

        Under a budget of seconds, `counts` are scaled to it. `other_work` is like the work that
        each stage takes besides its iterations.
        """
        self.parameters = len(counts) * trained_numbers([first])
        new = self._new_checkpoint(first)
        new.first_loss = self._warmed_up(0, first, None)
        stored = self._stored(like=new) or new
        if given := self.level.counts:
            counts = [given[0], *[given[1]] * (len(counts) - 1)]
        elif self.seconds is not None:
            stored.pace = new.pace = stored.pace or self._timed(first, other_work, len(counts))
            each, besides = stored.pace
            counts = pace.affordable(counts, each, besides + stored.setup, self.seconds)
        if self.seconds is None or stored.asked != self.seconds:
            # Iterations cannot be undone, so a smaller budget begins again.
            overshot = any(done > count for done, count in zip(stored.done, counts, strict=False))
            stored = (new if overshot else stored).with_counts(counts)
        return self._opened(stored)

    def begin_phases(
        self, phases: Sequence[Stage], shares: Sequence[float], iterations: int
    ) -> Result | None:
        """The same for stages that differ. Under seconds, each is planned as it runs."""
        self.parameters, self._shares = trained_numbers(phases), shares
        new, total = self._new_checkpoint(phases[0]), (self.level.counts or [iterations])[0]
        # It has no first loss, which would take a `begin`, so its code tells it from another.
        new.counts = [1] * len(shares) if self.seconds else pace.split(total, shares)
        stored = self._stored(like=new) or new
        # Each phase starts from the end of the last, so under another budget all begin again.
        same = stored.asked == self.seconds and (self.seconds or stored.counts == new.counts)
        return self._opened(stored if same else new)

    def run(self, index: int, stage: Stage) -> bool:
        """Train stage number `index` from where the checkpoint left it. False if it was done."""
        kept = self.kept
        if index < len(kept.done) and kept.done[index] == kept.counts[index]:
            stage.load(kept.states[index])
            return False
        self._start_clock()
        prepared = self._entered(index, stage)
        with self.clock.stopped():
            if self._shares:
                self._warmed_up(index, stage, prepared)
                self._pace = pace.Pace(None, replanned=True)
            stepper = self._stepper(index, stage)
            if kept.optimiser and kept.optimiser[0] == index:
                stepper.load_state_dict(kept.optimiser[1])
        work, iteration = Work(stage, stepper), kept.done[index]
        while iteration < kept.counts[index]:
            self.level.report(self._fraction(index, iteration))
            if iteration and self._since_written.seconds > CHECKPOINT_SECONDS:
                self._keep(index, stage, stepper, iteration)
                self._write()
            moment = Moment(iteration, kept.progress(index, iteration), prepared)
            if kept.flops is not None and work.is_due(iteration):
                with self.clock.stopped():
                    work.sample(moment)
            started = self.clock.seconds
            value, iteration = stepper.step(moment, kept.counts[index]), iteration + 1
            if kept.flops is not None:
                kept.flops += work.since_last_asked()
            if self.seconds is not None:
                self._keep_time(index, iteration, self.clock.seconds - started)
            self._look(index, stage, iteration, value)
        self._keep(index, stage, stepper, iteration)
        return True

    def finish(self, make: Callable[[], Result]) -> Result:
        """`make` gives the result. It may be slow, and is no part of the training's seconds."""
        self._start_clock()
        self.kept.prepared = None
        self._write()
        with self.clock.stopped():
            result = make()
        fits = {k: dict(vars(fit)) for k, fit in result.fits.items()}
        self.kept.result = {"y0": result.y0, "z0": result.z0, "fits": fits}
        self._write()
        self.level.report(1.0)
        if self.seconds is not None and not flops.wanted.get():  # a comparison's table says so
            pace.warn_if_missed(self.kept.seconds, self.seconds)
        return replace(result, training=self._record())

    def _new_checkpoint(self, first: Stage) -> Checkpoint:
        method, setup = self.level.method, self.team.broadcast(self.clock.seconds)
        shapes = {name: list(tensor.shape) for name, tensor in first.state().items()}
        new = Checkpoint(described(method), [method.equation.traits.fingerprint], shapes, 0.0)
        new.device, new.batch = method.equation.x0.device.type, self._batch
        if self.level.checkpoint is not None:
            new.code = code_digest([method.scheme, method.regressor])
        return replace(new, setup=setup, seconds=setup, flops=0 if flops.wanted.get() else None)

    def _opened(self, stored: Checkpoint) -> Result | None:
        self.kept = kept = replace(stored, asked=self.seconds)
        self._pace = pace.Pace(kept.pace and kept.pace[0], kept.replanned, len(kept.counts) > 1)
        self.monitor.repeat([Reading(*one) for one in kept.readings], kept.iteration)
        self._since_written.set(0.0)
        if kept.result is None:
            return None
        fits = {k: DateFit(**fit) for k, fit in kept.result["fits"].items()}
        return Result(kept.result["y0"], kept.result["z0"], fits, self._record())

    def _entered(self, index: int, stage: Stage) -> State | None:
        """Bring the stage to where it is to go on from, and give what its `begin` gave."""
        kept = self.kept
        if index < len(kept.done):
            prepared = kept.prepared
            if prepared is None and stage.begin:  # each rank has its own, or it gave nothing
                with self.clock.stopped():
                    prepared = stage.begin()
            stage.load(kept.states[index])
            return prepared
        kept.done.append(0)
        kept.states.append({})
        if self._shares and self.seconds is not None:
            now, share = self.clock.seconds, self._shares[index] / sum(self._shares[index:])
            kept.span = now, now + share * max(self.seconds - now, 0.0)
        prepared = self._begun(index, stage) if stage.begin else None
        kept.prepared = prepared if self.team.size == 1 else None
        return prepared

    def _begun(self, index: int, stage: Stage) -> State | None:
        assert stage.begin
        kept = self.kept
        with self.clock.stopped():
            counter = None if kept.flops is None else flops.Counter()
        with counter or nullcontext():
            prepared = stage.begin()
        if counter and kept.flops is not None:
            kept.flops += counter.flops
            self.clock.set(self.clock.seconds - counter.own_seconds)
        if self.seconds is not None and kept.span[0] < kept.span[1] < self.clock.seconds:
            pace.warn("A phase's `begin` takes all of its share of the seconds, which leaves none")
        return prepared

    def _keep_time(self, index: int, done: int, taken: float) -> None:
        """Plan the rest again, if at the planned pace it would not end on time."""
        kept, stages = self.kept, len(self.kept.counts)
        assert self.seconds is not None
        if self._shares:
            (start, end), last = kept.span, index
        else:
            besides = (kept.pace or (0, 0))[1] * (stages - index - 0.5) / stages
            start, end, last = 0.0, self.seconds - besides, stages - 1
        planned = sum(kept.counts[index : last + 1]) - done - sum(kept.done[index + 1 :])
        self._pace.add(taken)
        wanted = self._pace.replanned(planned, end - self.clock.seconds, end - start)
        if (wanted := self.team.broadcast(wanted)) is not None and round(wanted) != planned:
            kept.replan(index, last, done, wanted)

    def _look(self, index: int, stage: Stage, done: int, value: Tensor) -> None:
        counts, phases = self.kept.counts, len(self._shares)
        # A short fit of one stage still gets enough looks for a curve.
        least = 25 if len(counts) > 1 and not phases else 5
        every, ended = between_looks(counts[index] * (phases or 1), least), done == counts[index]
        if done % every == 0 or ended:
            self._require_finite(value, stage.date, done)
        if done % every == 0 or (ended and phases):
            stage.look(done % every or every, value)

    def _fraction(self, index: int, iteration: int) -> float:
        counts, shares = self.kept.counts, self._shares
        if shares and self.seconds is not None:
            own = shares[index] * self.kept.progress(index, iteration)
            return (sum(shares[:index]) + own) / sum(shares)
        return (sum(counts[:index]) + iteration) / sum(counts)

    def _record(self) -> TrainingRecord:
        kept, by_date = self.kept, not self._shares and len(self.kept.counts) > 1
        return TrainingRecord(
            iterations=kept.counts[-1] if by_date else sum(kept.counts),
            first_iterations=kept.counts[0] if by_date else None,
            parameters=self.parameters,
            seconds=kept.seconds,
            continued_from=tuple(kept.continued_from),
            flops=kept.flops and kept.flops * self.team.size,
            replanned=kept.replanned,
        )

    def _stepper(self, index: int, stage: Stage, seen: list[OwnDraws] | None = None) -> Stepper:
        """Its losses have random numbers of their own, for dropout and the like."""

        def draws(iteration: int, which: int) -> Any:
            if seen is None and not self._draws:
                return nullcontext()
            own = own_draws(self.level, self.team.rank, index, iteration, which)
            if seen is not None:
                seen.append(own)
            return own

        return Stepper(stage, self.team, draws)

    def _warmed_up(self, index: int, stage: Stage, prepared: State | None) -> float:
        """Take one step and undo it, so that imports and first calls are not timed."""
        seen: list[OwnDraws] = []
        with stage.undone():
            stage.check(prepared)
        with stage.undone():
            value = self._stepper(index, stage, seen).step(Moment(0, 0.0, prepared), 1)
        self._draws = any(own.drawn_by for own in seen)  # seeding slows every operation
        return float(value)

    def _timed(
        self, stage: Stage, other_work: Callable[[], object], stages: int
    ) -> tuple[float, float]:
        """The seconds of an iteration and of all other work, from steps that are then undone."""
        span = min(max(_TRIAL_SHARE * (self.seconds or 0), _SHORTEST_TRIAL), _LONGEST_TRIAL)
        with stage.undone():
            stepper, count, clock = self._stepper(0, stage), 0, Stopwatch()
            while self.team.broadcast(not count or clock.seconds < span):
                # Longer and longer stretches: asking the ranks and waiting for a GPU take time.
                for iteration in range(count, count := count + 1 + count // 8):
                    value = stepper.step(Moment(iteration), 1)
                float(value)
            each = clock.seconds / count
        clock.set(0.0)
        other_work()
        return self.team.broadcast((each, stages * clock.seconds))

    def _require_finite(self, value: Tensor, date: int | None, done: int) -> None:
        if not math.isfinite(value):
            advice = "Lower scheme.rate, or raise steps if h is too large for the driver"
            if call := source_of_nan(self.level.method.equation.model):
                advice = f"{call}; clamp the argument of any root or logarithm"
            if overshoots(self.level):
                advice = f"Likely cause: {OVERSHOOTS}"
            where = "" if date is None else f" at date {date}"
            raise Diverged(
                f"The fit with N={self.level.steps} diverged{where}: its loss is not finite by "
                f"iteration {done}. {advice}.",
                self.level.steps if date is None else date,
            )

    def _start_clock(self) -> None:
        if self._repeating:
            self._repeating = False
            self.clock.set(self.kept.seconds)

    def _keep(self, index: int, stage: Stage, stepper: Stepper, done: int) -> None:
        self.kept.done[index], self.kept.states[index] = done, stage.copied()
        self.kept.optimiser = index, stepper.state_dict()

    def _stored(self, like: Checkpoint) -> Checkpoint | None:
        path, stored = self.level.checkpoint, self._read or stored_checkpoint(self.level)
        self._read = None
        if path is None or stored is None or stored.is_of(like, self.level.method.equation):
            return stored
        aside = path.with_suffix(".replaced")
        if self.team.rank == 0:
            path.replace(aside)
        warnings.warn(
            f"{path} was made with other settings or other code, so that fit begins again. It is "
            f"kept as {aside.name}.",
            stacklevel=1,
        )
        return None

    def _write(self) -> None:
        kept, monitor = self.kept, self.monitor
        kept.seconds, kept.iteration = self.clock.seconds, monitor.iteration
        kept.readings = [tuple(reading) for reading in monitor.history]
        if self.level.checkpoint is not None and self.team.rank == 0:
            with self.clock.stopped():
                kept.write(self.level.checkpoint)
        self._since_written.set(0.0)


def stored_checkpoint(level: Level) -> Checkpoint | None:
    if (path := level.checkpoint) is None:
        return None
    raw = level.method.team.broadcast(path.read_bytes() if path.exists() else None)
    return None if raw is None else Checkpoint.read(path, raw, level.method.equation.x0)


def own_draws(level: Level, rank: int, index: int, iteration: int, which: int = 0) -> OwnDraws:
    """The random numbers of loss number `which` of a stage, at an iteration."""
    keys = [which] if which else []
    return OwnDraws("training", level.seed, level.steps, rank, index, iteration, *keys)
