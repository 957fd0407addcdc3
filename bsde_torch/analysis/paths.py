"""The scheme's forward path beside a reference one, on the same Brownian motion."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.core.errors import InputError
from bsde_torch.forward.brownian import BrownianPath, depth_for
from bsde_torch.forward.steps import Euler, Exact, ForwardStep, Milstein, has_exact_paths
from bsde_torch.problem.equation import Equation
from bsde_torch.solver.solution import DiscreteFunctions

YAndZ = Callable[[float, Tensor], tuple[Tensor, Tensor]]

REFINEMENT = 32
# Where in a step ∫|Z^N − Z_t|² dt is sampled, and with what weights. The last step uses
# midpoints in √(T − t), because Z can blow up at T.
_MIDPOINTS = {0.25: 0.5, 0.75: 0.5}
_GRADED = {1 - s * s: s / 2 for s in (7 / 8, 5 / 8, 3 / 8, 1 / 8)}


@dataclass(frozen=True)
class Reference:
    """What a level is compared with: Y and Z as functions, and the step that makes its path."""

    functions: YAndZ
    step: ForwardStep
    #: Steps of the reference path in one of the level's.
    substeps: int
    #: Whether it is the next finer level, whose Z is constant between its dates.
    is_level: bool = False

    @property
    def is_discretised(self) -> bool:
        return not self.is_level and not isinstance(self.step, Exact)

    def z_nodes(self, last: bool) -> dict[float, float]:
        return {0.0: 0.5, 0.5: 0.5} if self.is_level else _GRADED if last else _MIDPOINTS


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


def true_reference(closed: YAndZ, equation: Equation) -> Reference:
    step = best_step(equation)
    return Reference(closed, step, 1 if isinstance(step, Exact) else REFINEMENT)


@dataclass(frozen=True)
class Moment:
    """A time `part` of the way through step k."""

    k: int
    part: float
    t: float
    reference: Tensor  # the reference path now
    scheme: Tensor  # the scheme's path at date k
    noise: Tensor | None  # since date k


def walk(
    level: DiscreteFunctions,
    reference: Reference,
    paths: int,
    keys: tuple[object, ...],
    middles: bool = False,
    bump: Tensor | None = None,
) -> Iterator[Moment]:
    """Every date, and the reference's times inside the steps. `bump` is added to the first ΔW."""
    equation, steps, h = level.equation, level.steps, level.h
    even = {j / reference.substeps for j in range(1, reference.substeps + 1)}
    even |= {0.5} if middles else set()
    parts = [sorted((even | set(reference.z_nodes(k == steps - 1))) - {0.0}) for k in range(steps)]
    width = reference.step.noise_dim(equation)
    brownian = BrownianPath(equation.x0, paths, width, equation.horizon, "errors", *keys)
    increments = brownian.increments(
        [(k + part) / steps for k in range(steps) for part in parts[k]],
        depth_for(steps * (REFINEMENT if reference.is_discretised else 4)),
    )
    x = x_scheme = equation.starts(paths)
    for k in range(steps):
        yield Moment(k, 0.0, k * h, x, x_scheme, None)
        done, total = 0.0, x.new_zeros(paths, width)
        for part in parts[k]:
            noise = next(increments)
            if bump is not None:
                noise, bump = noise + pad(bump, (0, width - bump.shape[1])), None
            x = reference.step(equation, (k + done) * h, x, (part - done) * h)(noise)
            done, total = part, total + noise
            if part < 1:
                yield Moment(k, part, (k + part) * h, x, x_scheme, total)
        x_scheme = scheme_state(level, Moment(k, 1.0, (k + 1) * h, x, x_scheme, total))
    yield Moment(steps, 0.0, equation.horizon, x, x_scheme, None)


def scheme_state(level: DiscreteFunctions, moment: Moment) -> Tensor:
    """The scheme's step from date k, cut short at the moment."""
    equation, forward, h = level.equation, level.method.forward, level.h
    if moment.noise is None:
        return moment.scheme
    if forward.noise_dim(equation) > equation.noise_dim:
        # The extra Gaussians of fine exact steps aggregate into the coarse one by composition.
        return moment.reference
    noise = moment.noise[:, : equation.noise_dim]
    return forward(equation, moment.k * h, moment.scheme, moment.part * h)(noise)
