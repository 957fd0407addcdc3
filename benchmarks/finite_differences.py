"""Y_0 of a problem with one factor S, by finite differences. Nothing here uses bsde_torch.

Each step is implicit in the diffusion, and explicit in the driver and the jumps. Two step sizes are
extrapolated. Payoffs are averaged over cells, so that a kink or a discontinuity keeps order 2 in S.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.sparse import coo_array

POINTS_IN_A_CELL = 256  # a discontinuity is then placed to 1/512 of a cell
LEAST_SHARE_OF_STEPS = 0.05  # that a stretch between two dates gets, however short it is
COORDINATES = {"even": (float, np.positive), "log": (np.log, np.exp), "root": (np.sqrt, np.square)}


class Event(NamedTuple):
    """The name of a class of `bsde_torch.events`, with its functions of (t, s) and its times."""

    kind: str
    functions: tuple[Callable, ...]
    times: tuple[float, ...] | None


class Jumps(NamedTuple):
    """At this intensity S changes by `size(s, mark)`, for a Gaussian mark."""

    intensity: float
    mean: float
    std: float
    size: Callable


@dataclass(frozen=True)
class OneFactor:
    """S starts at 1. The functions take tensors, and the driver's arguments are t, s, y, z and U.

    The grid spans `domain`, evenly in `coordinate`. A barrier that is always watched must lie at
    the ends that are named in `absorbing`, as 0 or -1.
    """

    horizon: float
    drift: Callable
    diffusion: Callable
    driver: Callable
    terminal: Callable
    domain: tuple[float, float]
    coordinate: str = "log"
    breaks: tuple[float, ...] = ()
    events: tuple[Event, ...] = ()
    absorbing: tuple[int, ...] = ()
    jumps: Jumps | None = None


def reference(problem, nodes=2400, steps=600):
    """Y_0, and as its uncertainty the change from a grid that is half as fine."""
    fine, coarse = (Grid(problem, nodes // k).extrapolated(steps // k) for k in (1, 2))
    return fine, abs(fine - coarse)


def evaluated(function, *args):
    return function(*(torch.as_tensor(arg, dtype=torch.float64) for arg in args)).numpy()


def before(events, t, s, after):
    """The value at s just before these events, from the function that gives it after them."""
    if not events:
        return after(s)
    (kind, functions, _), later = events[0], events[1:]
    own, *others = (evaluated(function, t, s) for function in functions)
    if kind == "Reset":
        return before(later, t, own, after)
    y = before(later, t, s, after)
    if kind == "Barrier":
        return np.where(own > 0, y, others[0])
    return {"Payment": np.add, "Exercise": np.maximum, "Cancel": np.minimum}[kind](y, own)


class Grid:
    def __init__(self, problem, nodes):
        self.problem = problem
        there, back = COORDINATES[problem.coordinate]
        even, width = np.linspace(*map(there, problem.domain), nodes, retstep=True)
        offsets = width * ((np.arange(POINTS_IN_A_CELL) + 0.5) / POINTS_IN_A_CELL - 0.5)
        self.s, self.cells = back(even), back((even[:, None] + offsets).clip(even[0], even[-1]))
        self.below, self.above = np.diff(self.s)[:-1], np.diff(self.s)[1:]
        self.after_a_jump = problem.jumps and self._jump_matrix(problem.jumps)
        always = [event for event in problem.events if event.times is None]
        self.walls = [event for event in always if event.kind == "Barrier"]
        self.options = [event for event in always if event.kind != "Barrier"]

    def _jump_matrix(self, jumps):
        """The map from u to its mean after a jump, with u linear between the nodes."""
        marks, count = np.linspace(-5, 5, 81), len(self.s)
        chances = np.exp(-(marks**2) / 2) / np.exp(-(marks**2) / 2).sum()
        s = self.s[:, None]
        landing = s + evaluated(jumps.size, s, jumps.mean + jumps.std * marks)
        place = np.interp(landing, self.s, np.arange(count))
        left = place.astype(int).clip(max=count - 2)
        weights = np.stack([left + 1 - place, place - left]) * chances
        rows = np.broadcast_to(np.arange(count)[:, None], weights.shape)
        entries = rows.ravel(), np.stack([left, left + 1]).ravel()
        return coo_array((weights.ravel(), entries), shape=(count, count)).tocsr()

    def _implicit_matrix(self, h, drift, sigma):
        """I − hL in banded form. At an end, L keeps only a drift that points inwards."""
        below, above, b, variance = self.below, self.above, drift[1:-1], sigma[1:-1] ** 2
        down = np.r_[0, (variance - b * above) / (below * (below + above)), 0]
        up = np.r_[0, (variance + b * below) / (above * (below + above)), 0]
        up[0], down[-1] = max(drift[0], 0) / below[0], max(-drift[-1], 0) / above[-1]
        for end in self.problem.absorbing:
            up[end] = down[end] = 0
        return np.stack([-h * np.roll(up, 1), 1 + h * (up + down), -h * np.roll(down, -1)])

    def _step(self, t, h, u):
        """From u at t + h to u at t."""
        problem, s, middle = self.problem, self.s, t + h / 2
        drift, sigma = (evaluated(f, middle, s) for f in (problem.drift, problem.diffusion))
        jump_term = problem.jumps.intensity * (self.after_a_jump @ u - u) if problem.jumps else 0.0
        driver = evaluated(problem.driver, middle, s, u, sigma * np.gradient(u, s), jump_term)
        known = self._absorbed(t, u + h * (driver + jump_term))
        u = solve_banded((1, 1), self._implicit_matrix(h, drift, sigma), known, check_finite=False)
        return self._absorbed(t, before(self.options, t, s, lambda _: u))

    def _absorbed(self, t, u):
        ends = list(self.problem.absorbing)
        for wall in self.walls:
            u[ends] = evaluated(wall.functions[1], t, self.s[ends])
        return u

    def _events_at(self, t):
        events = self.problem.events
        if not any(t in (event.times or ()) for event in events):
            return []
        options = self.options if t < self.problem.horizon else []
        return [event for event in events if t in (event.times or ()) or event in options]

    def _across(self, t, u):
        """u just before the events of a date. Only its change is averaged over the cells."""
        if not (events := self._events_at(t)):
            return u
        after = lambda s: np.interp(s, self.s, u)  # noqa: E731
        return u + (before(events, t, self.cells, after) - after(self.cells)).mean(1)

    def y0(self, steps, refinement):
        problem, horizon = self.problem, self.problem.horizon
        listed = (t for event in problem.events for t in event.times or ())
        dates = sorted({0.0, horizon, *problem.breaks, *listed}, reverse=True)
        payoff = lambda s: evaluated(problem.terminal, s)  # noqa: E731
        u = before(self._events_at(horizon), horizon, self.cells, payoff).mean(1)
        for end, start in itertools.pairwise(dates):
            share = max((end - start) / horizon, LEAST_SHARE_OF_STEPS)
            count = refinement * math.ceil(steps * share)
            for k in reversed(range(count)):
                u = self._step(start + (end - start) * k / count, (end - start) / count, u)
            u = self._across(start, u)
        return float(CubicSpline(self.s, u)(1.0))

    def extrapolated(self, steps):
        return 2 * self.y0(steps, 2) - self.y0(steps, 1)
