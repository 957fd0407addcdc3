"""A general equation's batches: paths under the frozen network, with a row for each component."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from bsde_torch.backward.base import Method
from bsde_torch.core.flops import uncounted
from bsde_torch.core.random import Stream
from bsde_torch.equation.gradients import passes, require_terminal_gradient
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.starts import draw_starts
from bsde_torch.forward.steps import Move
from bsde_torch.general.frozen import Guided, Means, first_states
from bsde_torch.general.rows import Along, Rows
from bsde_torch.general.system import System
from bsde_torch.regressors.base import spread
from bsde_torch.regressors.dense import Layers
from bsde_torch.regressors.modules import settle
from bsde_torch.training.coefficients import Coefficients, require_shape
from bsde_torch.training.paths import PILOT_PATHS, Batches, Block, PathBatch, PathSource, Streams
from bsde_torch.training.value import Value

#: Iterations between two copies of the network.
FROZEN_FOR = 32
_FEWEST_PILOT_PATHS, _MOST_NUMBERS = 128, 2**24


class SystemValue(Value):
    """One body with an output for each component, of which a row takes its own."""

    equation: Rows

    def __init__(self, layers: Layers, paths: PathBatch, exact_terminal: bool) -> None:
        nn.Module.__init__(self)
        equation: Any = paths.source.equation
        self.equation, self.exact_terminal = equation, exact_terminal
        self.body = layers.module(equation.dim, equation.size, paths.x)
        self.register_buffer("centre", paths.x[-1].mean(0))
        self.register_buffer("scale", spread(paths.x[-1]))
        self.register_buffer("y_scale", paths.x.new_ones(()))
        x = paths.x[:, :: equation.size]
        settle(self.body, self._inputs(paths.t[:, None].expand(x.shape[:2]), x)[:, :-1])

    def _all(self, t: Tensor, x: Tensor) -> Tensor:
        output = self.body(self._inputs(t, x)[:, :-1]).reshape(*t.shape, -1)
        if not self.exact_terminal:
            return output
        states = self.equation.states(x).flatten(0, -2)
        if states.requires_grad:  # Φ may have no slope at a point
            states.register_hook(lambda slope: slope.nan_to_num(0.0, 0.0, 0.0))
        terminal = self.equation.all_terminals(states).view_as(output)
        return terminal + (1 - t[..., None] / self.equation.horizon) * output

    def forward(self, t: Tensor | float, x: Tensor) -> Tensor:
        t, size = self._times(t, x), self.equation.size
        if not x.requires_grad and self.equation.are_grouped(x) and bool((t == t[..., :1]).all()):
            return self._all(t[..., ::size], x[..., ::size, :]).flatten(-2)  # for 1/m of the work
        return self._all(t, x).gather(-1, self.equation.which(x))[..., 0]


class FrozenSource(PathSource):
    """`chain` walks the model's own states. `equation` is that of the rows."""

    equation: Rows
    chain: Guided

    def __init__(self, method: Method, steps: int) -> None:
        self.method, self.system, grid = method, System.of(method.equation), method.grid(steps)
        self.equation = rows = Rows(self.system, Means.first(self.system, grid.dates))
        self.chain = Guided(method.equation, method.forward, grid, rows.guess, rows.means, True)
        self.value_type = SystemValue if rows.extra else None
        self.reads_hessian = self.system.reads_hessian
        self.of_format_1, self.driver_ignored_y = False, None
        self._set_grid(grid)

    def _set_grid(self, grid: TimeGrid) -> None:
        self.chain, new = replace(self.chain, grid=grid), self.equation.x0.new_tensor
        self.t, self.h, self.clocks = new(grid.dates), new(grid.widths), new(grid.clocks).T

    def on(self, grid: TimeGrid) -> "FrozenSource":
        twin = copy.copy(self)
        twin._set_grid(grid)
        return twin

    def between(self, start: float, end: float, steps: int) -> PathSource:
        dates = [start + (end - start) * k / steps for k in range(steps)] + [end]
        return self.on(TimeGrid.through(dates, self.equation.breaks))

    @cached_property
    def smooth_terminal(self) -> bool:
        plain = self.method.equation
        return not plain.traits.terminal_is_discontinuous and passes(
            require_terminal_gradient, plain
        )

    @cached_property
    def _pilot(self) -> "FrozenBlock":
        count = max(_FEWEST_PILOT_PATHS, PILOT_PATHS // self.system.size)
        return self.block(partial(Stream, self.equation.x0, "pilot"), count)

    def pilot(self) -> PathBatch:
        return self._pilot.batch()

    def set_units(self) -> None:
        """Of each component: the spread of its Φ, or what the driver adds to that if it is more."""
        rows, paths = self.equation, self.pilot()
        if rows.extra:
            y = paths.terminal.expand(len(self.h), -1)
            added = paths.increments(y, torch.zeros_like(paths.dw)).sum(0).view(-1, rows.size)
            terminal = paths.terminal.view(-1, rows.size)
            varying = terminal.std(0) > 1e-5 * terminal.abs().mean(0)
            unit = (terminal.std(0) * varying).fmax(added.abs().mean(0))
            rows.centre = terminal.mean(0)
            rows.unit = unit.where(unit > 0, float(unit.max()) or 1.0)

    def block(self, streams: Streams, count: int, spread_out: bool = True) -> "FrozenBlock":
        start, stream, x0 = self.method.start, streams("paths"), self.method.equation.x0
        x = first_states(self.system, count, float(stream.uniform(1)))
        if self.system.initial is not None:
            x[::16] = x0  # where Y_0 is read
        if start is not None and spread_out:
            x[1::2] = draw_starts(start, x0, count // 2, float(stream.uniform(1)))
        with uncounted():
            return FrozenBlock(self, x, stream, streams, None)

    def walked(self, x: Tensor, stream: Stream, streams: Streams) -> Block:
        rows, x = self.equation, x.detach()
        if rows.are_grouped(x):
            return FrozenBlock(self, rows.states(x)[:: rows.size], stream, streams, None)
        return FrozenBlock(self, rows.states(x), stream, streams, rows.which(x))


class FrozenBlock(Block):
    """Paths of the model's own states, with the coefficients under which they were drawn."""

    source: FrozenSource

    def __init__(
        self,
        source: FrozenSource,
        x: Tensor,
        stream: Stream,
        streams: Streams,
        which: Tensor | None,
    ) -> None:
        chain, grid, states, noises = source.chain, source.chain.grid, [x], []
        self.which, self._moves, self.drifts, self.sigmas = which, list[Move](), [], []
        for k, h in enumerate(grid.widths):
            equation, t, x = chain.equation_at(k), grid.clock(k), states[-1]
            self.drifts.append(equation.drift(t, x))
            self.sigmas.append(equation.diffusion(t, x))
            self._moves.append(chain.forward(equation, t, x, h))
            noises.append(chain.noise(k, stream, len(x)))
            states.append(self._moves[k](noises[k]).detach())
        super().__init__(source, torch.stack(states), torch.stack(noises), streams)
        self.means = chain.means.on(grid.dates).values

    def batch(self, rows: slice = slice(None)) -> PathBatch:
        return FrozenBatch(self, rows)

    def move(self, k: int) -> Move:
        return self._moves[k]


class _AlongPaths(Along):
    def __init__(self, block: FrozenBlock, rows: slice) -> None:
        source, states = block.source, block.x[:-1, rows]
        which = None if block.which is None else block.which[rows].repeat(len(states), 1)
        super().__init__(source.equation, source.clocks[0], block.means[:-1], states, which)
        self._block, self._rows = block, rows

    def _joined(self, by_date: Sequence[Tensor]) -> Tensor:
        return torch.cat([value[self._rows] for value in by_date]).detach()

    @cached_property
    def b(self) -> Tensor:
        return self._joined(self._block.drifts)

    @cached_property
    def sigma(self) -> Tensor:
        return self._joined(self._block.sigmas)


class FrozenBatch(PathBatch):
    source: FrozenSource
    _block: FrozenBlock

    def __init__(self, block: FrozenBlock, rows: slice) -> None:
        self._block, self._rows, self.source = block, rows, block.source
        self._calls, self._restarts = itertools.count(), itertools.count()
        self.t, self.h = block.source.t, block.source.h
        self.x = self._states_as_rows(block.x[:, rows]).clone()
        self.dw = self.noise = self._noise_as_rows(block.noise[:, rows])
        along: Any = _AlongPaths(block, rows)
        self.at_starts = Coefficients(along, self.t[:-1], self.x[:-1])

    def _states_as_rows(self, x: Tensor) -> Tensor:
        if (which := self._block.which) is None:
            return self.source.equation.folded(x).contiguous()
        return torch.cat([x, which[self._rows].to(x).expand(*x.shape[:-1], 1)], -1)

    def _noise_as_rows(self, dw: Tensor) -> Tensor:
        rows = self.source.equation
        copies = rows.size if self._block.which is None else 1
        return pad(dw, (0, rows.extra_noise)).repeat_interleave(copies, -2)

    @cached_property
    def terminal(self) -> Tensor:
        return self.source.equation.terminal(self._states_as_rows(self._block.x[-1, self._rows]))

    def at_ends(self, x: Tensor) -> Coefficients:
        require_shape("paths.at_ends: x", x, "(N, batch, d)", self.x[1:].shape)
        along: Any = Along.of_rows(
            self.source.equation, self.source.clocks[1], self._block.means[1:], x
        )
        return Coefficients(along, self.t[1:], x)

    def successors(self, count: int) -> Tensor:
        return self._states_as_rows(super().successors(count))

    def branches(self, count: int) -> tuple[Tensor, Tensor]:
        x, dw = super().branches(count)
        return self._states_as_rows(x), self._noise_as_rows(dw)


class FrozenBatches(Batches):
    """A block is drawn when it is needed, and never outlives the copy that it was drawn under."""

    def __init__(self, source: PathSource, streams: Streams, size: int, fixed: bool) -> None:
        super().__init__(source, streams, size, fixed)
        plain = source.method.equation
        numbers = size * len(source.t) * (10 * plain.dim + plain.sigma_size)
        fitting = (n for n in (32, 16, 8, 4, 2) if n <= FROZEN_FOR and n * numbers <= _MOST_NUMBERS)
        self._ahead, self._in_advance = 1 if fixed else next(fitting, 1), False
        self._stamp: list[float] = []

    def under(self, stamp: list[float]) -> None:
        if stamp != self._stamp:
            self._stamp, self._last = stamp, None
