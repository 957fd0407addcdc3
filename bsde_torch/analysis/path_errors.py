"""The errors along paths, on fresh paths and in chunks."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import torch
from torch import Tensor

from bsde_torch.analysis.norms import GROUPS, Measured, log_power_sums, norm
from bsde_torch.analysis.reference import (
    Moment,
    Reference,
    YAndZ,
    on_these_paths,
    scheme_state,
    walk,
)
from bsde_torch.core.random import Stream, chunk_sizes
from bsde_torch.core.threads import side_by_side
from bsde_torch.equation.base import Equation
from bsde_torch.forward.dates import Place
from bsde_torch.forward.starts import draw_starts
from bsde_torch.forward.steps import Euler, Gaussian, Move
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.training.path_scheme import is_pathwise

Sums = dict[str, Tensor]
_THINNING = 8  # in several dimensions, one path in so many is followed between the dates
_PATHS_OF_JUMP_TERM = 256  # of a chunk, since the true U of each takes a mean over marks


@dataclass(frozen=True)
class Gap:
    """Scheme minus reference at one time, and the paper's first-order terms for it."""

    x: Tensor
    y: Tensor
    z: Tensor
    y_linear: Tensor  # ∇u ΔX
    z_linear: Tensor  # ∇[∇u σ] ΔX
    y_scheme: Tensor
    z_scheme: Tensor
    #: The scheme's U in one column, or no column without jumps.
    jump_term: Tensor


def along(functions: YAndZ, t: float, x: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """The derivatives of Y and Z along a direction. Any function of (t, x) will do."""
    step = 1e-4 if x.dtype == torch.float64 else 1e-1
    ahead, behind = functions(t, x + step * direction), functions(t, x - step * direction)
    y_slope, z_slope = ((a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True))
    return y_slope, z_slope


def gap(
    level: DiscreteFunctions,
    reference: YAndZ,
    moment: Moment,
    linear: bool = True,
    own: YAndZ | None = None,
) -> Gap:
    """`own` gives the scheme's Y and Z in the place of the level's functions."""
    x, x_scheme, t = moment.reference, scheme_state(level, moment), moment.t
    if t == 0:
        y_scheme, z_scheme = level.at_x0(len(x))
        y, z = reference(t, x[:1])
    else:
        (y_scheme, z_scheme), (y, z) = (own or level)(t, x_scheme), reference(t, x)
    width = level.equation.noise_dim
    z_scheme, jump_term = z_scheme[:, :width], z_scheme[:, width:]
    dx, dy, dz = x_scheme - x, y_scheme - y, z_scheme - z[:, :width]
    y_linear, z_linear = torch.zeros_like(dy), torch.zeros_like(dz)
    if linear and dx.abs().max() > 1e3 * torch.finfo(x.dtype).eps * x.abs().max():
        y_linear, z_linear = along(reference, t, x, dx)
    return Gap(dx, dy, dz, y_linear, z_linear, y_scheme, z_scheme, jump_term)


class _Frozen(Euler):
    """The rest of an Euler step, with the coefficients that it had at its first date."""

    def __init__(self, t: float, x: Tensor) -> None:
        super().__init__()
        self.t, self.x, self.done = t, x, 0

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        # The states come in order, in pieces.
        first = self.x[self.done : self.done + len(x)]
        self.done += len(x)
        mean = x + h * equation.drift(self.t, first)
        return Gaussian(mean, equation.diffusion(self.t, first)).move


class _Chunk:
    """One pass over some paths."""

    def __init__(
        self, level: DiscreteFunctions, reference: Reference, names: Collection[str], p: float
    ) -> None:
        self.level, self.reference, self.names, self.p = level, reference, names, p
        self.sums: dict[str, list[Tensor]] = defaultdict(list)
        self.own: YAndZ = level

    def record(self, name: str, value: Tensor, p: float | None = None) -> None:
        lengths = value.abs() if value.ndim == 1 else value.norm(dim=1)
        self.sums[name].append(log_power_sums(lengths, p or self.p))

    def evaluate_ahead(self, paths: int, keys: tuple[object, ...]) -> None:
        """A method with no u(t, x) takes whole paths, so they are walked once beforehand."""
        moments = partial(walk, self.level, self.reference, paths, keys)
        self.own = on_these_paths(self.level, moments(), attrgetter("scheme"))
        if isinstance(finer := self.reference.functions, DiscreteFunctions):
            values = on_these_paths(finer, moments(), attrgetter("reference"))
            self.reference = replace(self.reference, functions=values)

    def run(self, paths: int, keys: tuple[object, ...], tick: Callable[[], None]) -> Sums:
        if is_pathwise(self.level.method.scheme):
            self.evaluate_ahead(paths, keys)
        level, reference, names, x0 = self.level, self.reference, self.names, self.level.equation.x0
        middles = any("between" in name for name in names)
        moments = walk(level, reference, paths, keys, middles)
        bumped: Iterable[Moment | None] = itertools.repeat(None)
        # E|Dξ|² = |D|² for a standard normal ξ, so one bump serves in any dimension.
        self.bump = (1e-4 if x0.dtype == torch.float64 else 1e-2) * level.equation.horizon**0.5
        if "malliavin" in names:
            bump = Stream(x0, "bump", *keys).normal(paths, level.equation.noise_dim, std=self.bump)
            bumped = walk(level, reference, paths, keys, middles, bump)
        z_integral, self.slope_integral = x0.new_zeros(paths), x0.new_zeros(paths)
        for moment, twin in zip(moments, bumped, strict=False):
            if moment.part == 0:
                tick()
                z_scheme = self.at_date(moment, twin)
            elif moment.part == 0.5 and middles:
                self.between(moment)
            weight = reference.z_nodes(level.grid, moment.k).get(moment.part)
            if weight and moment.k < level.steps and "e_p" in names:
                x = moment.reference[: 1 if moment.t == 0 else None]
                z = reference.functions(moment.t, x)[1][:, : z_scheme.shape[1]]
                z_integral += weight * level.grid.widths[moment.k] * (z_scheme - z).square().sum(1)
        self.record("z_integral", z_integral.sqrt())
        self.record("z_slope", self.slope_integral.sqrt(), 2)
        if level.method.start is not None and "u_start" in names:
            x = draw_starts(level.method.start, x0, paths, "errors", *keys)
            self.record("u_start", level(0.0, x)[0] - reference.functions(0.0, x)[0])
        return {name: torch.stack(values) for name, values in self.sums.items()}

    def at_date(self, moment: Moment, twin: Moment | None) -> Tensor:
        level, functions, names = self.level, self.reference.functions, self.names
        linear = "y_residual" in names or "z_residual" in names
        here = gap(level, functions, moment, linear, self.own)
        self.record("x_strong", here.x)
        self.record("y_strong", here.y)
        self.record("y_residual", here.y - here.y_linear)
        if moment.k < level.steps:
            self.record("z_strong", here.z)
            self.record("z_residual", here.z - here.z_linear)
        if moment.k < level.steps and "jump_strong" in names:
            x = moment.reference[:_PATHS_OF_JUMP_TERM]
            miss = here.jump_term[: len(x), 0] - self.reference.jump_term(moment.t, x)
            self.record("jump_strong", (len(here.y) / len(x)) ** (1 / self.p) * miss)
        if "u_gap" in names:
            exact = (
                here.y_scheme - here.y if moment.k == 0 else functions(moment.t, moment.scheme)[0]
            )
            self.record("u_gap", here.y_scheme - exact)
        if twin is not None and moment.k > 0:
            there = gap(level, functions, twin, linear=False)
            self.record("y_slope", (there.y - here.y) / self.bump, 2)
            if moment.k < level.steps:
                z_slope = (there.z - here.z) / self.bump
                self.slope_integral += level.grid.widths[moment.k] * z_slope.square().sum(1)
        return here.z_scheme

    def between(self, moment: Moment) -> None:
        level, k, paths = self.level, moment.k, len(moment.scheme)
        # Each value takes a quadrature. With several axes, a few of the paths stand for all.
        few = paths if level.equation.dim == 1 else GROUPS * -(-paths // (_THINNING * GROUPS))
        scale = (paths / few) ** (1 / self.p)
        assert moment.noise is not None
        rows = (value[:few] for value in (moment.reference, moment.scheme, moment.noise))
        moment = Moment(k, moment.part, moment.t, *rows)
        here = gap(level, self.reference.functions, moment)
        self.record("y_between", scale * (here.y - here.y_linear))
        self.record("z_between", scale * (here.z - here.z_linear))
        if "z_between_printed" in self.names:
            frozen, x = _Frozen(level.grid.clock(k), moment.scheme), moment.reference + here.x
            steps = level.steps_from(Place(k, moment.part), x, level.rule(k), frozen)
            z = torch.cat([step.z for step in steps])
            self.record("z_between_printed", scale * (z - here.z_scheme + here.z - here.z_linear))


class PathErrors:
    """The errors of one level. Chunk i has the same paths for every level, scheme and reference."""

    def __init__(self, names: Collection[str], p: float, paths: int, seed: int) -> None:
        self.names = [name for name in names if name not in ("y0", "z0", "x_weak")]
        self.p, self.paths, self.seed = p, paths, seed

    def sizes(self, level: DiscreteFunctions) -> list[int]:
        """A small first chunk, on which the budget is drawn up, and then the rest."""
        paths = GROUPS * -(-level.method.team.share(self.paths) // GROUPS)
        most = min(8192, max(level.equation.chunk, 2 * GROUPS))
        first = min(paths, most // 2, max(GROUPS, paths // 8 // GROUPS * GROUPS))
        return [first, *chunk_sizes(paths - first, most)]

    def measure(
        self, level: DiscreteFunctions, reference: Reference, report: Callable[[float], None]
    ) -> tuple[dict[str, Measured], dict[str, Measured]]:
        """The errors over all paths, and over the first chunk."""
        jobs, done = list(enumerate(self.sizes(level))), itertools.count(1)

        def tick() -> None:
            report(next(done) / (len(jobs) * (level.steps + 1)))

        first: Sums = {}
        total: Sums = {}
        for group in range(0, len(jobs), 16):
            for sums in side_by_side(
                lambda job: self._chunk(level, reference, *job, tick),
                jobs[group : group + 16],
                level.equation.x0,
            ):
                first = first or sums
                total = {n: total[n].logaddexp(sums[n]) for n in sums} if total else sums
        paths = sum(size for _, size in jobs)
        return self._norms(level, total, paths), self._norms(level, first, jobs[0][1])

    def on_first_chunk(self, level: DiscreteFunctions, reference: Reference) -> dict[str, Measured]:
        size = self.sizes(level)[0]
        return self._norms(level, self._chunk(level, reference, 0, size, lambda: None), size)

    def _chunk(
        self,
        level: DiscreteFunctions,
        reference: Reference,
        index: int,
        size: int,
        tick: Callable[[], None],
    ) -> Sums:
        keys = (self.seed, level.method.team.rank, index)
        return _Chunk(level, reference, self.names, self.p).run(size, keys, tick)

    def _norms(self, level: DiscreteFunctions, sums: Sums, paths: int) -> dict[str, Measured]:
        made_of = {"e_p": ("y_strong", "z_integral"), "malliavin": ("y_slope", "z_slope")}
        return {
            name: norm(
                [sums[part] for part in made_of.get(name, (name,))],
                2 if name == "malliavin" else self.p,
                paths,
                level.method.team,
            )
            for name in self.names
        }
