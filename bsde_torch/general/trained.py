"""A `PathScheme`'s fit of a general equation, and the functions that its network gives."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from bsde_torch.backward.base import Level, Method
from bsde_torch.backward.divergence import NO_SOLUTION
from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.core.calculus import rms
from bsde_torch.core.errors import Diverged
from bsde_torch.core.flops import uncounted
from bsde_torch.core.random import Stream
from bsde_torch.core.switches import set_to
from bsde_torch.equation.base import Guess
from bsde_torch.general.batches import FROZEN_FOR, FrozenBatches, FrozenSource
from bsde_torch.general.frozen import Means, Measured, follow_particles
from bsde_torch.general.functions import GeneralFunctions, as_result
from bsde_torch.general.system import in_training
from bsde_torch.regressors.base import State
from bsde_torch.training.networks import TrainedNetwork, stored_network
from bsde_torch.training.own_state import undone
from bsde_torch.training.path_fit import PathFit
from bsde_torch.training.paths import Batches, PathSource
from bsde_torch.training.phase import Phase
from bsde_torch.training.stage import Moment

_PARTICLES, _HELD_ROWS, _FEWEST_HELD_PATHS = 1024, 256, 32
# The means forget at once at first, and more slowly as their noise comes to matter.
_LEAST_FORGETTING, _FORGETTING_FALLS = 0.15, 1.5
_FAR_OFF, _UNSETTLED, _SURE = 0.1, 0.5, 3.0  # shares of the size of Y, and standard errors
_FAIR_TRIAL = 8  # copies of the network, with fewer of which a fit is merely untrained


def _measured_means(source: FrozenSource, stream: Stream, weight: float) -> Measured:
    with uncounted():
        return follow_particles(source.chain, _PARTICLES, stream, weight)


class _Source(FrozenSource):
    """With the means and the units that the paths under Φ give."""

    def __init__(self, method: Method, steps: int) -> None:
        super().__init__(method, steps)
        if self.system.has_mean:
            _measured_means(self, Stream(self.equation.x0, "at rest"), 1.0)
        self.set_units()


class GeneralFit(PathFit):
    source: FrozenSource
    source_type, batches_type = _Source, FrozenBatches

    def __init__(self, scheme: Any, level: Level) -> None:
        super().__init__(scheme, level)
        rows = self.source.equation
        if level.warm_start is not None:
            state = level.warm_start.fits[max(level.warm_start.fits)].state
            for name in ("centre", "unit"):
                if name in state and state[name].shape == rows.unit.shape:
                    setattr(rows, name, state[name].to(rows.unit))
            if "dates" in state and state["means"].shape[1] == rows.means.values.shape[1]:
                dates = tuple((state["dates"] * rows.horizon / state["dates"][-1]).tolist())
                rows.means.values.copy_(Means(dates, state["means"]).on(rows.means.dates).values)
        rows.network = self.frozen = copy.deepcopy(self.network).eval().requires_grad_(False)
        #: The phase and the iteration of the last copy, how many were made, and a checksum of it.
        self.stamp = torch.full((4,), -1.0, device="cpu", dtype=torch.float64)

    def _state(self) -> State:
        frozen = dict(self.frozen.named_parameters()) | dict(self.frozen.named_buffers())
        own = {f"frozen {name}": value for name, value in frozen.items()}
        return (
            super()._state()
            | own
            | {"mean field": self.source.equation.means.values, "stamp": self.stamp}
        )

    def _source(self, steps: int) -> PathSource:
        same = steps == self.level.steps
        return (
            self.source
            if same
            else self.source.on(replace(self.level.method, base=None).grid(steps))
        )

    def _freeze(self) -> None:
        self.frozen.load_state_dict(self.network.state_dict())

    def _refresh(self, index: int, iteration: int, progress: float) -> None:
        """Once for an iteration, however often its loss is asked for."""
        if self.stamp[:2].tolist() == [index, iteration]:
            return
        self._freeze()
        if self.source.system.has_mean:
            weight = max(
                _LEAST_FORGETTING, 1 - _FORGETTING_FALLS * (index + progress) / len(self.phases)
            )
            _measured_means(
                self.source, self.level.shared_stream("means", index, iteration), weight
            )
        checksum = sum(float(weights.sum()) for weights in self.frozen.parameters())
        self.stamp.copy_(self.stamp.new_tensor([index, iteration, self.stamp[2] + 1, checksum]))

    def _stage(self, index: int, phase: Phase, look: Callable[[int, Tensor], None]) -> Any:
        stage = super()._stage(index, phase, look)
        first, *others = stage.objectives

        def loss(moment: Moment) -> Tensor:
            if moment.iteration % FROZEN_FOR == 0 and not (phase.fixed and moment.iteration):
                self._refresh(index, moment.iteration, moment.progress)
            return first.loss(moment)

        return replace(stage, objectives=[first._replace(loss=loss), *others])

    def _loss(self, phase: Phase, batches: Any, penalised: bool, moment: Moment) -> Tensor:
        batches.under(self.stamp.tolist())
        return super()._loss(phase, batches, penalised, moment)

    def _begin(self, index: int, begin: Callable[..., object], batches: Batches) -> State | None:
        self._refresh(index, -1, 0.0)
        return super()._begin(index, begin, batches)

    def _as_it_stands(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Y_0 and Z_0; and on paths under the network as it now is, their states, and the steps'
        misses (N, paths, m)."""
        rows, x0 = self.source.equation, self.level.method.equation.x0
        with undone(self.frozen), self.evaluating():
            self._freeze()
            y0, z0, _ = rows.system.local(0.0, x0[None], rows.guess(0.0), rows.means.values[0])
            paths = self.source.sample("held out", max(_FEWEST_HELD_PATHS, _HELD_ROWS // rows.size))
            y, z = (value.detach() for value in self.scheme.evaluate(self.network, paths))
            misses = (
                torch.cat([y[1:-1], paths.terminal[None]]) - y[:-1] - paths.increments(y[:-1], z)
            )
        return y0[0], z0[0], rows.states(paths.x), rows.unit * misses.unflatten(1, (-1, rows.size))

    def measure(self) -> tuple[float, Tensor]:
        y0, _, _, misses = self._as_it_stands()
        return rms(misses.sum(0)), y0[0]

    def result(self) -> Result:
        return self._result(*self._as_it_stands())

    def _result(self, y0: Tensor, z0: Tensor, x: Tensor, misses: Tensor) -> Result:
        rows, squares = self.source.equation, [*misses.square().sum(2).mean(1).tolist(), 0.0]
        # So few paths reach only about half as far as those that were trained on.
        low, high = (x.mean(1).lerp(end, 2.0) for end in x.aminmax(dim=1))
        fits = {
            k: DateFit({}, low[k], high[k], square, square**0.5) for k, square in enumerate(squares)
        }
        own = {"centre": rows.centre, "unit": rows.unit, "dates": self.source.t}
        fits[self.level.steps].state.update(
            stored_network(self.scheme, self.network, self.level.seed) | own
        )
        return as_result(fits, y0, z0, rows.means)

    @set_to(in_training, False)
    def last_result(self) -> Result:
        y0, z0, x, misses = self._as_it_stands()
        rows, sums = self.source.equation, misses.sum(0)
        ends = rows.system.terminal(x[-1], rows.means.values[-1])
        size = (ends.std(0) / 2).fmax(y0.abs()).fmax(1e-2 * rows.unit * self.unit**0.5)
        clear = sums.mean(0).abs() - _SURE * sums.std(0) / len(sums) ** 0.5
        miss = float((clear / size).nan_to_num(math.inf).max())
        what = "its residuals along its own paths add up to"
        if rows.system.reads_mean and (gap := self._gap_of_means()) > miss:
            miss = gap
            what = "the mean field that it gives differs from the one it was fitted on by"
        unsettled = (
            rows.system.feeds_back and self.stamp[2] + 1 >= _FAIR_TRIAL and miss > _UNSETTLED
        )
        if unsettled or not math.isfinite(miss):
            raise Diverged(
                f"The fit with N={self.level.steps} does not settle: {what} {miss:.0%} of its "
                f"size. {NO_SOLUTION}, or more training; raise steps, iterations or seconds."
            )
        if miss > _FAR_OFF:
            warnings.warn(
                f"The fit with N={self.level.steps} looks far off: {what} {miss:.0%} of its size; "
                "raise iterations or seconds, or else steps.",
                stacklevel=1,
            )
        return self._result(y0, z0, x, misses)

    def _gap_of_means(self) -> float:
        values = self.source.equation.means.values
        used = values.clone()
        with undone(self.frozen, values):
            self._freeze()
            found = _measured_means(self.source, Stream(values, "last means"), 1.0)
            gaps = ((values - used).abs() - _SURE * found.stderr).clamp(min=0) / found.scale(values)
        return float(gaps.square().mean(0).max().sqrt().nan_to_num(math.inf))


class OneNetwork(GeneralFunctions):
    current = True

    def __init__(self, method: Method, steps: int, result: Result) -> None:
        super().__init__(method, steps, result)
        scheme: Any = method.scheme
        # A user's own network is made from the same pilot as in the fit.
        source = (_Source if scheme.overrides("network") else FrozenSource)(method, steps)
        self.rows, state = source.equation, result.fits[steps].state
        self._trained = TrainedNetwork(scheme, source, state)
        self.rows.means.values.copy_(self.means.values)
        self.rows.centre, self.rows.unit = state["centre"], state["unit"]
        self.rows.network = self._trained.module

    def module(self) -> nn.Module:
        return self._trained.own_copy()

    def guess(self, t: float) -> Guess:
        return self.rows.guess(t)

    def inside(self, t: float, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        def guess(x: Tensor) -> tuple[Tensor, Tensor]:
            y, gradient = self.guess(t)(x)
            return y + (gradient @ (x - x.detach())[..., None])[..., 0], gradient

        return self.by_gradient(t, x, guess)
