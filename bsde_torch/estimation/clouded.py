"""The linearised rule where the equation may end early.

An error of the next fit counts only as far as the path goes on. Under an obstacle, the corrected
value is therefore that of the fitted exercise rule: a lower bound.
"""

from dataclasses import replace

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, joined, slopes
from bsde_torch.core.random import Stream
from bsde_torch.estimation.linearised import Linearised, Position, Terms
from bsde_torch.forward.dates import Place
from bsde_torch.schemes.clouds import cloud
from bsde_torch.schemes.step import Step, advance, with_hedge
from bsde_torch.solver.solution import DiscreteFunctions


def linearised(functions: DiscreteFunctions) -> Linearised:
    return (Clouded if functions.equation.contract else Linearised)(functions)


class Clouded(Linearised):
    """Residuals are means over a fresh cloud of successors. `y0` is the value of going on at 0."""

    def __init__(self, functions: DiscreteFunctions) -> None:
        super().__init__(functions)
        assert functions.equation.contract is not None
        self.contract, self.points = functions.equation.contract, self.method.points(self.steps)
        self.noise_free = self.equation.dim == 1
        if not self.noise_free:  # a lattice gains more from its points than a mean from its paths
            self.points *= 2

    def step(self, k: int, here: Position, noise: Tensor) -> tuple[Position, Terms]:
        rows, zeros = here.alive.nonzero()[:, 0], torch.zeros_like(here.y)
        idle = Terms(zeros, zeros + 1, here.z, zeros, torch.stack([zeros, zeros], 1))
        if len(rows) == 0:
            return here, idle
        running = here.rows(rows)
        there, terms = self.go_on(k, running, noise[rows], self.points)
        # A path that has ended keeps its last value, as the measure of what it carries.
        there = there._replace(y=there.y.where(there.alive != 0, running.y))
        weighed = {name: running.alive * getattr(terms, name) for name in ("residual", "growth")}
        weighed["controls"] = running.alive[:, None] * terms.controls
        merged = (
            [old.index_copy(0, rows, new) for old, new in zip(*pair, strict=True)]
            for pair in ((here, there), (idle, terms._replace(**weighed)))
        )
        return Position(*next(merged)), Terms(*next(merged))

    def go_on(self, k: int, here: Position, noise: Tensor, points: int) -> tuple[Position, Terms]:
        """A step of every path, whether or not it has ended."""
        step = self._step(k, here.x, self.functions.function(k + 1), noise)
        x_next, dw = advance(step, noise), noise[:, : self.equation.noise_dim]
        there = self._arrived(k, here, x_next)
        outcome = self.contract.over(self.chain.span(k), here.x, x_next, there.y)
        value = outcome.of(there.y)
        stream, size = (
            Stream(noise, "cloud", k, float(noise[0, 0])),
            max(1, self.equation.chunk * 2 // points),
        )
        parts = (here.rows(slice(first, first + size)) for first in range(0, len(dw), size))
        residual, z, by_y, by_z, controls = joined(
            self._over_cloud(k, part, points, stream) for part in parts
        )
        unhedged = torch.zeros_like(value) if self.noise_free else value - here.y - dot(z, dw)
        if k == 0 and self.noise_free:
            unhedged = dot(z - here.z, dw)
        terms = Terms(residual, by_y + dot(by_z, dw) / step.h, z, unhedged, controls)
        return there._replace(alive=outcome.keep), terms

    def _over_cloud(
        self, k: int, here: Position, points: int, stream: Stream
    ) -> tuple[Tensor, ...]:
        """The residual, the Z around which the rule is linearised, its slopes, and controls."""
        successors = replace(cloud(self.chain, here.z, points, stream), hedge=here.z)
        step = Step(self.chain, Place(k, 0.0), here.x, self.functions.function(k + 1), successors)
        # A noisy Z may enter to first order only, or it would bias a driver that bends.
        z = step.z if self.noise_free else here.z
        _, by_y, by_z = slopes(self._rule(step), here.y, z)
        residual = self.method.scheme.target(with_hedge(step, z)) - here.y
        if not self.noise_free and by_z.any():
            residual = residual + dot(by_z, step.z - z)
        # What the cloud misses of |ΔW|², which a curved Y turns into noise.
        excess = step.h * (
            (successors.weights * successors.noise.square().sum(2)).sum(0) - self.chain.noise_dim
        )
        return residual, z, by_y, by_z, torch.stack([excess, excess * here.y], 1)
