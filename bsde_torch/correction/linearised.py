"""A scheme's rule, linearised around a fit.

With δ_k = Y^N_k − ŷ_k, to first order δ_k = E_k[r_k + γ_k δ_{k+1}]. So δ_0 is the mean of
Σ Γ_k r_k along fresh paths, where Γ is the running product of the γ. Both r and γ come from the
scheme's own `target`, by autograd.

An error of the next fit counts only as far as the path goes on. So where someone chooses when to
stop, the corrected value is that of the fitted rule.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import dot, finite, joined, slopes, value_and_gradient
from bsde_torch.core.random import Stream
from bsde_torch.expectations import Step
from bsde_torch.expectations.fields import Field, Terminal
from bsde_torch.expectations.hermite import EVEN, hermite_terms
from bsde_torch.forward.dates import Place
from bsde_torch.problem.base import FrozenDriver
from bsde_torch.solver.discrete import DiscreteFunctions


class Position(NamedTuple):
    """States with the fit's Y and Z there, and its coefficients for the Hermite terms."""

    x: Tensor
    y: Tensor
    z: Tensor
    hermite: Tensor
    #: The chance that the equation did not end in the step that led here; 0 once it has ended.
    alive: Tensor

    def rows(self, chosen: Tensor | slice) -> "Position":
        return Position(*(value[chosen] for value in self))


class Terms(NamedTuple):
    residual: Tensor  # r_k
    growth: Tensor  # γ_k = 1 + h f_y + f_z·ΔW
    z: Tensor  # the Z around which the rule was linearised
    unhedged: Tensor  # E_k[(this + δ_{k+1}) ΔW]/h is the error of that Z
    z_gap: Tensor  # and so is the mean of this, where successors have given it
    controls: Tensor  # columns with mean zero given the past

    @classmethod
    def plain(cls, residual: Tensor, growth: Tensor) -> "Terms":
        """For a walk that wants the sum alone."""
        none = residual.new_zeros(len(residual), 0)
        return cls(residual, growth, none, torch.zeros_like(residual), none, none)


class Unfitted:
    """Linearised around zero, which is exact for an affine driver: plain Monte Carlo.

    A step costs a tenth of a fitted one, and no fit can add noise to a tiny value.
    """

    #: Whether the residual is a function of the state, with no noise of its own.
    noise_free = False

    def __init__(self, method: Method, steps: int) -> None:
        self.method, self.equation, self.steps = method, method.equation, steps
        self.chain = method.chain(steps)
        self.grid = self.chain.grid
        self.y0, self.z0 = 0.0, self.equation.x0.new_zeros(self.equation.noise_dim)

    def start(self, paths: int) -> Position:
        return Unfitted.position(self, 0, self.equation.starts(paths))

    def position(self, k: int, x: Tensor) -> Position:
        y, z = x.new_full((len(x),), self.y0), self.z0.expand(len(x), -1)
        return Position(x, y, z, x[:, :0], torch.ones_like(y))

    def _own_step(self, k: int, x: Tensor, following: Field, noise: Tensor) -> Step:
        """With the paths' own noise for their one successor."""
        return Step(self.chain, Place(k, 0.0), x, following, self._draws(k, noise))

    def _draws(self, k: int, noise: Tensor) -> Tensor:
        return noise[None, :, : self.chain.noise_dim] / self.grid.widths[k] ** 0.5

    def _rule(self, step: Step) -> FrozenDriver:
        """The scheme's target, as a function of Y_{k+1} and Z_k."""
        return lambda y, z: self.method.scheme.target(step.taken(y, z))

    def step(self, k: int, here: Position, noise: Tensor) -> tuple[Position, Terms]:
        step = self._own_step(k, here.x, Terminal(self.equation), noise)
        x_next, dw = step.move(noise), noise[:, : self.equation.noise_dim]
        residual, by_y, by_z = slopes(self._rule(step), here.y, here.z)
        growth = by_y + dot(by_z, dw) / step.h
        if k + 1 == self.steps:
            residual = residual + growth * self.equation.terminal(x_next)
        return here._replace(x=x_next), Terms(
            residual, growth, here.z, here.y, here.y[:, None], here.hermite
        )


class Linearised(Unfitted):
    """With `own_steps`, a path's own step stands for its successors, whatever the fit's did."""

    def __init__(self, functions: DiscreteFunctions, own_steps: bool = False) -> None:
        self.functions, self.method = functions, functions.method
        self.equation, self.steps = functions.equation, functions.steps
        self.chain, self.own_chain, self.grid = functions.chain, functions.own_chain, functions.grid
        self.y0, self.z0 = functions.result.y0, functions.result.z0
        self._kind = self.method.expectation
        accurate, jumps = self._kind.is_noise_free(self.equation.dim), self.equation.jumps
        self.noise_free = accurate and not (jumps or own_steps)
        #: Whether a path's own step stands for its successors. It would seldom hold a jump.
        self.by_own_step = (own_steps or self._kind.sparse) and not jumps
        # A lattice gains more from its points than a mean from its paths.
        self.points = self.method.points(self.steps) * (1 if accurate else 2)

    def position(self, k: int, x: Tensor) -> Position:
        return Position(x, *self.functions.at_date(k, x), torch.ones_like(x[:, 0]))

    def step(self, k: int, here: Position, noise: Tensor) -> tuple[Position, Terms]:
        """Paths that have ended stay where they are, with no residual and a growth of 1."""
        if not self.equation.events:  # none ends, so no time is spent on looking
            return self.go_on(k, here, noise, self.points)[:2]
        # Only the rows that still run are stepped; or else one, which gives the terms their shapes.
        rows = here.alive.nonzero()[:, 0]
        rows = rows if len(rows) else rows.new_zeros(1)
        before = here.rows(rows)
        after, terms, _ = self.go_on(k, before, noise[rows], self.points)

        # A path that ends keeps its last value, as the measure of what it carries.
        ends = after.alive * before.alive == 0
        after = after._replace(y=before.y.where(ends, after.y), alive=after.alive.where(~ends, 0.0))

        def among(others: Tensor | float, stepped: Tensor) -> Tensor:
            """The stepped rows in their places, and `others` in the rest."""
            if not isinstance(others, Tensor):
                others = stepped.new_full((len(here.y), *stepped.shape[1:]), others)
            return others.index_copy(0, rows, stepped)

        # The terms count by the chance that the path has come this far.
        chance, runs = before.alive, before.alive != 0
        return Position(*map(among, here, after)), Terms(
            residual=among(0.0, (chance * terms.residual).where(runs, 0.0)),
            growth=among(1.0, (chance * terms.growth).where(runs, 1.0)),
            z=among(here.z, terms.z),
            unhedged=among(0.0, terms.unhedged),
            z_gap=among(0.0, terms.z_gap),
            controls=among(0.0, (chance[:, None] * terms.controls).where(runs[:, None], 0.0)),
        )

    def go_on(
        self, k: int, here: Position, noise: Tensor, points: int
    ) -> tuple[Position, Terms, list[Any]]:
        """A step of every path, whether or not it has ended, and what the events did to it."""
        dw, size = self.chain.innovations(k, noise), len(noise)
        if not self.by_own_step:
            count = self.functions.rule(k) + 1 if self._kind.exact else points
            size = max(1, 2 * self.equation.chunk // self._kind.cost(self.chain, count))
        parts = [slice(first, first + size) for first in range(0, len(noise), size)]
        steps = [self._own_successors(k, here.rows(rows), noise[rows], points) for rows in parts]
        step = steps[0]
        if len(steps) > 1:
            step = self._own_successors(k, here, noise, points)  # of which none is computed
        passage = step.passage(noise)
        there = self._arrived(k, here, passage.x)
        settled = passage.settle(there.y)
        if self.by_own_step:
            terms = self._sampled_terms(k, step, here, settled.value, dw)
        else:
            pieces = (
                self._mean_terms(k, one, here.rows(rows), dw[rows])
                for one, rows in zip(steps, parts, strict=True)
            )
            terms = Terms(*joined(pieces))
        if self.equation.feeds_back:
            feedback = step.equation.feedback(step.t, here.x, step.h, dw, passage.x)
            terms = terms._replace(growth=terms.growth + feedback)
        return there._replace(alive=settled.keep) if settled.links else there, terms, settled.links

    def _own_successors(self, k: int, here: Position, noise: Tensor, points: int) -> Step:
        """Not by the fit's own rule, whose error would hide. A sample follows the noise."""
        draws, following = self._draws(k, noise), self.functions.function(k + 1)
        size = self.functions.rule(k) + 1 if self._kind.exact else points
        make = self.equation.jumps.in_correction(
            self._kind, lambda: Stream(noise, "marks", k, *noise[:2, 0].tolist()), split=True
        )
        return make(self.chain, Place(k, 0.0), here.x, following, draws, size, here.z)

    def _arrived(self, k: int, here: Position, x_next: Tensor) -> Position:
        if k + 1 < self.steps:
            return self.position(k + 1, x_next)
        return here._replace(x=x_next, y=self.equation.terminal(x_next))

    def _mean_terms(self, k: int, step: Step, here: Position, dw: Tensor) -> Terms:
        """From means over each state's successors."""
        scheme, zeros = self.method.scheme, torch.zeros_like(here.y)
        at_x0 = k == 0 and 0 not in self.functions.fits
        if at_x0 and self._kind.exact and self.noise_free:  # Y_0 was found by the finest rule
            _, by_y, by_z = slopes(self._rule(step), here.y, here.z)
            return Terms(
                zeros, by_y + dot(by_z, dw) / step.h, here.z, zeros, zeros[:, None], step.controls()
            )
        # A noisy Z may enter to first order only, or it would bias a driver that bends.
        y, z = (step.y_mean, step.z) if self.noise_free else (here.y, here.z)
        _, by_y, by_z = slopes(self._rule(step), y, z)
        residual = scheme.target(step if self.noise_free else step.hedged(z)) - here.y
        z_gap = zeros[:, None] if self.noise_free else step.z - z
        residual = residual if self.noise_free else residual + dot(by_z, z_gap)
        controls = step.controls()
        controls = torch.cat([controls, controls * here.y[:, None]], 1)
        return Terms(residual, by_y + dot(by_z, dw) / step.h, z, zeros, z_gap, controls)

    def _sampled_terms(
        self, k: int, step: Step, here: Position, y_next: Tensor, dw: Tensor
    ) -> Terms:
        """From each path's own step, with the noise that the fit explains taken out."""
        rule, y, z = self._rule(step), here.y, here.z
        # The slope in z multiplies ΔW, so it is taken where it cannot depend on the future.
        still, by_y, by_z = slopes(rule, y, z)
        target, by_y_next = value_and_gradient(lambda y: rule(y, z), y_next)
        through_z = dot(by_z, dw) / step.h
        length, terms = hermite_terms(z, dw, step.h)
        hedge, bend = length * terms[:, EVEN], torch.zeros_like(y)
        if here.hermite.shape[1]:
            # The first polynomial is already in z.
            bend = dot(here.hermite[:, :EVEN], terms[:, :EVEN]) + here.hermite[:, -1] * terms[:, -1]
        unhedged = (y_next - y) - hedge - bend + (still - y)
        residual = (target - y) - by_y * (hedge + bend) + through_z * unhedged
        controls = torch.column_stack([bend, terms * length[:, None], terms])
        return Terms(
            residual,
            finite(by_y_next) + through_z,
            z,
            unhedged,
            torch.zeros_like(y[:, None]),
            controls,
        )
