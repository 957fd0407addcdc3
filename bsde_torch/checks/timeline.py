"""A look along t: how b, σσ*, f and any jump change in time, on a few typical states.

Nested grids all sample the same few times, so they can agree and all be wrong. This looks at
thousands of other times, and closely wherever it finds something.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from bsde_torch.adapter.many_times import MOST_NUMBERS
from bsde_torch.core.calculus import finite, rms
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.traits import Timeline
from bsde_torch.problem.sigma import covariance_diagonal, pull

COEFFICIENTS = ("drift", "diffusion", "driver")
_TIMES = 4099  # a prime, and two to every T/2000
_ZOOM, _ZOOMS = 8, 6  # a break is located to T/10⁹
_SKETCH = 6  # numbers that stand for one method at one time
_SMOOTH = 1e-6  # third differences below this need no closer look
_LEAST_BREAK = 1e-5  # of the scale; a smaller one is left to the fit of polynomials
_WINDOWS = 64  # stretches of time, each of which is also read on its own states
# A window's states are kept if those of T show under this share of a change of at least this size.
_FAINT, _LEAST_CHANGE = 0.02, 1e-7
_MOST_SETS = 16  # of such states, since each costs a scan

Sketch = Callable[[np.ndarray], np.ndarray]


class _Sketches:
    """Random sums of a method's entries over the states, each entry on its natural scale."""

    def __init__(self, equation: Equation, states: Sequence[Tensor]) -> None:
        horizon, self.equation, x = equation.horizon, equation, states[-1]
        spread = x.std(0).where(x.std(0) > 1e-9 * x.abs().mean(0), x.abs().mean(0))
        self.ends, self.spread = x, spread.where(spread > 0, 1.0)
        y, stream = finite(equation.terminal(x)), Stream(x, "probe", "timeline")
        still = x.new_zeros(len(x), equation.noise_dim)
        incomes = [finite(equation.driver(s * horizon, x, 0 * y, still)) for s in (0.13, 0.61)]
        self.scale = rms(y) + horizon * max(map(rms, incomes)) or 1.0
        count = min(len(x), max(4, min(32, 256 // equation.sigma_size)))
        self.x, self.y = x[:count], y[:count] + 0.3 * self.scale * stream.normal(count)
        middles = (divmod((w + 0.5) / _WINDOWS * (len(states) - 1), 1) for w in range(_WINDOWS))
        own = (states[int(k)][:count].lerp(states[int(k) + 1][:count], s) for k, s in middles)
        #: The states of T, and then those of each window.
        self.sets = torch.stack([self.x, *own])
        self.direction = stream.normal(count, equation.dim) / self.spread / equation.dim**0.5
        self.mixture = stream.normal(count * (equation.dim + 1), _SKETCH) / (count * _SKETCH) ** 0.5

    def _entries(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        """For k times, and k blocks of rows."""
        equation, model, copies = self.equation, self.equation.model, len(x) // len(self.x)
        if name in equation.jumps.methods:
            return equation.jumps.as_drift(t, x, len(self.x)) / self.spread
        if name in equation.events.watched:
            value = getattr(model, name)(t, x)
            return equation.events.scaled(name, value, self.scale, self.ends) / equation.horizon
        y = self.y.repeat(copies)
        if name == "drift" and not equation.feeds_back:
            return model.drift(t, x) / self.spread
        steady = "diffusion" not in equation.traits.timed
        sigma = model.diffusion(t[0] if steady else t, x, *[y] * equation.feeds_back)
        sigma = equation.conformed(sigma, x)
        z = pull(sigma, self.direction.repeat(copies, 1))
        if name == "diffusion":
            return torch.column_stack(
                [covariance_diagonal(sigma) / self.spread**2, z.square().sum(1)]
            )
        value = getattr(model, name)(t, x, y, self.scale * z)
        return value / (self.spread if name == "drift" else self.scale)

    def _at(self, name: str, times: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Of shape (times, sets, _SKETCH), where `which` picks each time's sets of states."""
        horizon, size = self.equation.horizon, which.shape[1] * len(self.x)
        t = self.x.new_tensor(times.clip(1e-7 * horizon, (1 - 1e-7) * horizon))
        most, parts = max(1, MOST_NUMBERS // (size * self.equation.sigma_size)), []
        for part, sets in zip(t.split(most), torch.from_numpy(which).split(most), strict=True):
            entries = self._entries(name, part, self.sets[sets].flatten(0, 2))
            entries = finite(entries.detach()).reshape(*sets.shape, -1)
            parts.append(horizon * entries @ self.mixture[: entries.shape[2]])
        return torch.cat(parts).numpy()

    def scanned(self, name: str, times: np.ndarray) -> tuple[Sketch, np.ndarray]:
        """A sketch on fixed states, and its values at the times.

        They are those of T, and those of any window in which its own states show more.
        """
        edges = np.linspace(0, len(times) - 1, _WINDOWS + 1).astype(int)
        places = np.concatenate([np.arange(a, b + 1) for a, b in pairwise(edges)])
        window = np.repeat(np.arange(_WINDOWS), np.diff(edges) + 1)
        both = self._at(name, times[places], np.stack([0 * window, 1 + window], 1))
        last, own = np.linalg.norm(np.diff(both, axis=0), axis=2).T
        unseen = own * (np.diff(window) == 0) * (last < _FAINT * own)
        sizes = np.bincount(window[1:], unseen)
        chosen = [0, *(1 + w for w in np.argsort(-sizes)[:_MOST_SETS] if sizes[w] > _LEAST_CHANGE)]

        def sketch(times: np.ndarray) -> np.ndarray:
            which = np.tile(chosen, (len(times), 1))
            return self._at(name, times, which).sum(1) / len(chosen) ** 0.5

        first = np.unique(places, return_index=True)[1]
        return sketch, sketch(times) if len(chosen) > 1 else both[first, 0]


def look_along_time(equation: Equation, states: Sequence[Tensor]) -> Timeline:
    """Scan an equation in float64 on the CPU, given the states of some paths at even dates."""
    timed = equation.traits.timed
    names = [name for name in (*COEFFICIENTS, *equation.jumps.methods) if name in timed]
    names += sorted(timed.intersection(equation.events.watched))
    if not names:
        return Timeline()
    sketches, horizon = _Sketches(equation, states), equation.horizon
    times = horizon * np.linspace(0, 1, _TIMES + 1)
    parts, columns = zip(*(sketches.scanned(name, times) for name in names), strict=True)
    values = np.hstack(columns)

    def sketch(times: np.ndarray) -> np.ndarray:
        return np.hstack([part(times) for part in parts])

    bends = np.linalg.norm(np.diff(values, 3, axis=0), axis=1) > _SMOOTH
    rough = np.flatnonzero(np.convolve(bends, np.ones(3)))
    breaks: list[float] = []
    if len(rough):
        more, seen, breaks = _closer(sketch, times[rough], times[rough + 1])
        times, first = np.unique(np.concatenate([times, more]), return_index=True)
        values = np.concatenate([values, seen])[first]
    ranges = np.ptp(values, axis=0).reshape(len(names), -1).max(1)
    varying = tuple(name for name, size in zip(names, ranges, strict=True) if size > 1e-12)
    inner = tuple(t for t in breaks if 2e-6 < t / horizon < 1 - 2e-6)
    found = Timeline(times, values, inner, sketches.scale, varying, 1 / (_TIMES * _ZOOM**_ZOOMS))
    return found if varying else Timeline()


def _closer(
    sketch: Sketch, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Times inside rough cells with their values, and the breaks among them."""
    kept = []
    for zoom in range(_ZOOMS):
        times = np.linspace(left, right, _ZOOM + 1).T
        values = sketch(times.ravel()).reshape(*times.shape, -1)
        if zoom == 0:
            kept.append((times[:, 1:-1].ravel(), values[:, 1:-1].reshape(-1, values.shape[-1])))
        changes = np.diff(values, axis=1)
        odd = np.linalg.norm(changes - np.median(changes, axis=1, keepdims=True), axis=2)
        # A break is one cell that changes more than all its neighbours together.
        rows = np.flatnonzero((odd.max(1) > _LEAST_BREAK) & (2 * odd.max(1) > odd.sum(1)))
        cells = odd.argmax(1)[rows]
        left, right = times[rows, cells], times[rows, cells + 1]
        if not len(rows):
            break
    kept += [(left, values[rows, cells]), (right, values[rows, cells + 1])]
    more, seen = map(np.concatenate, zip(*kept, strict=True))
    return more, seen, sorted(((left + right) / 2).tolist())
