"""A scheme's rule, linearised around a fit.

With δ_k = Y^N_k − ŷ_k, to first order δ_k = E_k[r_k + γ_k δ_{k+1}]. So δ_0 is the mean of
Σ Γ_k r_k along fresh paths, where Γ is the running product of the γ. Both r and γ come from the
scheme's own `target`, by autograd.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, finite, slopes, value_and_gradient
from bsde_torch.forward.dates import Place
from bsde_torch.problem.base import FrozenDriver
from bsde_torch.schemes.base import Method
from bsde_torch.schemes.chaos import EVEN, chaos_terms
from bsde_torch.schemes.functions import Field, Terminal
from bsde_torch.schemes.step import Step, advance, with_values
from bsde_torch.schemes.targets import Successors
from bsde_torch.solver.solution import DiscreteFunctions


class Position(NamedTuple):
    """States with the fit's Y and Z there, and its coefficients for the chaos terms."""

    x: Tensor
    y: Tensor
    z: Tensor
    chaos: Tensor
    #: The chance that the equation did not end in the step that led here; 0 once it has ended.
    alive: Tensor

    def rows(self, chosen: Tensor | slice) -> "Position":
        return Position(*(value[chosen] for value in self))


class Terms(NamedTuple):
    residual: Tensor  # r_k
    growth: Tensor  # γ_k = 1 + h f_y + f_z·ΔW
    z: Tensor  # the Z around which the rule was linearised
    unhedged: Tensor  # E_k[(this + δ_{k+1}) ΔW]/h is the error of that Z
    controls: Tensor  # columns with mean zero given the past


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
        x = self.equation.starts(paths)
        y, z = x.new_full((paths,), self.y0), self.z0.expand(paths, -1)
        return Position(x, y, z, x[:, :0], torch.ones_like(y))

    def _step(self, k: int, x: Tensor, following: Field, noise: Tensor) -> Step:
        """With the paths' own noise and its mirror image for successors, should it need any."""
        if self.method.targets != "formula":
            return Step(self.chain, Place(k, 0.0), x, following, Successors(x[:0], x[:0], "plain"))
        pair = torch.stack([noise, -noise]) / self.grid.widths[k] ** 0.5
        successors = Successors(pair, x.new_full((2,), 0.5), "formula")
        return Step(self.chain, Place(k, 0.0), x, following, successors)

    def _rule(self, step: Step) -> FrozenDriver:
        """The scheme's target, as a function of Y_{k+1} and Z_k."""
        return lambda y, z: self.method.scheme.target(with_values(step, y, z))

    def step(self, k: int, here: Position, noise: Tensor) -> tuple[Position, Terms]:
        step = self._step(k, here.x, Terminal(self.equation), noise)
        x_next, dw = advance(step, noise), noise[:, : self.equation.noise_dim]
        residual, by_y, by_z = slopes(self._rule(step), here.y, here.z)
        growth = by_y + dot(by_z, dw) / step.h
        if k + 1 == self.steps:
            residual = residual + growth * self.equation.terminal(x_next)
        return here._replace(x=x_next), Terms(residual, growth, here.z, here.y, here.chaos)


class Linearised(Unfitted):
    def __init__(self, functions: DiscreteFunctions) -> None:
        self.functions, self.method = functions, functions.method
        self.equation, self.steps = functions.equation, functions.steps
        self.chain, self.own_chain, self.grid = functions.chain, functions.own_chain, functions.grid
        self.y0, self.z0 = functions.result.y0, functions.result.z0
        self.noise_free = self.method.targets in ("quadrature", "formula")

    def position(self, k: int, x: Tensor) -> Position:
        return Position(x, *self.functions.at_date(k, x), torch.ones_like(x[:, 0]))

    def step(self, k: int, here: Position, noise: Tensor) -> tuple[Position, Terms]:
        step = self._step(k, here.x, self.functions.function(k + 1), noise)
        x_next, dw = advance(step, noise), noise[:, : self.equation.noise_dim]
        there = self._arrived(k, here, x_next)
        terms = (self._exact_terms if self.noise_free else self._sampled_terms)(
            k, step, here, there, dw
        )
        if self.equation.feeds_back:
            feedback = step.equation.feedback(step.t, here.x, step.h, dw, x_next)
            terms = terms._replace(growth=terms.growth + feedback)
        return there, terms

    def _arrived(self, k: int, here: Position, x_next: Tensor) -> Position:
        if k + 1 < self.steps:
            return self.position(k + 1, x_next)
        return here._replace(x=x_next, y=self.equation.terminal(x_next), chaos=x_next[:, :0])

    def _exact_terms(
        self, k: int, step: Step, here: Position, there: Position, dw: Tensor
    ) -> Terms:
        if self.method.targets == "formula":
            target, y, z = self.method.scheme.target(step), step.y_mean, step.z
        else:
            y, (target, z) = here.y, self._by_finer_rule(k, here)
        _, by_y, by_z = slopes(self._rule(step), y, z)
        growth = by_y + dot(by_z, dw) / step.h
        return Terms(target - here.y, growth, z, torch.zeros_like(y), here.x[:, :0])

    def _by_finer_rule(self, k: int, here: Position) -> tuple[Tensor, Tensor]:
        """Y_k and Z_k from the next fit, by a rule other than the fit's, whose error would hide."""
        if k == 0:
            return here.y, here.z
        steps = self.functions.steps_from(Place(k, 0.0), here.x, self.functions.rule(k) + 1)
        pairs = [(self.method.scheme.target(step), step.z) for step in steps]
        return torch.cat([y for y, _ in pairs]), torch.cat([z for _, z in pairs])

    def _sampled_terms(
        self, k: int, step: Step, here: Position, there: Position, dw: Tensor
    ) -> Terms:
        rule, y, z = self._rule(step), here.y, here.z
        # The slope in z multiplies ΔW, so it is taken where it cannot depend on the future.
        still, by_y, by_z = slopes(rule, y, z)
        target, by_y_next = value_and_gradient(lambda y: rule(y, z), there.y)
        through_z = dot(by_z, dw) / step.h
        length, terms = chaos_terms(z, dw, step.h)
        hedge, bend = length * terms[:, EVEN], torch.zeros_like(y)
        if here.chaos.shape[1]:
            # The first polynomial is already in z.
            bend = dot(here.chaos[:, :EVEN], terms[:, :EVEN]) + here.chaos[:, -1] * terms[:, -1]
        unhedged = (there.y - y) - hedge - bend + (still - y)
        residual = (target - y) - by_y * (hedge + bend) + through_z * unhedged
        controls = torch.column_stack([bend, terms * length[:, None], terms])
        return Terms(residual, finite(by_y_next) + through_z, z, unhedged, controls)
