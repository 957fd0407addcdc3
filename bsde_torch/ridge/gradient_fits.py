"""One date's fit under targets=formula: a ridge function, fitted to the targets' gradients."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bsde_torch.backward.base import Level, checked_target
from bsde_torch.backward.date_fitter import DateFitter
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.backward.functions import DateFit
from bsde_torch.core.calculus import finite, grad_of_sum, joined, leaf, rms
from bsde_torch.core.threads import side_by_side
from bsde_torch.expectations.fields import Field, Fitted, Terminal
from bsde_torch.forward.dates import Place
from bsde_torch.regressors.base import Data, State

_LAST_PAIRS = 2  # successors for what the fit of Φ misses
_MOST_DROPPED = 0.02  # of the rows, that stray from the next fit or from the model's domain
_OUTLIER = 1e3  # times the ninth decile of the gradients' lengths
_SHARPEST = 2.5  # times the spread of X over that of one step
_TERMINAL_SHARE = 5 / 32  # of the goal; Φ is sampled where its fit misses, so that may be worse


class GradientFitter(DateFitter):
    fits_terminal = True

    def fit(self, k: int, states: Tensor, following: Field, previous: DateFit | None) -> DateFit:
        level, x, rows = self.level, states, max(1, self.equation.chunk // 2)
        if previous is None:
            return self.method.terminal_fit or fit_terminal(level, x)
        pairs, parts = 1 if following.stand_in is following else _LAST_PAIRS, x.split(rows)

        def piece(index: int) -> tuple[Tensor, Tensor, Tensor]:
            step = self.step(k, leaf(parts[index]), following, 0, pairs, index)
            y = checked_target(self.method.scheme, step)
            return y.detach(), grad_of_sum(y, step.x), step.strays()

        def starts(x: Tensor, _: Tensor) -> list[Tensor]:
            """The units of the next date's fit, blurred by this step."""
            kind: Any = self.method.expectation
            steps = (kind(level.chain, Place(k, 0.0), v, following, x[:0]) for v in x.split(rows))
            return (
                [torch.cat([s.blurred_units() for s in steps])] if len(previous.state["a"]) else []
            )

        y, gradient, strays = joined(side_by_side(piece, range(len(parts)), x))
        self.guard(k, finite(y))
        if 0 < strays.sum() <= _MOST_DROPPED * len(x):
            # Each gives its place to a sound row, since every rank must hold as many.
            kept = torch.arange(len(x), device=x.device)
            kept[strays] = kept[~strays][-int(strays.sum()) :]
            x, y, gradient = x[kept], y[kept], gradient[kept]
        fit = fitted_ridge(self.guard, k, x, y, gradient, starts, previous.state)
        fitted, x0 = Fitted(self.regressor, fit.state), self.equation.starts(1)
        self.monitor(1, fit.loss, lambda: (fit.residual, fitted.value(x0)))
        return fit


def fit_terminal(level: Level, x: Tensor | None = None) -> DateFit:
    """Φ as a ridge function, on the states x of the horizon. Levels may share it."""
    if x is None:
        x = next(level.training_paths(widen=True).backward(from_horizon=True))[1]
    y, gradient = Terminal(level.method.equation).value_and_gradient(x)
    return fitted_ridge(DivergenceGuard(level), level.steps, x, y, gradient, lambda *_: [], None)


def fitted_ridge(
    guard: DivergenceGuard,
    k: int,
    x: Tensor,
    y: Tensor,
    gradient: Tensor,
    starts: Callable[[Tensor, Tensor], list[Tensor]],
    previous: State | None,
) -> DateFit:
    """`starts` gives activations to start from, for the states that are kept and their rows."""
    level, method, ridge = guard.level, guard.level.method, guard.level.method.evaluator()
    x, y, gradient = map(method.team.gather, (x, y, gradient))
    lengths = finite(gradient * x.std(0)).norm(dim=1)
    usual = lengths <= _OUTLIER * lengths.sort().values[len(x) * 9 // 10]
    sound = y.isfinite() & gradient.isfinite().all(1) & (usual | (usual.sum() < 0.999 * len(x)))
    if not sound.all():
        if sound.sum() < (1 - _MOST_DROPPED) * len(x):
            guard.fail(k, "its values are not finite")
        x, y, gradient = x[sound], y[sound], gradient[sound]
    # The misses of the dates add up, so each gets its share of the goal.
    share, held = _TERMINAL_SHARE if k == level.steps else 1 / level.steps, len(x) // 16
    # Events are sampled, and sharp units would fit that noise. A step smooths what is real.
    sampled = k < level.steps and method.equation.has_dear_steps
    sharpest = (
        _SHARPEST * (level.grid.horizon / level.grid.widths[k]) ** 0.5 if sampled else math.inf
    )
    blunt, sharpest = method.effort.sharpest < sharpest, min(sharpest, method.effort.sharpest)
    data = Data(
        x[held:], y[held:, None], x[:held], y[:held, None], level.shared_stream(k), noisy=sampled,
        effort=method.effort.size, gradient=gradient[held:], goal=method.effort.goal * share,
        starts=[] if blunt else starts(x[held:], sound.nonzero()[held:, 0]), sharpest=sharpest,
        tick=lambda: level.report(1 - k / level.steps),
    )  # fmt: skip
    try:
        state = ridge.fit(data, previous)
    except torch.linalg.LinAlgError:
        guard.fail(k, "its least-squares problem broke down")
    misses = ridge.predict_first(state, x[: 2 * held]) - y[: 2 * held]
    return DateFit(state, *x.aminmax(dim=0), rms(misses[held:]) ** 2, rms(misses[:held]))
