"""The corrected values of several levels, for any equation near the one that was fitted.

With fits ŷ_k, Y_0 = ŷ_0 + E Σ Γ_k r_k, as in estimation/linearised.py. For an affine driver and no
choices that holds whatever the fits, so it may be differentiated with them held fixed. Otherwise it
is off by the square of their error, and its derivative by the error itself.

Each r_k is a mean over one step, which smooths kinks and discontinuities. Unlike the walk of
`estimate`, this one keeps the graph through X, r and Γ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, finite, leaf
from bsde_torch.derivatives.draws import Draws
from bsde_torch.derivatives.variants import Variant, payoff_of, stretched
from bsde_torch.expectations import Lattice, Step
from bsde_torch.expectations.fields import Field, Terminal
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.steered import Steered
from bsde_torch.schemes.base import Method
from bsde_torch.solver.solution import DiscreteFunctions


class _Zero(Field):
    """The fit of plain Monte Carlo."""

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))


@dataclass(frozen=True)
class _Attached(Terminal):
    """Φ, whose value keeps its graph in the parameters."""

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.value(leaf(x)), super().value_and_gradient(x)[1]


class Level:
    """`functions` is None where the plan has no use for a fit."""

    def __init__(self, method: Method, steps: int, functions: DiscreteFunctions | None) -> None:
        self.method, self.steps, self.functions = method, steps, functions
        self.base, self.grid = method.equation.unsteered, method.grid(steps)
        self.y0, self.z0 = 0.0, self.base.x0.new_zeros(self.base.noise_dim)
        if functions:
            self.y0, self.z0 = functions.result.y0, functions.result.z0
        # A fixed rule would be biased at a kink, and an antithetic pair cuts the graph.
        kind = method.expectation
        self.kind = Step if kind.sparse or not functions else Lattice if kind.exact else kind
        self.points = method.points(steps)

    def chain(self, equation: Equation) -> Chain:
        grid, own = stretched(self.grid, self.base, equation), self.method.equation
        equation = Steered(equation, own.strongest) if isinstance(own, Steered) else equation
        return Chain(equation, self.method.forward, grid)

    def continuation(self, equation: Equation, x: Tensor, noise: Tensor, ratios: Tensor) -> Tensor:
        """ŷ_0 + Σ Γ_k r_k by path, from the states x after the events of time 0."""
        chain, rows = self.chain(equation), torch.arange(len(x), device=x.device)
        total = fit = x.new_full((len(x),), self.y0)
        weight = torch.ones_like(total)
        for k in range(self.steps):
            following, own = self._field(k + 1, equation, x.requires_grad), noise[k, rows]
            step, target, growth = self._step(chain, k, x, following, own)
            total = total.index_add(0, rows, weight * ratios[k, rows] * (target - fit))
            if k + 1 == self.steps:
                break
            passage = chain.passage(k, x, step.move(own))
            x, fit, weight = passage.x, following.value(passage.x), weight * growth
            if (settled := passage.settle(fit)).links:
                alive = settled.keep != 0
                rows, x, fit, weight = (v[alive] for v in (rows, x, fit, weight * settled.keep))
                if not len(rows):
                    break
            if x.requires_grad:
                x.register_hook(finite)  # as for a square root at zero
        return total

    def _field(self, k: int, equation: Equation, attached: bool) -> Field:
        own = self.functions.function(k) if self.functions else _Zero()
        if k < self.steps:
            return own
        fitted = own.fitted if isinstance(own, Terminal) else None
        return (_Attached if attached else Terminal)(equation, fitted)

    def _step(
        self, chain: Chain, k: int, x: Tensor, following: Field, noise: Tensor
    ) -> tuple[Step, Tensor, Tensor]:
        """The step from x, its target, and γ_k."""
        scheme, place = self.method.scheme, Place(k, 0.0)
        draws = noise[None] / chain.grid.widths[k] ** 0.5
        draws = torch.cat([draws, -draws]) if self.kind is Step else draws
        if self.kind.is_noise_free(self.base.dim):
            step = self.kind(chain, place, x, following, draws, self.points)
            by_y, by_z = self._slopes(step, step.y_mean, step.z)
            target = scheme.target(step)
        else:  # a noisy Z may enter to first order only
            y, z = x.new_full((len(x),), self.y0), self.z0.expand(len(x), -1)
            if self.functions and k:
                y, z, _ = self.functions.at_date(k, x.detach())
            step = self.kind(chain, place, x, following, draws, self.points, z)
            by_y, by_z = self._slopes(step, y, z)
            target = scheme.target(step.hedged(z)) + dot(by_z, step.z - z)
        return step, target, by_y + dot(by_z, noise[:, : by_z.shape[1]]) / step.h

    def _slopes(self, step: Step, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Of the target in Y_{k+1} and Z_k, with their graph if the states have one."""
        y, z = leaf(y), leaf(z)
        target, attached = self.method.scheme.target(step.taken(y, z)).sum(), step.x.requires_grad
        by_y, by_z = torch.autograd.grad(target, (y, z), create_graph=attached, materialize_grads=True)
        return finite(by_y), finite(by_z)


class Ladder:
    """Levels on common noise. Their numbers of steps divide the last one's."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels, self.finest = levels, levels[-1]
        base, importance = self.finest.base, self.finest.method.importance
        self._importance = importance and replace(
            importance, drifts=importance.drifts.to(base.x0), chances=importance.chances.to(base.x0)
        )
        # A choice that is open at all times is made a step later, which has the same limit. Made
        # at once on every level, it would hide that the boundary of finer ones lies elsewhere.
        links = base.events.at(0.0, base.x0[None]).settle(base.x0.new_tensor([self.finest.y0])).links
        self._ends = [
            not outcome.keep and not (action.event.party and action.event.times is None)
            for action, _, outcome in links
        ]

    def values(self, variant: Variant, draws: Draws, x0: Tensor | None = None) -> Iterator[Tensor]:
        """Each level's Y_0 by path. `x0` gives each path a start of its own."""
        equation = variant.equation
        noise, ratios = draws.along(self.finest.chain(equation), self._importance)
        for level in self.levels:
            passage = equation.events.at(0.0, variant.x0.repeat(draws.paths, 1) if x0 is None else x0)
            y, group = 0 * passage.x[:, 0], self.finest.steps // level.steps
            if not any(self._ends):
                coarse = noise.unflatten(0, (-1, group)).sum(1)
                y = level.continuation(equation, passage.x, coarse, ratios[group - 1 :: group])
            links = zip(passage.settle(y).links, self._ends, strict=True)
            for ((_, event, t), x, outcome), ends in reversed(list(links)):
                y = outcome.of(y) if not event.party else payoff_of(event, t, x) if ends else y
            yield y
