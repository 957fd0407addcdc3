"""The backward loop for targets=formula: each date is fitted on its targets' gradients."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, grad_of_sum, leaf, rms
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import side_by_side
from bsde_torch.forward.dates import Place
from bsde_torch.forward.steps import euler_law
from bsde_torch.regressors.base import State
from bsde_torch.regressors.ridge import Ridge, activations, blurred_activations
from bsde_torch.regressors.ridge_fit import Effort, fit_gradients
from bsde_torch.schemes import targets
from bsde_torch.schemes.base import Level, Result, checked_target
from bsde_torch.schemes.divergence import DivergenceGuard
from bsde_torch.schemes.functions import DateFit, Field, Fitted, Terminal
from bsde_torch.schemes.step import Step

_LAST_PAIRS = 2  # successors for what the fit of Φ misses
_MOST_DROPPED = 0.02  # of the rows, which a step out of the model's domain has spoilt
_OUTLIER = 1e3  # times the ninth decile of the gradients' lengths
_TERMINAL_GOAL = 5.0  # Φ is sampled where its fit misses, so that may be worse than the others


def _fit_date(
    level: Level,
    k: int,
    x: Tensor,
    y: Tensor,
    gradient: Tensor,
    starts: Callable[[Tensor], list[Tensor]],
    previous: State | None,
) -> DateFit:
    method, grid = level.method, level.grid
    x, y, gradient = map(method.team.gather, (x, y, gradient))
    lengths = finite(gradient * x.std(0)).norm(dim=1)
    usual = lengths <= _OUTLIER * lengths.kthvalue(len(x) * 9 // 10 + 1).values
    sound = y.isfinite() & gradient.isfinite().all(1) & (usual | (usual.sum() < 0.999 * len(x)))
    if not sound.all():
        if sound.sum() < (1 - _MOST_DROPPED) * len(x):
            DivergenceGuard(level).fail(k, "its values are not finite")
        x, y, gradient = x[sound], y[sound], gradient[sound]
    # The misses of the dates add up, so each gets its share of the goal.
    share = _TERMINAL_GOAL / 32 if k == grid.steps else 1 / grid.steps
    effort, held = Effort(method.effort.goal * share, method.effort.size), len(x) // 16
    try:
        state = fit_gradients(
            x[held:],
            y[held:],
            gradient[held:],
            starts(x[held:]),
            previous,
            effort,
            level.shared_stream(k),
            lambda: level.report(1 - k / grid.steps),
        )
    except torch.linalg.LinAlgError:
        DivergenceGuard(level).fail(k, "its least-squares problem broke down")
    misses = Ridge().predict_first(state, x[: 2 * held]) - y[: 2 * held]
    return DateFit(state, *x.aminmax(dim=0), rms(misses[held:]) ** 2, rms(misses[:held]))


def fit_terminal(level: Level, x: Tensor | None = None) -> DateFit:
    """Φ as a ridge function, on the states x of the horizon. Levels may share it."""
    if x is None:
        x = next(level.training_paths(widen=True).backward(from_horizon=True))[1]
    y, gradient = Terminal(level.method.equation).value_and_gradient(x)
    return _fit_date(level, level.steps, x, y, gradient, lambda x: [], None)


class GradientRecursion:
    def __init__(self, level: Level) -> None:
        self.level, self.method, self.equation = level, level.method, level.method.equation
        self.guard, self.fits = DivergenceGuard(level), dict[int, DateFit]()

    def run(self) -> Result:
        level, following, monitor = self.level, Field(), self.level.monitor()
        for k, states in level.training_paths(widen=True).backward(from_horizon=True):
            self.guard.finite(k, states)
            if k == level.steps:
                self.fits[k] = self.method.terminal_fit or fit_terminal(level, states)
                following = Terminal(self.equation, Fitted(Ridge(), self.fits[k].state))
                continue
            if k == 0:
                y0, z0 = self.at_x0(following)
            if k > 0 or self.method.start is not None:
                self.fits[k] = self.fit_date(k, states, following)
                following = Fitted(Ridge(), self.fits[k].state)
                monitor(1, self.fits[k].loss, partial(self.reading, k))
            level.report(1 - k / level.steps)
        return Result(y0, z0, self.fits)

    def reading(self, k: int) -> tuple[float, Tensor]:
        return self.fits[k].residual, Ridge().predict(self.fits[k].state, self.equation.starts(1))

    def step(self, k: int, x: Tensor, following: Field, stream: Stream, pairs: int) -> Step:
        successors = targets.sampled("formula", stream, pairs, len(x), self.equation.noise_dim)
        return Step(self.level.chain, Place(k, 0.0), x, following, successors)

    def at_x0(self, following: Field) -> tuple[float, Tensor]:
        team, scheme, stream = self.method.team, self.method.scheme, self.level.stream(0, "x0")
        step = self.step(
            0, self.equation.starts(1), following, stream, team.share(self.method.paths)
        )
        y, z = checked_target(scheme, step), scheme.hedge(step)
        self.guard(0, y, z)
        return float(team.mean(y)), team.mean(z[0])

    def fit_date(self, k: int, states: Tensor, following: Field) -> DateFit:
        level, previous = self.level, self.fits[k + 1].state
        pairs = 1 if following.stand_in is following else _LAST_PAIRS
        parts = states.split(max(1, self.equation.chunk // 2))

        def piece(index: int) -> tuple[Tensor, Tensor]:
            x = leaf(parts[index])
            step = self.step(k, x, following, level.stream(k, index), pairs)
            y = checked_target(self.method.scheme, step)
            return y.detach(), grad_of_sum(y, x)

        def starts(x: Tensor) -> list[Tensor]:
            equation, h = self.equation.under(following.guess), level.grid.widths[k]
            law = (euler_law(equation, level.grid.clock(k), v, h) for v in x.split(len(parts[0])))
            blurred = torch.cat([blurred_activations(previous, *one, h) for one in law])
            return [blurred, activations(previous, x)]

        y, gradient = map(
            torch.cat, zip(*side_by_side(piece, range(len(parts)), states), strict=True)
        )
        self.guard(k, finite(y))
        bare = previous["w"].shape[1] == 0
        return _fit_date(
            level, k, states, y, gradient, (lambda x: []) if bare else starts, previous
        )
