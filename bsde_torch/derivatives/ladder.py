"""The corrected values of several levels, for any equation near the one that was fitted.

With fits ŷ_k, Y_0 = ŷ_0 + E Σ Γ_k r_k, as in correction/linearised.py. For an affine driver and no
choices that holds whatever the fits, so it may be differentiated with them held fixed. Otherwise it
is off by the square of their error, and its derivative by the error itself.

Each r_k is a mean over one step, which smooths kinks and discontinuities. Unlike the terms of
`estimate`, these keep the graph through X, r and Γ.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import dot, finite, leaf
from bsde_torch.core.normal import normal_cdf, normal_quantile
from bsde_torch.core.random import Stream
from bsde_torch.correction.coverage import CoveringPaths, importance_of
from bsde_torch.correction.linearised import Position, Terms
from bsde_torch.correction.walk import Walker
from bsde_torch.derivatives.sobol import SobolNoise
from bsde_torch.derivatives.tangents import Tangent, grid_nodes, grid_tangent, ridge_tangent
from bsde_torch.derivatives.variants import Variant, keep_stopping_rules, payoff_of, stretched
from bsde_torch.equation.base import Equation
from bsde_torch.estimation.steered import Steered
from bsde_torch.expectations import Plain, Step
from bsde_torch.expectations.fields import Field, Fitted, Terminal
from bsde_torch.expectations.hermite import EVEN, hermite_terms
from bsde_torch.expectations.sampled import Antithetic
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.lattice.rule import Lattice
from bsde_torch.lattice.surfaces import with_finer_cuts
from bsde_torch.regressors.base import State
from bsde_torch.regressors.grid import Grid
from bsde_torch.ridge.formula import Formula
from bsde_torch.solver.discrete import DiscreteFunctions

_ZOOMS = 4  # to 10⁻⁴ of a step, since the error of a cut is divided by the bump
_LAST_PAIRS = 16  # of successors in the last step, where the derivative of Φ may be discontinuous
_TANGENT_STATES = 512  # a fit's tangent is linear in a few dozen coefficients


class _Zero(Field):
    """The fit of plain Monte Carlo."""

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))


@dataclass(frozen=True)
class _Attached(Terminal):
    """Φ, whose value keeps its graph in the parameters."""

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.value(leaf(x)), super().value_and_gradient(x)[1]


class _Pairs(Step):
    """Antithetic pairs, whose values keep their graph. The guess of Z is a control variate."""

    successors = Antithetic.successors

    @cached_property
    def z(self) -> Tensor:
        if self._hedge is None:
            return super().z
        unhedged = self._centred() - dot(self._hedge, self.dw)
        return self._hedge + self.mean(unhedged[..., None] * self.dw) / self.h


class CorrectedLevel:
    """`functions` is None where the plan has no use for a fit."""

    def __init__(self, method: Method, steps: int, functions: DiscreteFunctions | None) -> None:
        self.method, self.steps, self.functions = method, steps, functions
        self.base, self.grid = method.equation.unsteered, method.grid(steps)
        self.y0, self.z0 = 0.0, self.base.x0.new_zeros(self.base.z_dim)
        if functions:
            self.y0, self.z0 = functions.result.y0, functions.result.z0
        self.axis = self.z0[: self.base.noise_dim]
        # A fixed rule would be biased at a kink, and an antithetic pair cuts the graph.
        kind = method.expectation
        self.kind = _Pairs if kind.sparse or not functions else Lattice if kind.exact else kind
        if importance_of(method) and not functions:  # a mirror image would lack its path's weight
            self.kind = Plain
        self.points = self.kind.points(method, steps)
        #: Whether its fits can follow a parameter.
        self.has_tangents = bool(functions) and (
            self.kind is Formula or type(method.regressor) is Grid
        )

    @cached_property
    def _states(self) -> dict[int, tuple[Tensor, Tensor]]:
        """By date, the states at which tangents are fitted, and noise for their successors."""
        assert self.functions
        functions, stream = self.functions, Stream(self.base.x0, "tangents", self.steps)
        if self.kind is Formula:
            paths, importance = max(_TANGENT_STATES, 4 * self.base.dim), importance_of(self.method)
            walk = CoveringPaths(functions.chain, paths, ("tangents",), importance=importance)
            states = {k: x for k, x in walk.backward() if k}
        else:
            states = {k: grid_nodes(functions.fits[k].state) for k in range(self.steps - 1, 0, -1)}
        return {k: (x, functions.chain.noise(k, stream, len(x))) for k, x in states.items()}

    def tangents(self, stencil: Mapping[float, tuple[float, Equation]]) -> dict[int, Tangent]:
        """By date. The stencil gives each multiple of the bump its weight and its equation."""
        found: dict[int, Tangent] = {}
        if not (self.functions and self.has_tangents):
            return found
        chains = {multiple: self.chain(equation) for multiple, (_, equation) in stencil.items()}
        for k, (x, noise) in self._states.items():
            change, state = torch.zeros_like(x[:, 0]), self.functions.fits[k].state
            for multiple, (weight, equation) in stencil.items():
                later = {k + 1: found[k + 1](multiple)} if found else {}
                following = self.field_of(k + 1, equation, False, later)
                marks = Stream(x, "tangents", self.steps, k)
                target = self.step_from(chains[multiple], k, x, following, noise, marks, False)[1]
                change = change + weight * target
            found[k] = (
                ridge_tangent(state, x, change, self.method.forward.logs)
                if self.kind is Formula
                else grid_tangent(state, change)
            )
        return found

    def chain(self, equation: Equation) -> Chain:
        grid, own = stretched(self.grid, self.base, equation), self.method.equation
        equation = Steered(equation, own.strongest) if isinstance(own, Steered) else equation
        return Chain(with_finer_cuts(equation, _ZOOMS), self.method.forward, grid)

    def continuation(
        self,
        variant: Variant,
        x: Tensor,
        noise: Sequence[Tensor],
        ratios: Tensor,
        draws: SobolNoise,
    ) -> Tensor:
        """ŷ_0 + Σ Γ_k r_k by path, from the states x after the events of time 0."""
        fit = x.new_full((len(x),), self.y0)
        start = Position(x, fit, x[:, :0], x[:, :0], torch.ones_like(fit))
        walker = Walker(_Terms(self, variant, ratios, draws), start)
        return fit + walker.until(self.steps, noise.__getitem__).total()

    def field_of(
        self, k: int, equation: Equation, attached: bool, states: Mapping[int, State]
    ) -> Field:
        if self.functions and k in states:
            return Fitted(self.functions.regressor, states[k])
        own = self.functions.function(k) if self.functions else _Zero()
        if k < self.steps:
            return own
        fitted = own.fitted if isinstance(own, Terminal) else None
        return (_Attached if attached else Terminal)(equation, fitted)

    def step_from(
        self, chain: Chain, k: int, x: Tensor, following: Field, noise: Tensor, marks: Stream,
        goes_on: bool,
    ) -> tuple[Step, Tensor, Tensor]:  # fmt: skip
        """The step from x, its target, and γ_k if the path `goes_on`."""
        kind, scheme, base = self.kind, self.method.scheme, self.base
        noise_free = kind.is_noise_free(base.dim) and not base.jumps
        draws = noise[None, :, : chain.noise_dim] / chain.grid.widths[k] ** 0.5
        # A formula samples only what its fit of Φ misses, unless it has an event to deal with.
        smooth = following.continuous and not chain.equation.events.acts_over(chain.span(k))
        stratified = k + 1 == self.steps and (kind is _Pairs or (kind is Formula and smooth))
        y, z, hermite = x.new_full((len(x),), self.y0), self.z0.expand(len(x), -1), x[:, :0]
        if self.functions and k and (stratified or not noise_free):
            y, z, hermite = self.functions.at_date(k, x.detach())
        draws = _stratified_along(draws[0], z[:, : base.noise_dim]) if stratified else draws
        make = chain.equation.jumps.in_correction(kind, lambda: marks, False)
        hedge = None if noise_free else z
        step = make(chain, Place(k, 0.0), x, following, draws, self.points, hedge)
        if noise_free:
            target = scheme.target(step)
            if not goes_on:
                return step, target, y
            by_y, by_z = self._slopes(step, step.y_mean, step.z)
        else:  # a noisy Z may enter to first order only
            by_y, by_z = self._slopes(step, y, z)
            target = scheme.target(step.hedged(z)) + dot(by_z, step.z - z)
        if hermite.shape[1] and not base.jumps:  # control variates for the noise that a pair leaves
            terms = [hermite_terms(z, dw, step.h)[1][:, :EVEN] for dw in step.dw[: len(draws)]]
            target = target - by_y * dot(hermite[:, :EVEN], torch.stack(terms).mean(0))
        return step, target, by_y + dot(by_z, chain.innovations(k, noise)) / step.h

    def _slopes(self, step: Step, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Of the target in Y_{k+1} and Z_k, with their graph if the states have one."""
        y, z = leaf(y), leaf(z)
        target, attached = self.method.scheme.target(step.taken(y, z)).sum(), step.x.requires_grad
        by_y, by_z = torch.autograd.grad(
            target, (y, z), create_graph=attached, materialize_grads=True
        )
        return finite(by_y), finite(by_z)


class _Terms:
    """r_k and γ_k of a level under one variant of its equation. `ratios` weigh the residuals."""

    def __init__(
        self, level: CorrectedLevel, variant: Variant, ratios: Tensor, draws: SobolNoise
    ) -> None:
        self.level, self.steps, self._ratios, self._draws = level, level.steps, ratios, draws
        self._equation, self._states = variant.equation, variant.fits.get(level, {})
        self._chain = level.chain(variant.equation)

    def step(self, k: int, here: Position, noise: Tensor) -> tuple[Position, Terms]:
        level, equation, zeros = self.level, self._equation, torch.zeros_like(here.y)
        # Paths that have ended are left out, but under jumps: marks are drawn by row.
        rows = here.alive.nonzero()[:, 0] if equation.events and not equation.jumps else None
        if rows is not None and not len(rows):
            return here, Terms.plain(zeros, zeros)

        def own(values: Tensor) -> Tensor:
            return values if rows is None else values[rows]

        def among(others: Tensor, values: Tensor) -> Tensor:
            return values if rows is None else others.index_copy(0, rows, values)

        x, noise, goes_on = own(here.x), own(noise), k + 1 < self.steps
        following = level.field_of(k + 1, equation, x.requires_grad, self._states)
        marks = self._draws.stream("marks", self.steps, k)
        step, target, growth = level.step_from(self._chain, k, x, following, noise, marks, goes_on)
        residual = among(zeros, own(self._ratios[k]) * (target - own(here.y)))
        if not goes_on:
            return here, Terms.plain(residual, zeros)
        passage = step.passage(noise)
        fit = following.value(passage.x)
        keep = passage.settle(fit).keep
        x = among(here.x, passage.x.where(keep[:, None] != 0, x))
        if x.requires_grad:
            x.register_hook(finite)  # as for a square root at zero
        fit, alive = among(zeros, fit.where(keep != 0, 0.0)), among(zeros, keep.detach())
        terms = Terms.plain(residual, among(zeros, growth * keep))
        return here._replace(x=x, y=fit, alive=alive), terms


def _stratified_along(draws: Tensor, z: Tensor) -> Tensor:
    """Copies of each draw that, with their mirror images, are a stratified sample along z."""
    z = z.where(z.any(1, keepdim=True), 1.0)
    unit = pad(finite(z / z.norm(dim=1, keepdim=True)), (0, draws.shape[1] - z.shape[1]))
    along, strata = dot(draws, unit), torch.arange(_LAST_PAIRS, device=z.device)[:, None]
    places = normal_quantile((2 * strata + normal_cdf(along)) / (2 * _LAST_PAIRS))
    return draws + (places - along)[..., None] * unit


class Ladder:
    """Levels on common noise. Their numbers of steps divide the last one's."""

    def __init__(self, levels: Sequence[CorrectedLevel]) -> None:
        self.levels, self.finest = levels, levels[-1]
        x0, events = self.finest.base.x0, self.finest.base.events
        # A choice that is open at all times is made a step later, which has the same limit. Made
        # at once on every level, it would hide that the boundary of finer ones lies elsewhere.
        links = events.at(0.0, x0[None]).settle(x0.new_tensor([self.finest.y0])).links
        self._ends = [
            not outcome.keep and not (action.event.party and action.event.times is None)
            for action, _, outcome in links
        ]

    def values(
        self, variant: Variant, draws: SobolNoise, x0: Tensor | None = None
    ) -> Iterator[Tensor]:
        """Each level's Y_0 by path. `x0` gives each path a start of its own."""
        equation = variant.equation
        if not self.finest.has_tangents:
            keep_stopping_rules(self.finest.base, equation)
        finest, x0 = self.finest, variant.x0.repeat(draws.paths, 1) if x0 is None else x0
        chain = finest.chain(equation)
        noise, ratios = draws.along(chain, finest.chain(finest.base), importance_of(finest.method))
        for level in self.levels:
            passage, group = equation.events.at(0.0, x0), finest.steps // level.steps
            y = 0 * passage.x[:, 0]
            if not any(self._ends):
                coarse = [
                    reduce(chain.joined, noise[k : k + group]) for k in range(0, len(noise), group)
                ]
                y = level.continuation(
                    variant, passage.x, coarse, ratios[group - 1 :: group], draws
                )
            links = zip(passage.settle(y).links, self._ends, strict=True)
            for ((_, event, t), x, outcome), ends in reversed(list(links)):
                y = outcome.of(y) if not event.party else payoff_of(event, t, x) if ends else y
            yield y
