"""The batches of paths that a loss is given, drawn many batches ahead."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self
from weakref import WeakKeyDictionary

import torch
from jaxtyping import Float
from torch import Tensor, nn

from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import dot
from bsde_torch.core.errors import InputError, real_number, whole_number
from bsde_torch.core.flops import uncounted
from bsde_torch.core.limits import MAX_STEPS
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import ahead
from bsde_torch.equation.base import Guess
from bsde_torch.equation.gradients import passes, require_terminal_gradient
from bsde_torch.forward.chain import Chain, stacked
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.starts import draw_starts
from bsde_torch.forward.steps import Move
from bsde_torch.problem.base import SAME_TIME
from bsde_torch.training.coefficients import AtAnyState, Coefficients, OverDates, require_shape
from bsde_torch.training.landings import Landings, landings, read_jumps

#: From further keys to a stream, as `Level.stream`.
Streams = Callable[..., Stream]

# A block is large enough to spread Python's cost for each date over many batches, and small
# enough to stay in the cache and to be drawn many times in a trial that is timed.
_NUMBERS_AHEAD, _MOST_BATCHES_AHEAD = 2**20, 32
_DEAR_SIGMA = 1024  # entries
PILOT_PATHS = 1024  # scales to within about 2%
_PILOTS: WeakKeyDictionary[object, tuple[object, Tensor, Tensor]] = WeakKeyDictionary()


class PathSource:
    """Makes the batches of one method on one grid."""

    #: A subclass of `Value`, to take its place as the default network.
    value_type: Any = None
    #: Whether the driver reads ∇²u.
    reads_hessian = False

    def __init__(self, method: Method, steps: int, vectorise: bool = True) -> None:
        self.method, self.equation = method, method.equation
        equation = method.equation
        # Where X depends on Z, training starts near Z = 0, and so do these paths.
        self.chain: Chain = replace(method.chain(steps), guide=self._level_guess)
        grid = self.chain.grid
        self.t, self.h = equation.x0.new_tensor(grid.dates), equation.x0.new_tensor(grid.widths)
        self.at_starts, self.at_ends = (
            OverDates(equation, [grid.clock(k, share) for k in range(steps)], vectorise)
            for share in (0, 1)
        )
        #: Whether the fit goes on from a checkpoint of format 1, which had Φ in more networks.
        self.of_format_1 = False
        #: Whether f ignored y on the first batch that was run forward.
        self.driver_ignored_y: bool | None = None

    def _level_guess(self, t: float) -> Guess:
        return lambda x: (self.equation.terminal(x), 0 * x)

    def between(self, start: float, end: float, steps: int) -> "PathSource":
        """The same on an even grid of its own."""
        twin, x0 = copy.copy(self), self.equation.x0
        dates = [start + (end - start) * k / steps for k in range(steps)] + [end]
        grid = TimeGrid.through(dates, self.equation.breaks)
        twin.chain = replace(self.chain, grid=grid)
        twin.t, twin.h = x0.new_tensor(grid.dates), x0.new_tensor(grid.widths)
        starts, ends = zip(*grid.clocks, strict=True)
        twin.at_starts, twin.at_ends = self.at_starts.at(starts), self.at_ends.at(ends)
        return twin

    def warm_up(self) -> None:
        """The pilot and the first calls, whose imports and trials are no method's own work."""
        paths = self.pilot()._block.batch(slice(2))
        if self.smooth_terminal:
            paths.z_from_gradient(paths.x[1:])
        paths.increments(paths.terminal.expand(len(self.h), -1), torch.zeros_like(paths.dw))

    def pilot(self) -> "PathBatch":
        """For shapes and scales. The last one is kept, since all seeds share it."""
        method = self.method
        key = self.chain.grid, repr(vars(method.forward)), type(method.forward), id(method.start)
        streams = partial(Stream, self.equation.x0, "pilot")
        if (known := _PILOTS.get(self.equation)) is None or known[0] != key:
            block = self.block(streams, PILOT_PATHS)
            _PILOTS.clear()
            known = _PILOTS[self.equation] = key, block.x, block.noise
        return PathBatch(Block(self, *known[1:], streams))

    @cached_property
    def smooth_terminal(self) -> bool:
        """Whether autograd's ∇Φ is all of its change."""
        continuous = not self.equation.traits.terminal_is_discontinuous
        return continuous and passes(require_terminal_gradient, self.equation)

    def block(self, streams: Streams, count: int, spread_out: bool = True) -> "Block":
        """Fresh paths, every other one from the method's `start` if it has one."""
        start, stream, x = self.method.start, streams("paths"), self.equation.starts(count)
        if start is not None and spread_out:
            x[1::2] = draw_starts(start, self.equation.x0, count // 2, float(stream.uniform(1)))
        with uncounted():
            return self.walked(x, stream, streams)

    def walked(self, x: Tensor, stream: Stream, streams: Streams) -> "Block":
        legs = list(self.chain.legs(x, lambda k: self.chain.noise(k, stream, len(x))))
        states = torch.stack([x, *(leg.x_next for leg in legs)])
        return Block(self, states, stacked([leg.noise for leg in legs]), streams)

    def sample(self, key: str, count: int, spread_out: bool = True) -> "PathBatch":
        """Paths that are the same for every seed and rank, and after loading."""
        return self.block(partial(Stream, self.equation.x0, key), count, spread_out).batch()

    def given(self, x: Tensor, noise: Tensor) -> "PathBatch":
        return PathBatch(Block(self, x, noise, partial(Stream, x, "given")))


class Block:
    """The paths of several batches."""

    def __init__(self, source: PathSource, x: Tensor, noise: Tensor, streams: Streams) -> None:
        self.source, self.x, self.noise, self.streams = source, x, noise, streams
        self._successors: dict[tuple[int, int], Tensor] = {}
        self._branches: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}
        self._landings: dict[bool, Landings] = {}

    def batch(self, rows: slice = slice(None)) -> "PathBatch":
        return PathBatch(self, rows)

    def move(self, k: int) -> Move:
        return self.source.chain.move(k, self.x[k])

    @cached_property
    def terminal(self) -> Tensor:
        return self.source.equation.terminal(self.x[-1])

    @cached_property
    def dw(self) -> Tensor:
        chain = self.source.chain
        return torch.stack([chain.multipliers(k, noise) for k, noise in enumerate(self.noise)])

    def landings(self, training: bool) -> Landings:
        if training not in self._landings:
            stream = self.streams("marks") if training else None
            self._landings[training] = landings(self.source.chain, self.x, self.noise, stream)
        return self._landings[training]

    def successors(self, call: int, count: int) -> Tensor:
        if (call, count) not in self._successors:
            stream, dates = self.streams("successors", call), range(len(self.noise))
            with uncounted():
                by_date = [self._mirrored(k, stream, count // 2) for k in dates]
            self._successors[call, count] = torch.stack(by_date, 1)
        return self._successors[call, count]

    def branches(self, call: int, count: int) -> tuple[Tensor, Tensor]:
        if (call, count) not in self._branches:
            chain, stream, states, dw = self.source.chain, self.streams("branches", call), [], []
            with uncounted():
                for k, x in enumerate(self.x[:-1]):
                    noise = chain.noise(k, stream, count * len(x))
                    states.append(self.move(k)(noise.unflatten(0, (count, -1))))
                    dw.append(chain.multipliers(k, noise).unflatten(0, (count, -1)))
            self._branches[call, count] = torch.stack(states, 1), torch.stack(dw, 1)
        return self._branches[call, count]

    def _mirrored(self, k: int, stream: Stream, pairs: int) -> Tensor:
        chain, x = self.source.chain, self.x[k]
        noise = chain.noise(k, stream, pairs * len(x)).unflatten(0, (pairs, len(x)))
        return self.move(k)(torch.stack([noise, chain.mirrored(noise)], 1).flatten(0, 1))


class PathBatch:
    """Paths of X with their noise, and the equation along them. The first axis is the date.

    Attributes:
        t: The dates, (N + 1,).
        h: The steps' widths, (N,).
        x: The states, (N + 1, batch, d).
        dw: The Brownian increments, (N, batch, q). Under jumps a last column holds what the jump
            term multiplies in a step of Y, ΔN/λ − h, and q counts that column wherever z occurs.
        progress: The share of the phase that is done, from 0 to 1, under either kind of budget.
        prepared: What the phase's `begin` returned.
    """

    t: Float[Tensor, " N_plus_1"]
    h: Float[Tensor, " N"]
    x: Float[Tensor, "N_plus_1 batch d"]
    dw: Float[Tensor, "N batch q"]
    progress: float = 0.0
    prepared: Any = None

    def __init__(self, block: Block, rows: slice = slice(None)) -> None:
        self._block, self._rows, self._calls = block, rows, itertools.count()
        self._restarts = itertools.count()
        self.source = source = block.source
        self.t, self.h = source.t, source.h
        # Copies, so that a loss may use `view` on them, or edit them.
        self.x, self.noise = (_copied(value[:, rows]) for value in (block.x, block.noise))
        equation = source.equation
        self.dw = (
            _copied(block.dw[:, rows]) if equation.jumps else self.noise[..., : equation.noise_dim]
        )
        self.at_starts = Coefficients(source.at_starts, self.t[:-1], self.x[:-1])

    def at(self, progress: float, prepared: Any) -> Self:
        self.progress, self.prepared = progress, prepared
        return self

    @cached_property
    def equation(self) -> AtAnyState:
        """Has `x0`, `horizon`, `drift(t, x)`, `diffusion(t, x)`, `driver(t, x, y, z)` and
        `terminal(x)`, for a number t and x of shape (rows, d)."""
        return AtAnyState(self.source.equation)

    def restart(
        self, t: float | Tensor, x: Tensor, steps: int, until: float | Tensor | None = None
    ) -> "PathBatch":
        """Fresh paths from the states x, (rows, d), at time t, in even steps to `until` or T.

        Their `t` runs from t on, and their `terminal` is Φ of their last states.
        """
        (t, x), horizon = self.equation.checked("restart", t, x), self.equation.horizon
        end = horizon if until is None else real_number("paths.restart: until", until)
        if not 0 <= t < min(end, horizon) or end > horizon * (1 + SAME_TIME):
            raise InputError(
                f"paths.restart needs 0 ≤ t < until ≤ T = {horizon:g}, got {t:g} and {end:g}."
            )
        steps = whole_number("paths.restart: steps", steps, high=MAX_STEPS)
        streams = partial(self._block.streams, "restart", self._rows.start, next(self._restarts))
        block = self.source.between(t, min(end, horizon), steps).walked(x, streams(), streams)
        return block.batch().at(self.progress, self.prepared)

    @cached_property
    def terminal(self) -> Float[Tensor, " batch"]:
        """Φ(X_N), of shape (batch,)."""
        return _copied(self._block.terminal[self._rows])

    @property
    def drift(self) -> Float[Tensor, "N batch d"]:
        """b at the first N dates, of shape (N, batch, d)."""
        return self.at_starts.drift

    @property
    def diffusion(self) -> Float[Tensor, "N batch d *q_if_full"]:
        """σ at the first N dates: (N, batch, d) if it is diagonal, and else (N, batch, d, q)."""
        return self.at_starts.diffusion

    def driver(
        self, y: Float[Tensor, "N batch"], z: Float[Tensor, "N batch q"]
    ) -> Float[Tensor, "N batch"]:
        """f at the first N dates, (N, batch), for y of that shape and z of (N, batch, q)."""
        return self.at_starts.driver(y, z)

    def z_from_gradient(self, gradient: Float[Tensor, "N batch d"]) -> Float[Tensor, "N batch q"]:
        """σ*∇u at the first N dates, (N, batch, q), for ∇u of shape (N, batch, d)."""
        return self.at_starts.z_from_gradient(gradient)

    def with_jump_term(self, network: nn.Module, y: Tensor, z: Tensor) -> Tensor:
        """z with the jump term of a network u(t, x) whose values at the first N dates are y.

        From then on the last column of `dw` weighs each jump by what it does to u, so that
        z·dw holds u's own compensated jumps. Without jumps it returns z.
        """
        if not self.source.equation.jumps:
            return z
        require_shape("paths.with_jump_term: y", y, "(N, batch)", self.dw.shape[:2], "use y[:-1]")
        own = Landings(*(part[:, :, self._rows] for part in self._block.landings(network.training)))
        with torch.set_grad_enabled(network.training):
            jump_term, multiplier = read_jumps(network, self.t, y, own)
        self.dw = torch.cat([self.dw[..., :-1], multiplier[..., None]], -1)
        return torch.cat([z, jump_term[..., None]], -1)

    def at_ends(self, x: Tensor) -> Coefficients:
        """`drift`, `diffusion` and `driver` at the last N dates, at states x of (N, batch, d)."""
        require_shape("paths.at_ends: x", x, "(N, batch, d)", self.x[1:].shape)
        return Coefficients(self.source.at_ends, self.t[1:], x)

    def increments(
        self, y: Float[Tensor, "N batch"], z: Float[Tensor, "N batch q"]
    ) -> Float[Tensor, "N batch"]:
        """Z_k·ΔW_k − h f_k, the Euler steps of Y, of shape (N, batch). y and z are as for f."""
        return -self.h[:, None] * self.driver(y, z) + dot(z, self.dw)

    def run_forward(
        self, y0: Tensor, z: Float[Tensor, "N batch q"]
    ) -> Float[Tensor, "N_plus_1 batch"]:
        """Y by Euler steps from y0, a number or one for each path, of shape (N + 1, batch)."""
        require_shape("paths.run_forward: z", z, "(N, batch, q)", self.dw.shape)
        source, y0 = self.source, y0.expand(self.x.shape[1])
        noise, grid = dot(z, self.dw), source.chain.grid
        if source.driver_ignored_y is not False:
            # A driver that ignores y needs no loop over the dates. That is checked on every batch.
            driver = self.driver(y0.expand_as(noise), z)
            y = torch.cat([y0[None], y0 + (noise - self.h[:, None] * driver).cumsum(0)])
            ignored = torch.equal(self.driver(y[:-1].detach(), z.detach()), driver)
            source.driver_ignored_y = source.driver_ignored_y or ignored
            if ignored:
                return y
        values = [y0]
        for k, (z_now, noise_now) in enumerate(zip(z.unbind(), noise.unbind(), strict=True)):
            driver = source.equation.driver(grid.clock(k), self.x[k], values[k], z_now)
            values.append(torch.add(values[k] + noise_now, driver, alpha=-grid.widths[k]))
        return torch.stack(values)

    def successors(self, count: int) -> Float[Tensor, "count N batch d"]:
        """Fresh draws of each X_{k+1} given X_k, of shape (count, N, batch, d).

        Draws 2i and 2i + 1 have opposite noise, so Z·ΔW cancels in their mean. Each call gives
        draws that are independent of the others.
        """
        if whole_number("paths.successors: count", count, 2) % 2:
            raise InputError(f"paths.successors: count must be even, to make pairs, got {count}.")
        return _copied(self._block.successors(next(self._calls), count)[:, :, self._rows])

    def branches(
        self, count: int
    ) -> tuple[Float[Tensor, "count N batch d"], Float[Tensor, "count N batch q"]]:
        """Independent draws of each X_{k+1} given X_k, and the `dw` that led to each."""
        count = whole_number("paths.branches: count", count)
        x, dw = self._block.branches(next(self._calls), count)
        return _copied(x[:, :, self._rows]), _copied(dw[:, :, self._rows])


def _copied(value: Tensor) -> Tensor:
    return value.clone(memory_format=torch.contiguous_format)


class Batches:
    """The batch of each iteration. It depends on the streams and the iteration alone."""

    def __init__(self, source: PathSource, streams: Streams, size: int, fixed: bool) -> None:
        self.source, self.size, self._streams, self._fixed = source, size, streams, fixed
        equation = source.equation
        numbers = size * max(len(source.t) * equation.dim, equation.sigma_size)
        self._ahead = 1 if fixed else min(max(_NUMBERS_AHEAD // numbers, 1), _MOST_BATCHES_AHEAD)
        self._last: tuple[int, Block] | None = None
        dear = equation.sigma_size >= _DEAR_SIGMA and not equation.large_chunks
        #: Whether a spare core draws the next block. With a cheap σ, it would only hold up Python.
        self._in_advance, self._next = dear and not fixed, dict[int, Callable[[], Block]]()

    def __call__(self, iteration: int) -> PathBatch:
        index, place = (0, 0) if self._fixed else divmod(iteration, self._ahead)
        if self._last is None or self._last[0] != index:
            self._last = index, self._next.pop(index, partial(self._block, index))()
            if self._in_advance:
                self._next = {index + 1: ahead(partial(self._block, index + 1))}
        return self._last[1].batch(slice(place * self.size, (place + 1) * self.size))

    def _block(self, index: int) -> Block:
        return self.source.block(partial(self._streams, "batches", index), self._ahead * self.size)

    def apart(self, key: str) -> PathBatch:
        """A batch that no iteration sees."""
        return self.source.block(partial(self._streams, key), self.size).batch()
