"""The scheme's forward path beside a reference one, on the same Brownian motion and jumps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.analysis.brownian import BrownianPath, depth_for
from bsde_torch.analysis.follower import Follower
from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.core.calculus import rms
from bsde_torch.core.errors import InputError
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.equation.gradients import typical_states
from bsde_torch.forward.chain import Chain, stacked
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import Euler, Exact, ForwardStep, Milstein, has_exact_paths
from bsde_torch.solver.discrete import DiscreteFunctions

YAndZ = Callable[[float, Tensor], tuple[Tensor, Tensor]]

#: Steps of a discretised reference path in one of the level's. The budget measures its error.
REFINEMENT = 32
#: Marks from which a closed form's U is taken. The budget measures the error that this leaves.
REFERENCE_MARKS = 32
# Where in a step ∫|Z^N − Z_t|² dt is sampled, and with what weights. The last step uses
# midpoints in √(T − t), because Z can blow up at T.
_MIDPOINTS = {0.25: 0.5, 0.75: 0.5}
_GRADED = {1 - s * s: s / 2 for s in (7 / 8, 5 / 8, 3 / 8, 1 / 8)}


@dataclass(frozen=True)
class Reference:
    """What a level is compared with: Y and Z as functions, and the step that makes its path."""

    functions: YAndZ
    guide: Callable[[float], Guess]
    step: ForwardStep
    #: Steps of the reference path in one of the level's.
    substeps: int
    #: The dates of the next finer level, if that is the reference.
    grid: TimeGrid | None = None

    @property
    def is_level(self) -> bool:
        return self.grid is not None

    @property
    def is_discretised(self) -> bool:
        return not self.is_level and self.substeps > 1

    def jump_term(self, t: float, x: Tensor) -> Tensor:
        if isinstance(self.functions, ClosedForm):
            return self.functions.settled_jump_term(t, x, REFERENCE_MARKS)
        return self.functions(t, x)[1][:, -1]

    def z_nodes(self, grid: TimeGrid, k: int) -> dict[float, float]:
        if self.is_level:
            return {0.0: 0.5, 0.5: 0.5}
        if k >= grid.steps - 1 or grid.is_even:
            return _GRADED if k >= grid.steps - 1 else _MIDPOINTS
        # Dates that crowd towards T need √(T − t) in every step: Gauss's two points in that.
        far, near = ((grid.horizon - t) ** 0.5 for t in grid.dates[k : k + 2])
        roots = ((far + near) / 2 + sign * (far - near) / 12**0.5 for sign in (1, -1))
        return {(far**2 - s * s) / (far**2 - near**2): s / (far + near) for s in roots}


def best_step(equation: Equation) -> ForwardStep:
    """The most accurate forward step that this equation allows."""
    if has_exact_paths(equation):
        return Exact()
    if not equation.traits.separable and equation.noise_dim > 1:
        return Euler()
    try:
        Milstein().check(equation)
    except InputError:
        return Euler()
    return Milstein()


def true_reference(closed: ClosedForm, equation: Equation) -> Reference:
    step = best_step(equation)
    exact = isinstance(step, Exact) and _times_of_jumps_are_immaterial(equation)
    return Reference(closed, closed.guess, step, 1 if exact else REFINEMENT)


def _times_of_jumps_are_immaterial(equation: Equation) -> bool:
    """Whether an exact step stays exact with its jumps moved to its start, as in Merton's model."""
    if not equation.jumps:
        return True
    if equation.events or "jump" in equation.traits.timed:
        return False
    x = typical_states(equation)
    chain = Chain(equation, Exact(), TimeGrid.even(equation.horizon, 4))
    noise = chain.noise(1, Stream(x, "order of jumps"), len(x), least_rate=8 / equation.horizon)
    gaussian, jumps = noise[:, : chain.noise_dim], noise[:, chain.noise_dim :]
    first = chain.move(1, x)(noise)
    last = equation.jumps.applied(equation.time(0.0), chain.move(1, x)(gaussian), jumps)
    return rms(first - last) <= 1e3 * torch.finfo(x.dtype).eps * rms(first)


class Moment(NamedTuple):
    """A time `part` of the way through step k."""

    k: int
    part: float
    t: float
    reference: Tensor  # the reference path now
    scheme: Tensor  # the scheme's path at date k
    noise: Tensor | None  # since date k
    fed: Tensor | None = None  # the noise since the moment before


def walk(
    level: DiscreteFunctions,
    reference: Reference,
    paths: int,
    keys: tuple[object, ...],
    middles: bool = False,
    bump: Tensor | None = None,
) -> Iterator[Moment]:
    """Every date, and the reference's times inside the steps. `bump` is added to the first ΔW."""
    equation, grid, steps = level.equation, level.grid, level.steps
    even = {j / reference.substeps for j in range(1, reference.substeps + 1)}
    even |= {0.5} if middles else set()
    parts = [(even | set(reference.z_nodes(grid, k))) - {0.0} for k in range(steps)]
    for k, part in map(grid.locate, reference.grid.dates if reference.grid else ()):
        if part and min(abs(part - other) for other in parts[k]) > 1e-6:
            parts[k].add(part)
    shares = [sorted(own) for own in parts]
    fine = grid.cut(shares)
    true = Follower(
        Chain(equation, reference.step, reference.grid or fine, reference.guide),
        equation.starts(paths),
    )
    scheme, width = Follower(level.chain, true.x), true.chain.noise_dim
    brownian = BrownianPath(equation.x0, paths, width, equation.horizon, "errors", *keys)
    increments = brownian.increments(
        [round(t / grid.horizon, 15) for t in fine.dates[1:]],
        depth_for(steps * (REFINEMENT if reference.is_discretised else 4)),
    )
    increments = equation.jumps.along(increments, fine.dates, Stream(true.x, "jumps", *keys))
    # The extra Gaussians of fine exact steps aggregate into the coarse one by composition.
    composed = level.chain.noise_dim > equation.noise_dim
    noise = None
    for k, t in enumerate(grid.dates):
        x = true.at(t)
        x_scheme = x if composed else scheme.x
        yield Moment(k, 0.0, t, x, x_scheme, None, noise)
        for part in shares[k] if k < steps else ():
            noise, now = next(increments), grid.time(k, part)
            if bump is not None:
                noise, bump = noise + pad(bump, (0, noise.shape[1] - bump.shape[1])), None
            true.feed(noise, now)
            noise = level.chain.narrowed(noise, width)
            scheme.feed(noise, now)
            if part < 1:
                yield Moment(k, part, now, true.at(now), x_scheme, scheme.noise, noise)


def on_these_paths(
    level: DiscreteFunctions, moments: Iterator[Moment], states: Callable[[Moment], Tensor]
) -> YAndZ:
    """Y and Z of a level that has no u(t, x), for the states of one walk and no others."""
    x, noises, since = [], [], None
    for moment in moments:
        since = since if moment.fed is None else level.chain.joined(since, moment.fed)
        if not level.grid.locate(moment.t).share:
            x.append(states(moment))
            noises += [] if since is None else [since]
            since = None
    assert level.network is not None
    y, z = level.network.along(torch.stack(x), stacked(noises))

    def values(t: float, states: Tensor) -> tuple[Tensor, Tensor]:
        k = level.grid.locate(t).k
        return y[k, : len(states)], z[min(k, level.steps - 1), : len(states)]

    return values


def scheme_state(level: DiscreteFunctions, moment: Moment) -> Tensor:
    """The scheme's step from date k, cut short at the moment."""
    if moment.noise is None:
        return moment.scheme
    if level.chain.noise_dim > level.equation.noise_dim:
        return moment.reference
    return level.chain.move(moment.k, moment.scheme, moment.part)(moment.noise)
