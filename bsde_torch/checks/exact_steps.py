"""Checks that a model's `exact_step` is the step of its own b and σ, and what else it does."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bsde_torch.adapter.many_times import MOST_NUMBERS
from bsde_torch.core.errors import InputError
from bsde_torch.core.limits import UNROUND
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.traits import ASIDE, StepExtras
from bsde_torch.problem.base import BESIDE
from bsde_torch.problem.sigma import covariance_diagonal, push

_MOST_BREAKS, _MOST_AXES, _MOST_STATES, _MOST_MOVES = 64, 512, 128, 512  # that are checked
_DATES = 8  # at which the step is checked on its own states
# Shares of T. The first leaves eight digits of the drift. A jump keeps its size in the second.
_SHORT, _INSTANT = 1e-8, 1e-10
# Shares of σ and of b. A step that reads t may interpolate a table, and gets ten times as much.
_SIGMA_SLACK, _DRIFT_SLACK, _FOR_TABLES = 1e-3, 1e-4, 10
_ROUNDING = 1e-14  # relative; what a few dozen operations lose in float64
_FEWEST_MISSES = 3  # a state or two may lie on a kink
_EXTREME = 8.0  # standard deviations: the last whose chance float64 tells from 1
_LEAST_MOVE = 1e-4  # of a coordinate's scale
_CELLS, _HALVINGS = 1024, 20  # a move is located to T/10⁹
_OVERLAP = 1.001  # of cells, or rounding could lose a move that lies between two


def check_exact_step(equation: Equation) -> StepExtras:
    """Refuse a step that contradicts b or σ. The equation is in float64 on the CPU."""
    steps, timeline, horizon = _Steps(equation), equation.traits.timeline, equation.horizon
    moves, odd_times = steps.scan() if "exact_step" in equation.traits.timed else ([], [])
    if timeline.varying:
        ends = np.append(timeline.values.argmin(0), timeline.values.argmax(0))
        odd_times += timeline.times[ends].clip(1e-4 * horizon, 0.9999 * horizon).tolist()

    def is_clear(t: float, others: Sequence[float]) -> bool:
        return all(abs(t - other) > 20 * BESIDE * horizon for other in others)

    jumps, usual = False, [horizon * (k + UNROUND) / _DATES for k in range(_DATES)]
    for t in dict.fromkeys([*usual, *odd_times]):
        if is_clear(t, [*moves, *timeline.breaks]):
            steps.check_moments(t)
            jumps = jumps or steps.draws_jumps(t)
    breaks = [t for t in timeline.breaks if is_clear(t, moves)]
    for t in breaks[:: 1 + len(breaks) // _MOST_BREAKS] if steps.width <= _MOST_AXES else ():
        steps.check_across(t)
    description = ""
    if moves:
        description = (
            f"moves X at t = {moves[0]:.6g}, which drift and diffusion do not describe; take "
            "that out and declare it as events=[events.Reset(move, times)]"
        )
    if jumps:
        description = (
            "draws jumps, which drift and diffusion do not describe; take them out and declare "
            "them in a subclass of JumpFBSDE"
        )
    return StepExtras(description, tuple(map(steps.cut, moves)))


class _Steps:
    """Trials of the step, on states that it has reached itself and that are in its domain."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.width = equation, equation.noise_dim + equation.extra_noise
        self.stream, horizon = Stream(equation.x0, "probe", "exact"), equation.horizon
        size = max(equation.sigma_size, equation.dim * min(self.width, _MOST_AXES))
        x, h = equation.starts(max(2, min(_MOST_STATES, 2**15 // size))), horizon / _DATES
        self.states = []
        for k in range(_DATES):
            dw = self.stream.normal(len(x), self.width, std=h**0.5)
            x = x + self._change(k * h, x, h, dw).nan_to_num(0.0, 0.0, 0.0)
            self.states.append(x)
        middle = self._near(UNROUND * horizon)
        variance = covariance_diagonal(equation.diffusion(UNROUND * horizon, middle))
        #: How far each coordinate moves by T, roughly.
        self.scale = (
            _typical(variance * horizon).sqrt()
            + horizon * _typical(equation.drift(UNROUND * horizon, middle))
            + torch.cat(self.states).std(0)
            + 1e-6 * _typical(middle)
        ).clamp(min=1e-30)

    def _near(self, t: float) -> Tensor:
        return self.states[min(int(_DATES * t / self.equation.horizon), _DATES - 1)]

    def _change(self, t: float, x: Tensor, h: float, dw: Tensor) -> Tensor:
        """For noise of shape (..., paths, width)."""
        starts = x.expand(*dw.shape[:-1], -1)
        ends = self.equation.exact_step(t, starts.flatten(0, -2), h, dw.flatten(0, -2))
        return ends.reshape(starts.shape) - starts

    def _refusal(self, part: str, where: str) -> InputError:
        return InputError(
            f"{self.equation.name}.exact_step disagrees with its {part} over a short step {where}; "
            "correct it, or remove it with `exact_step = None`."
        )

    def check_moments(self, t: float) -> None:
        """Over a very short time, each coordinate must show the model's own σ and b."""
        equation, x, horizon = self.equation, self._near(t), self.equation.horizon
        h = _SHORT * horizon
        # One row for each axis of the noise gives the mean with no sampling error.
        if every_axis := self.width <= _MOST_AXES:
            rows = torch.eye(self.width, dtype=x.dtype, device=x.device) * self.width**0.5
        else:
            rows = self.stream.normal(_MOST_STATES // 4, self.width).sign()
        dw = (rows * h**0.5)[:, None].expand(-1, len(x), -1)
        up, down = self._change(t, x, h, dw), self._change(t, x, h, -dw)
        drift, sigma = equation.drift(t, x), equation.diffusion(t, x)
        noise, rates = push(sigma, dw[..., : equation.noise_dim]), (up + down) / (2 * h)
        size, rounding = noise.square().mean(0).sqrt(), _ROUNDING * x.abs()
        slack = _FOR_TABLES if "exact_step" in equation.traits.timed else 1
        sigma_miss = ((up - down) / 2 - noise).square().mean(0).sqrt() - rounding
        sigma_slack = _SIGMA_SLACK * (size + _typical(size) + 0.1 * self.scale * _SHORT**0.5) / 2
        drift_miss = (rates.mean(0) - drift).abs() - rounding / h
        if not every_axis:
            drift_miss -= 6 * rates.std(0) / len(rates) ** 0.5
        drift_slack = _DRIFT_SLACK * (drift.abs() + self.scale / horizon / 2)
        regular = size >= 1e-2 * _typical(size)  # a root's zero has no such expansion
        for part, wrong in (
            ("diffusion", sigma_miss > slack * sigma_slack),
            ("drift", drift_miss > slack * drift_slack),
        ):
            count, coordinate = (wrong & regular).sum(0).max(0)
            if count >= min(_FEWEST_MISSES, len(x)):
                raise self._refusal(part, f"at t = {t:g}, in coordinate {int(coordinate)}")

    def draws_jumps(self, t: float) -> bool:
        """Whether rare noise moves X far within an instant."""
        x, h = self._near(t), _INSTANT * self.equation.horizon
        shape = max(1, _MOST_STATES // 4 // len(x)), len(x), self.width
        noise = self.stream.normal(*shape)
        dw = h**0.5 * noise.where(self.stream.uniform(*shape) < 0.5, _EXTREME * noise.sign())
        usual = push(self.equation.diffusion(t, x), dw[..., : self.equation.noise_dim])
        rest = (self._change(t, x, h, dw) - usual).abs()
        return bool((rest > _LEAST_MOVE * self.scale + 0.1 * usual.abs()).any())

    def check_across(self, when: float) -> None:
        """A step with a break at its middle must have the mean of b and σσ* over its halves."""
        equation, x = self.equation, self._near(when)[:1]
        half = 10 * BESIDE * equation.horizon
        h, sides = 2 * half, (when - half / 2, when + half / 2)
        axes = torch.eye(self.width, dtype=x.dtype, device=x.device)[:, None] * h**0.5
        up, down, still = (self._change(when - half, x, h, s * axes)[:, 0] for s in (1, -1, 0))
        variance = torch.cat([covariance_diagonal(equation.diffusion(t, x)) for t in sides]).mean(0)
        drift = torch.cat([equation.drift(t, x) for t in sides]).mean(0)
        found_variance = ((up - down) / 2).square().sum(0) / h
        found_drift = (still[0] + ((up + down) / 2 - still).sum(0)) / h
        where = f"across the break at t = {when:g}"
        if ((found_variance - variance).abs() > 5e-3 * variance + 1e-6 * variance.max()).any():
            raise self._refusal("diffusion", where)
        allowed = (
            5e-3 * drift.abs() + 1e-3 * (variance / equation.horizon).sqrt() + 1e-9 * x[0].abs()
        )
        if ((found_drift - drift).abs() > allowed + 1e-4 * drift.abs().max()).any():
            raise self._refusal("drift", where)

    def _calm_changes(self, starts: np.ndarray, h: float) -> np.ndarray:
        """One number for how far a step without noise moves X, from each of these times."""
        equation = self.equation
        x = torch.cat([states[:4] for states in self.states])[:: 1 + equation.dim // 8]
        signs = Stream(x, "probe", "moves").normal(*x.shape).sign() / self.scale

        def changes(t: Tensor) -> Tensor:
            rows = x.repeat(len(t), 1)
            ends = equation.model.exact_step(t, rows, h, x.new_zeros(len(rows), self.width))
            return (ends - rows).nan_to_num(0.0, 0.0, 0.0).view(len(t), -1) @ signs.flatten()

        times = x.new_tensor(starts.clip(max=equation.horizon * (1 + _ROUNDING) - h))
        most = max(1, MOST_NUMBERS // (len(x) * equation.sigma_size))
        return torch.cat([changes(part) for part in times.split(most)]).numpy()

    def scan(self) -> tuple[list[float], list[float]]:
        """The times at which X is moved at once, and those at which it drifts most and least."""
        h = self.equation.horizon / _CELLS
        starts = h * np.arange(_CELLS)
        changes = self._calm_changes(starts, _OVERLAP * h)
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(changes, 3, "reflect"), 7)
        smooth = np.median(nearby, 1)
        extremes = (starts[[smooth.argmin(), smooth.argmax()]] + h / 2).tolist()
        odd = np.abs(changes - smooth)
        kept = np.argsort(-odd)[: min(_MOST_MOVES, int((odd > _LEAST_MOVE).sum()))]
        for _ in range(_HALVINGS):
            if not len(kept):
                break
            starts, smooth, h = starts[kept], smooth[kept] / 2, h / 2
            halves = [self._calm_changes(s, _OVERLAP * h) for s in (starts, starts + h)]
            odd = np.abs(np.stack(halves) - smooth)
            starts, kept = starts + h * odd.argmax(0), np.flatnonzero(odd.max(0) > _LEAST_MOVE)
        found = np.sort(starts[kept]) + h / 2
        return found[np.diff(found, prepend=-np.inf) > 4 * h].tolist(), extremes

    def cut(self, move: float) -> float:
        """If the move falls on a date, the step says whether it comes before or after the date."""
        horizon = self.equation.horizon
        aside, dates = ASIDE * horizon, (0.0, *self.equation.breaks, horizon)
        date = next((t for t in dates if abs(t - move) < BESIDE * horizon), move)
        x = self._near(move)
        change = self._change(date, x, _SHORT * horizon, x.new_zeros(len(x), self.width))
        if date < move - _SHORT * horizon or (change.abs() > _LEAST_MOVE * self.scale).any():
            return max(date - aside, 0.0)
        return date + aside


def _typical(values: Tensor) -> Tensor:
    """The size of each column."""
    return values.nan_to_num(0.0, 0.0, 0.0).abs().mean(0)
