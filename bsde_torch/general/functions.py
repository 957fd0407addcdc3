"""A general equation's discrete solution: what all its kinds of fit share."""

from typing import Any

import torch
from torch import Tensor

from bsde_torch.backward.base import Method
from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.core.calculus import joined
from bsde_torch.core.devices import moved_like
from bsde_torch.core.files import sent_by_value
from bsde_torch.core.limits import require_memory
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Guess
from bsde_torch.general.frozen import Guided, Means, first_states
from bsde_torch.general.system import System, with_gradient
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.simulation import Paths, Record, simulate
from bsde_torch.solver.solution import Solution


def as_result(fits: dict[int, DateFit], y0: Tensor, z0: Tensor, means: Means) -> Result:
    """The fit of date N holds what belongs to no date. `Result.y0` is the first component."""
    fits[max(fits)].state.update({"y0": y0.detach(), "means": means.values.clone()})
    return Result(float(y0[0]), z0.detach(), fits)


def rows_at_once(system: System, successors: int = 1) -> int:
    equation = system.equation
    each = system.size * equation.dim * (equation.dim if system.reads_hessian else 1)
    return max(
        16, min(equation.chunk, 2**20 * (16 if equation.large_chunks else 1) // each) // successors
    )


class GeneralFunctions(DiscreteFunctions):
    """A subclass writes `guess` and `inside`. Only `__call__` and `at_x0` leave out an axis m."""

    chain: Guided
    y0: Any
    #: Whether a step of X takes u from its start, and not from its end.
    current = False

    def __init__(self, method: Method, steps: int, result: Result) -> None:
        self.method, self.equation, self.steps = method, method.equation, steps
        self.result, self.fits, self.grid = result, result.fits, method.grid(steps)
        self.system, state = System.of(self.equation), result.fits[steps].state
        self.means = Means(self.grid.dates, state["means"])
        self.chain = self.own_chain = self.chain_under(self.means)
        self.components = state["y0"]
        self.y0 = float(self.components) if self.system.is_scalar else self.components.clone()
        self.z0 = self.system.shaped(result.z0, 0).clone()

    def chain_under(self, means: Means, grid: Any = None) -> Guided:
        """Its own X, or that on another grid, with these means."""
        parts = self.equation, self.method.forward, grid or self.grid
        return Guided(*parts, self.guess, means, self.current)

    def terminal(self, x: Tensor) -> Tensor:
        return self.system.terminal(x, self.means.values[-1])

    def inside(self, t: float, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Y and Z before T, in pieces."""
        raise NotImplementedError

    def by_gradient(self, t: float, x: Tensor, guess: Guess) -> list[tuple[Tensor, Tensor]]:
        """With Z = ∇u σ."""
        clock, mean = self.grid.clock(*self.grid.locate(t)), self.means.at(t)
        pieces = x.split(rows_at_once(self.system))
        return [self.system.local(clock, part, guess, mean)[:2] for part in pieces]

    def values(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.grid.locate(t).k == self.steps:
            pieces = self.by_gradient(t, x.detach(), lambda x: with_gradient(self.terminal, x))
            return self.terminal(x), joined(pieces)[1]
        y, z = joined(self.inside(t, x))
        if t > 0:
            return y, z
        # Shifted, not replaced, so that a gradient in x survives.
        at_x0 = (x == self.equation.x0).all(1, keepdim=True)
        return y + (self.components - y).detach() * at_x0, z + (
            self.result.z0 - z
        ).detach() * at_x0[..., None]

    def __call__(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        y, z = map(self.system.shaped, self.values(t, x))
        return y, z

    def at_x0(self, paths: int) -> tuple[Tensor, Tensor]:
        y, z = (v.expand(paths, *v.shape) for v in (self.components, self.result.z0))
        return self.system.shaped(y), self.system.shaped(z)


@simulate.register
def _simulate(level: GeneralFunctions, paths: int, seed: int) -> Paths:
    equation, grid, chain = level.equation, level.grid, level.chain
    numbers = 2 * (level.steps + 1) * paths * (equation.dim + level.result.z0.numel() + 2)
    require_memory(numbers * equation.x0.element_size(), "These paths", "paths")
    stream = Stream(equation.x0, "simulate", seed)
    x = first_states(level.system, paths, "simulate", seed)
    states = [x, *(leg.x_next for leg in chain.legs(x, lambda k: chain.noise(k, stream, paths)))]
    first = level.at_x0(paths) if level.system.initial is None else level(0.0, x)
    values = [first, *map(level, grid.dates[1:], states[1:])]
    y, z = (torch.stack(series).detach() for series in zip(*values, strict=True))
    record = Record(x, grid.horizon, equation.noise_dim, stream)
    return record.paths(
        x.new_tensor(grid.dates), torch.stack(states), y, z[:-1], torch.zeros_like(y)
    )


@sent_by_value
class GeneralSolution(Solution):
    _functions: GeneralFunctions

    def mean(self, t: float | Tensor) -> Tensor:
        functions = self._functions
        if not functions.system.has_mean:
            return super().mean(t)
        x0 = functions.equation.x0
        return moved_like(functions.means.at(self._checked(t, x0[None])[0]), x0)

    def _y0_text(self) -> str:
        if self._functions.system.is_scalar:
            return super()._y0_text()
        shown = [f"{value:.6g}" for value in self.y0[:6].tolist()] + ["..."] * (len(self.y0) > 6)
        return f"[{', '.join(shown)}]"
