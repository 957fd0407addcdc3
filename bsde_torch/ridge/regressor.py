"""Fitting a ridge function to gradients, of which each state gives d (Huge and Savine 2020).

The quadratic part is projected out. What it leaves spans a few directions, and the units live in
those. Units are chosen greedily and then moved by Levenberg–Marquardt steps, whose Gram matrix
factorises, so that it costs no more than one for values.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite
from bsde_torch.core.chart import Chart
from bsde_torch.core.devices import moved_like, widest
from bsde_torch.core.random import Stream
from bsde_torch.regressors.base import Data, Regressor, State
from bsde_torch.regressors.least_squares import forward_selection
from bsde_torch.ridge.envelope import truncated, with_envelope
from bsde_torch.ridge.function import activations, gaussian_mean, normal_law, value
from bsde_torch.ridge.main_effects import MainEffects, main_effects
from bsde_torch.ridge.values import LEAST_SUPPORT, fitted_to_values
from bsde_torch.ridge.whitening import Frame, principal_directions

FEW_DIRECTIONS, MOST_DIRECTIONS = 12, 24  # each is a parameter of every unit
_WORTH_MORE_DIRECTIONS = 0.02  # of the curved part's square, if the few leave that much
_CANDIDATES = 160  # new units to choose from; their Gram matrix costs the square
_MOST_PARAMETERS = 640  # of the units together; a step costs their square
_SHARPEST = 300.0  # per standard deviation
_SHARPEST_BESIDE = 1.0  # main effects; sharper units would follow single rows in the tails
_PEAK = 0.4  # n(0): the slope of a step of height 1, made of units of sharpness 1
_FIRST_ROUNDS, _FIRST_STEPS, _LATER_STEPS = 8, 5, 2  # later dates start from a good fit
_RESTARTS, _STUCK = 2, 1e-3  # a first fit with this relative squared miss is in a local minimum
_STALLED = 0.85  # a round that leaves this much of the squared miss is the last
_CHANGED = 10  # a squared miss this many times what is allowed is that of another function
# What units cannot follow acts like noise: in a sparse tail, huge ones would cancel on the rows.
_OF_THE_MISS = 0.1
_GROWN = 1.5  # a squared miss this many times the last trained one calls for training


class _Units(NamedTuple):
    w: Tensor  # (directions + 1, units), with the biases last
    a: Tensor
    loss: float
    misses: Tensor


def _goal(data: Data) -> float:
    """The relative squared miss to aim at, as far as rounding allows."""
    return max(data.goal, 30 * torch.finfo(data.x.dtype).eps) ** 2


class _Problem:
    def __init__(
        self, frame: Frame, gradient: Tensor, size: float, data: Data, reached: float
    ) -> None:
        """Squared misses are relative to `size`, as is `reached`, that of the last trained fit."""
        self.frame, self.size, self.goal = frame, size, _goal(data) * size
        self.sharpest, curved = min(data.sharpest, _SHARPEST), frame.curved_part(gradient)
        self.ridge = max(1e-10, 8 * torch.finfo(gradient.dtype).eps)
        axes, left = principal_directions(curved)
        support = LEAST_SUPPORT if data.noisy else _OF_THE_MISS * min(reached, LEAST_SUPPORT)
        self.penalty = support / len(gradient)
        rank = int((left > self.goal / 4).sum())
        if rank > FEW_DIRECTIONS:
            needed = int((left > _WORTH_MORE_DIRECTIONS * left[0]).sum())
            rank = min(max(needed, FEW_DIRECTIONS), MOST_DIRECTIONS)
        self.axes, self.beyond = axes[:, :rank], float(left[rank])
        self.target, self.slopes = curved @ self.axes, gradient @ self.axes
        self.s = torch.cat([frame.v @ self.axes, torch.ones_like(frame.root)], 1)
        self.most = int(data.effort * min(16 + 8 * rank, max(32, _MOST_PARAMETERS // (rank + 1))))

    def is_met(self, units: _Units) -> bool:
        return units.loss <= max(self.goal, self.beyond / 4)

    def _system(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The units' curved slopes, and the normal equations for their coefficients."""
        slopes, directions = self.frame.curved_part(normal_law(self.s @ w)[0]), w[:-1]
        gram = widest(slopes.T @ slopes) * widest(directions.T @ directions)
        # Relative to a unit's whole slope too, which stops units from cancelling on the sample.
        lengths = widest(directions.square().sum(0))
        floor = gram.diagonal() + 1e-3 * lengths + 1e-30
        gram.diagonal().add_(self.ridge * floor + self.penalty * lengths)
        return slopes, gram, widest((slopes.T @ self.target * directions.T).sum(1))

    def solved(self, w: Tensor) -> _Units:
        w = w / (w[:-1].norm(dim=0) / self.sharpest).clamp(min=1)
        slopes, gram, right = self._system(w)
        a = moved_like(torch.linalg.solve_ex(gram, right).result, w)
        misses = self.target - slopes @ (w[:-1] * a).T
        return _Units(w, a, float(misses.square().sum().nan_to_num(torch.inf)), misses)

    def carried(self, activations: Tensor) -> _Units:
        parts = self.frame.affine_part(activations)
        return self.solved(torch.cat([self.axes.T @ parts[1:], parts[:1]]))

    def _candidates(self, units: _Units, stream: Stream) -> Tensor:
        """New units where the miss is, facing the way in which it or the gradient changes."""
        here = stream.choice(units.misses.square().sum(1) + 1e-30, _CANDIDATES)
        there, misses = stream.permutation(len(self.s))[here], units.misses / self.frame.root
        kind = torch.arange(_CANDIDATES, device=here.device)[:, None] % 3
        faces = (self.slopes[here] - self.slopes[there]).where(kind == 0, misses[here])
        faces = faces + (kind == 1) * 0.5 * faces.norm(dim=1, keepdim=True) * stream.normal(
            *faces.shape
        )
        steepness = 0.5 * 16 ** stream.uniform(_CANDIDATES, 1)
        w = faces / faces.norm(dim=1, keepdim=True).clamp(min=1e-30) * steepness
        b = stream.normal(_CANDIDATES) - (w * self.s[here, :-1]).sum(1)
        # A kink is reached far sooner by sharpening a unit than by moving it.
        return torch.cat([units.w, 3 * units.w, torch.cat([w.T, b[None]])], 1)

    def chosen(self, units: _Units, stream: Stream) -> _Units:
        """From these units and new ones, those that lower the miss most, one after the other."""
        w = self._candidates(units, stream)
        w = w[:, w[:-1].norm(dim=0) <= 1.001 * self.sharpest]
        (_, gram, right), loss = self._system(w), float(self.target.square().sum())
        rows = len(self.s)
        picked = forward_selection(gram, right, loss, rows, self.most, self.ridge, self.goal / 4)
        return self.solved(w[:, picked])

    def _normal_equations(self, units: _Units) -> tuple[Tensor, Tensor]:
        """For the changes of a and of a·w. The slope of unit j is N(p_j) w_j."""
        (width, count), w, s = units.w.shape, units.w[:-1], self.s
        slope, bump = normal_law(s @ units.w)
        columns = torch.cat([slope, (bump[:, :, None] * s[:, None, :]).flatten(1)], 1)
        columns = self.frame.curved_part(columns)
        products, moments = widest(columns.T @ columns), widest(columns.T @ units.misses)
        w = widest(w)
        padded, overlap = torch.cat([w, 0 * w[:1]]), w.T @ w
        own, mixed = products[:count, :count], products[:count, count:].view(count, count, width)
        bends = (
            products[count:, count:].view(count, width, count, width) * overlap[:, None, :, None]
        )
        cross = mixed[:, None] * padded[None, :, :, None]
        bends = bends + cross + cross.permute(2, 3, 0, 1)
        bends.diagonal(dim1=1, dim2=3)[..., :-1] += own[..., None]
        side = (own[..., None] * padded.T[:, None] + overlap[..., None] * mixed).flatten(1)
        top = torch.cat([own * overlap, side], 1)
        gram = torch.cat([top, torch.cat([side.T, bends.reshape(count * width, -1)], 1)])
        pulls = (moments[count:].view(count, width, -1) * w.T[:, None]).sum(2)
        pulls[:, :-1] += moments[:count]
        return gram, torch.cat([(moments[:count] * w.T).sum(1), pulls.flatten()])

    def moved(self, units: _Units, steps: int, tick: Callable[[], None]) -> _Units:
        (width, count), damping = units.w.shape, 1e-2
        for _ in range(steps if count else 0):
            if self.is_met(units):
                break
            tick()
            gram, right = self._normal_equations(units)
            a, lengths = widest(units.a), widest(units.w[:-1].square().sum(0))
            scale = torch.cat([torch.ones_like(a), a.repeat_interleave(width)])
            gram, right = gram * scale * scale[:, None], right * scale
            # Damped by the relative move of each unit, in proportion to the miss that is left.
            brake = torch.cat([0 * a, (units.loss / (0.3 + lengths)).repeat_interleave(width)])
            floor = 10 * self.ridge * gram.diagonal() + 1e-30
            for _ in range(5):
                factor, failed = torch.linalg.cholesky_ex(gram + (damping * brake + floor).diag())
                change = torch.cholesky_solve(right[:, None], factor)[count:].view(count, width)
                trial = units if failed else self.solved(units.w + moved_like(change.T, units.w))
                if trial.loss < units.loss:
                    units, damping = trial, damping / 3
                    break
                damping *= 8
            else:
                break
        return units

    def trained(
        self, units: _Units, afresh: bool, stream: Stream, tick: Callable[[], None]
    ) -> _Units:
        for _ in range(_FIRST_ROUNDS if afresh else 1):
            before, units = units.loss, min(units, self.chosen(units, stream), key=_loss)
            units = self.moved(units, _FIRST_STEPS if afresh else _LATER_STEPS, tick)
            if self.is_met(units) or units.loss > _STALLED * before:
                break
        return units


def _loss(units: _Units) -> float:
    return units.loss


class Ridge(Regressor):
    """A ridge function of x, or of log |x|. It needs `data.gradient`."""

    def __init__(self, logs: bool = False) -> None:
        super().__init__()
        self.logs = logs

    def chart(self, x: Tensor) -> Chart:
        return Chart(x.new_ones(()) if self.logs else None)

    def fit(self, data: Data, previous: State | None) -> State:
        assert data.gradient is not None
        chart = self.chart(data.x)
        v, gradient = chart.of(data.x), chart.gradient(data.gradient, data.x)
        starts = []
        # Main effects and units added for the values come last, and serve their own date alone.
        if previous is not None and (count := int(previous["history"][2])):
            starts = [start[:, :count] for start in (*data.starts, activations(previous, v))]
        return _fitted(v, gradient, starts, previous, data)

    def predict(self, state: State, x: Tensor) -> Tensor:
        return value(state, self.chart(x).of(x))[:, None]

    def predict_with_gradient(self, state: State, x: Tensor) -> tuple[Tensor, Tensor]:
        y, gradient = gaussian_mean(state, self.chart(x).of(x))
        return y[:, None], gradient / x if self.logs else gradient

    def truncated(self, state: State, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient within the fit's bounds. Their mean is no longer a formula."""
        v = self.chart(x).of(x)
        y, gradient = gaussian_mean(state, v)
        y, factor = truncated(state, v, y, gradient)
        return y, factor[:, None] * (gradient / x if self.logs else gradient)


def _fitted(
    x: Tensor, gradient: Tensor, starts: Sequence[Tensor], previous: State | None, data: Data
) -> State:
    """`starts` are the activations at x of sets of units to begin with, the likeliest first."""
    frame, y, stream, tick = Frame(x), data.y[:, 0], data.stream, data.tick
    given, gradient = gradient, gradient @ frame.lift
    if data.noisy:  # a few rows in a layer that no unit can follow would rule the fit
        steepest = _PEAK * float(y.max() - y.min()) * min(data.sharpest, _SHARPEST)
        gradient = gradient / finite(gradient.norm(dim=1, keepdim=True) / steepest).clamp(min=1)
    trained, age = (0.0, 0) if previous is None else previous["history"][:2].tolist()
    size = float((frame.root * gradient).square().sum()) or 1.0
    effects = None if data.noisy else main_effects(frame, x, given, _goal(data) * size, data.effort)
    if effects:
        gradient = gradient - effects.gradient @ frame.lift
        data = replace(data, sharpest=min(data.sharpest, _SHARPEST_BESIDE))
    problem = _Problem(frame, gradient, size, data, trained)
    units = bare = problem.solved(x.new_zeros(problem.s.shape[1], 0))
    allowed = _GROWN * trained * problem.size
    for start in starts:
        if units.loss > max(problem.goal, allowed * (start is not starts[0])):
            units = min(units, problem.carried(start), key=_loss)
    # Rough functions grow smoother, so they get another look after 1, 2, 4, … dates.
    age, due = int(age) + 1, int(age) & (int(age) + 1) == 0
    if not problem.is_met(units) and (due or units.loss > allowed):
        afresh = previous is None or units.loss > _CHANGED * max(allowed, problem.goal)
        units = problem.trained(units, afresh, stream, tick)
        for _ in range(_RESTARTS if previous is None else 0):
            if units.loss > max(_STUCK * problem.size, problem.beyond):
                units = min(units, problem.trained(bare, True, stream, tick), key=_loss)
        trained = units.loss / problem.size
    history = x.new_tensor([min(trained, units.loss / problem.size), age, len(units.a)])
    miss = x.new_tensor((units.loss + problem.beyond) / problem.size).sqrt()
    state = _assembled(problem, units, effects, x, y, gradient) | {"history": history, "miss": miss}
    if not data.noisy:  # noisy fits are held down by their penalty on steep units instead
        return with_envelope(state, frame, x, y, given)
    return fitted_to_values(state, frame, problem.axes, x, y, gradient, problem.sharpest, stream)


def _assembled(
    problem: _Problem,
    units: _Units,
    effects: MainEffects | None,
    x: Tensor,
    y: Tensor,
    gradient: Tensor,
) -> State:
    """The units in the coordinates of x, with the quadratic that best explains the rest."""
    frame, w = problem.frame, problem.axes @ units.w[:-1]
    rest = frame.affine_part(gradient - normal_law(problem.s @ units.w)[0] @ (w * units.a).T)
    state = {
        "centre": frame.centre, "c": y.new_zeros(()), "g": frame.white @ rest[0],
        "hessian": frame.white @ (rest[1:] + rest[1:].T) @ frame.white.T / 2,
        "w": frame.white @ w, "b": units.w[-1], "a": units.a,
    }  # fmt: skip
    if effects:
        state |= {name: torch.cat([state[name], getattr(effects, name)], -1) for name in "wba"}
    return state | {"c": frame.affine_part((y - gaussian_mean(state, x)[0])[:, None])[0, 0]}
