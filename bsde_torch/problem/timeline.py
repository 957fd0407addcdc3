"""A look along t: how b, σσ* and f change in time, on a few typical states.

Nested grids all sample the same few times, so they can agree and all be wrong. This looks at
thousands of other times, and closely wherever it finds something.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, rms
from bsde_torch.core.random import Stream
from bsde_torch.problem.noise import covariance_diagonal, pull

if TYPE_CHECKING:
    from bsde_torch.problem.equation import Equation

COEFFICIENTS = ("drift", "diffusion", "driver")
_FAR_BELOW = 10.0  # an obstacle may be −∞
_TIMES = 4099  # a prime, and two to every T/2000
_ZOOM, _ZOOMS = 8, 6  # a jump is located to T/10⁹
_SKETCH = 6  # numbers that stand for one method at one time
_SMOOTH = 1e-6  # third differences below this need no closer look
_LEAST_JUMP = 1e-5

Sketch = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Timeline:
    """`values` (times, features) are scaled so that an error of ε in their mean over [0, T]
    changes Y by about ε·`scale`. Each jump has a time just before it and one just after.
    """

    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    jumps: tuple[float, ...] = ()
    scale: float = 0.0
    #: The methods that change in time.
    varying: tuple[str, ...] = ()

    def is_steady(self, dates: Sequence[float]) -> bool:
        """Whether nothing changes in time but at these dates."""
        margin = 2e-6 * dates[-1]
        inside = ((self.times > a + margin) & (self.times < b - margin) for a, b in pairwise(dates))
        return not any(
            rows.any() and np.ptp(self.values[rows], axis=0).max() > 1e-10 for rows in inside
        )

    def integrals(self) -> np.ndarray:
        """∫ values dt / T from 0 to each time."""
        cells = (self.values[1:] + self.values[:-1]) / 2 * np.diff(self.times)[:, None]
        return np.concatenate([0 * cells[:1], cells.cumsum(0)]) / self.times[-1]


class _Sketches:
    """Random sums of a method's entries over the states, each entry on its natural scale."""

    def __init__(self, equation: "Equation", x: Tensor) -> None:
        horizon, self.equation = equation.horizon, equation
        spread = x.std(0).where(x.std(0) > 1e-9 * x.abs().mean(0), x.abs().mean(0))
        self.spread = spread.where(spread > 0, 1.0)
        y, stream = finite(equation.terminal(x)), Stream(x, "probe", "timeline")
        still = x.new_zeros(len(x), equation.noise_dim)
        incomes = [finite(equation.driver(s * horizon, x, 0 * y, still)) for s in (0.13, 0.61)]
        self.scale = rms(y) + horizon * max(map(rms, incomes)) or 1.0
        count = min(len(x), max(4, min(32, 256 // equation.sigma_size)))
        self.x, self.y = x[:count], y[:count] + 0.3 * self.scale * stream.normal(count)
        self.distance = max((rms(f(x)) for f in equation.events.features(x)), default=0.0) or 1.0
        self.direction = stream.normal(count, equation.dim) / self.spread / equation.dim**0.5
        self.mixture = stream.normal(count * (equation.dim + 1), _SKETCH) / (count * _SKETCH) ** 0.5

    def _entries(self, name: str, times: Callable[[str], Tensor], copies: int) -> Tensor:
        equation, model = self.equation, self.equation.model
        x, direction = self.x.repeat(copies, 1), self.direction.repeat(copies, 1)
        if name == "drift":
            return equation.conformed(model.drift(times(name), x), x) / self.spread
        if name not in COEFFICIENTS:
            value = equation.conformed(getattr(model, name)(times(name), x), x[:, 0])
            unit = self.distance if name.endswith("distance") else self.scale
            return (value / unit).nan_to_num(0.0, _FAR_BELOW).clamp(
                min=-_FAR_BELOW
            ) / equation.horizon
        sigma = equation.conformed(model.diffusion(times("diffusion"), x), x)
        z = pull(sigma, direction)
        if name == "diffusion":
            return torch.column_stack(
                [covariance_diagonal(sigma) / self.spread**2, z.square().sum(1)]
            )
        y = self.y.repeat(copies)
        return equation.conformed(model.driver(times(name), x, y, self.scale * z), y) / self.scale

    def _summed(self, entries: Tensor, copies: int) -> np.ndarray:
        if len(entries) != copies * len(self.x):
            raise ValueError("the times were taken for another axis")
        entries = finite(entries.detach()).reshape(copies, -1)
        return (self.equation.horizon * entries @ self.mixture[: entries.shape[1]]).numpy()

    def one_by_one(self, name: str) -> Sketch:
        def at(t: float) -> np.ndarray:
            return self._summed(self._entries(name, lambda _: self.equation.time(t), 1), 1)

        return lambda times: np.concatenate([at(t) for t in times.tolist()])

    def at_once(self, name: str, axes: dict[str, int]) -> Sketch:
        """Many times in one call, which a method allows if it happens to broadcast over t."""

        def part(times: np.ndarray) -> np.ndarray:
            t = self.x.new_tensor(times).repeat_interleave(len(self.x))
            entries = self._entries(name, lambda m: t.view(-1, *[1] * axes[m]), len(times))
            return self._summed(entries, len(times))

        most = max(1, 2**18 // (len(self.x) * self.equation.sigma_size))
        return lambda ts: np.concatenate([part(ts[i : i + most]) for i in range(0, len(ts), most)])

    def fastest(self, name: str) -> Sketch:
        slow, times = self.one_by_one(name), self.equation.horizon * (np.arange(13) * 0.618 + 0.03)
        times %= self.equation.horizon
        wanted = slow(times)
        for own in range(3):
            for of_sigma in range(3) if name == "driver" else [own]:
                quick = self.at_once(name, {"diffusion": of_sigma, name: own})
                try:
                    # Two times first, since a wrong guess can broadcast to a huge shape.
                    if all(np.allclose(quick(times[:n]), wanted[:n], 1e-9, 1e-12) for n in (2, 13)):
                        return quick
                except Exception:  # a Python `if` on t, for one
                    continue
        return slow


def look_along_time(equation: "Equation", x: Tensor, timed: frozenset[str]) -> Timeline:
    """Scan the `timed` methods of an equation in float64 on the CPU, at the states x."""
    names = [name for name in COEFFICIENTS if name in timed]
    names += sorted(timed.intersection(equation.events.watched))
    if not names:
        return Timeline()
    sketches, horizon = _Sketches(equation, x), equation.horizon
    parts = [sketches.fastest(name) for name in names]

    def sketch(times: np.ndarray) -> np.ndarray:
        return np.hstack([part(times.clip(1e-7 * horizon, (1 - 1e-7) * horizon)) for part in parts])

    times = horizon * np.linspace(0, 1, _TIMES + 1)
    values = sketch(times)
    bends = np.linalg.norm(np.diff(values, 3, axis=0), axis=1) > _SMOOTH
    rough = np.flatnonzero(np.convolve(bends, np.ones(3)))
    jumps: list[float] = []
    if len(rough):
        more, seen, jumps = _closer(sketch, times[rough], times[rough + 1])
        times, first = np.unique(np.concatenate([times, more]), return_index=True)
        values = np.concatenate([values, seen])[first]
    ranges = np.ptp(values, axis=0).reshape(len(names), -1).max(1)
    varying = tuple(name for name, size in zip(names, ranges, strict=True) if size > 1e-12)
    inner = tuple(t for t in jumps if 2e-6 < t / horizon < 1 - 2e-6)
    return Timeline(times, values, inner, sketches.scale, varying) if varying else Timeline()


def _closer(
    sketch: Sketch, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Times inside rough cells with their values, and the jumps among them."""
    kept = []
    for zoom in range(_ZOOMS):
        times = np.linspace(left, right, _ZOOM + 1).T
        values = sketch(times.ravel()).reshape(*times.shape, -1)
        if zoom == 0:
            kept.append((times[:, 1:-1].ravel(), values[:, 1:-1].reshape(-1, values.shape[-1])))
        changes = np.diff(values, axis=1)
        odd = np.linalg.norm(changes - np.median(changes, axis=1, keepdims=True), axis=2)
        # A jump is one cell that changes more than all its neighbours together.
        rows = np.flatnonzero((odd.max(1) > _LEAST_JUMP) & (2 * odd.max(1) > odd.sum(1)))
        cells = odd.argmax(1)[rows]
        left, right = times[rows, cells], times[rows, cells + 1]
        if not len(rows):
            break
    kept += [(left, values[rows, cells]), (right, values[rows, cells + 1])]
    more, seen = map(np.concatenate, zip(*kept, strict=True))
    return more, seen, sorted(((left + right) / 2).tolist())
