"""The discrete solution u^N and its Z: the fits at the dates, and one backward step between."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from bsde_torch import policy
from bsde_torch.core.calculus import joined
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Guess
from bsde_torch.expectations import Antithetic, Lattice, MarkSample, Quadrature, Step, expected
from bsde_torch.expectations.fields import Field, Fitted, Terminal
from bsde_torch.expectations.hermite import rescaled
from bsde_torch.expectations.quadrature import node_counts, quadrature_axes
from bsde_torch.forward.dates import Place
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.regressors.ridge_fit import Ridge
from bsde_torch.schemes.base import Method
from bsde_torch.schemes.functions import Result
from bsde_torch.schemes.training.networks import TrainedNetwork
from bsde_torch.solver import storage

# The rules that give u between dates. Stored solutions are evaluated by them, so they are fixed.
_PAIRS_BETWEEN_DATES, _LATTICE_BETWEEN_DATES, _MARKS_BETWEEN_DATES = 32, 128, 16


class DiscreteFunctions:
    """u^N and its Z with no checks on the input, for the analysis and the estimator."""

    def __init__(self, method: Method, steps: int, result: Result) -> None:
        self.method, self.equation, self.steps = method, method.equation, steps
        self.result, self.fits = result, result.fits
        self.chain = replace(method.chain(steps), guide=self.guess)
        self.own_chain = replace(self.chain, equation=self.equation.unsteered)
        self.by_formula = method.expectation.on_gradients
        self._by_lattice = bool(self.equation.events) or method.expectation is Lattice
        self.grid = self.chain.grid
        self.regressor = method.evaluator()
        self.fits_z = method.scheme.fits_z(method)
        #: The one network of a `PathScheme`, which stands for the fits of all dates.
        self.network = TrainedNetwork.of(method, steps, result)
        # `result` and the fits hold continuation values, to which a date's events are applied.
        y0, z0 = self.equation.settled(0.0, self.equation.x0[None], lambda _: self.continued(1))
        self.y0 = float(y0) if self.equation.events.actions(0.0) else result.y0
        self.z0 = z0[0].detach()

    def in_double(self) -> "DiscreteFunctions":
        equation = self.equation.in_double()
        result = storage.moved(self.result, equation.x0)
        return DiscreteFunctions(replace(self.method, equation=equation), self.steps, result)

    def function(self, k: int) -> Field:
        if self.network:
            return (
                self.network.at(self.grid.dates[k]) if k < self.steps else Terminal(self.equation)
            )
        if k == self.steps:
            fitted = Fitted(self.regressor, self.fits[k].state) if k in self.fits else None
            return Terminal(self.equation, fitted)
        return Fitted(self.regressor, self.fits[k].state)

    def guess(self, t: float) -> Guess:
        """The field of the first date after 0 that is not before t."""
        k, share = self.grid.locate(t)
        return self.function(max(1, k + bool(share))).guess

    def continued(self, paths: int) -> tuple[Tensor, Tensor]:
        z0 = self.result.z0
        return z0.new_full((paths,), self.result.y0), z0.expand(paths, -1)

    def at_x0(self, paths: int) -> tuple[Tensor, Tensor]:
        return self.z0.new_full((paths,), self.y0), self.z0.expand(paths, -1)

    def at_date(self, k: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The continuation value, its Z and any Hermite coefficients, at a fitted date or at T."""
        if k == self.steps or self.network:
            y, gradient = self.function(k).value_and_gradient(x)
            return y, self._z_of_gradient(k, x, y, gradient), x[:, :0]
        if self.fits_z:
            outputs = self.regressor.predict(self.fits[k].state, x)
            return outputs[:, 0], outputs[:, 1:], x[:, :0]
        if self.by_formula and not self.method.scheme.z_is_gradient:
            z = torch.cat([step.z for step in self.steps_from(Place(k, 0.0), x, 0)])
            return self.function(k).value(x), z, x[:, :0]
        outputs, gradient = self.regressor.predict_with_gradient(self.fits[k].state, x)
        z, hermite = (
            self._z_of_gradient(k, x, outputs[:, 0], gradient),
            outputs[:, 1:],
        )
        return (
            outputs[:, 0],
            rescaled(z, hermite, self.grid.widths[k]) if hermite.shape[1] else z,
            hermite,
        )

    def _truncated(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y and Z as `at_date` has them, but within a ridge function's bounds."""
        if k == self.steps or not isinstance(self.regressor, Ridge):
            return self.at_date(k, x)[:2]
        y, gradient = self.regressor.truncated(self.fits[k].state, x)
        if self.method.scheme.z_is_gradient:
            return y, self._z_of_gradient(k, x, y, gradient)
        return y, torch.cat([step.truncated_z() for step in self.steps_from(Place(k, 0.0), x, 0)])

    def _z_of_gradient(self, k: int, x: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        t, equation = self.grid.clock(k), self.equation
        z = equation.z_from_gradient(t, x, gradient, y)
        return equation.with_jump_term(t, x, y, z, self.function(k).value)

    def rule(self, k: int) -> int:
        """Nodes an axis that suit the step after date k; 0 where there are too many axes."""
        axes = quadrature_axes(self.equation, self.method.forward)
        if k in self.fits and self.fits[k].nodes:
            return self.fits[k].nodes
        if axes > policy.MOST_QUADRATURE_AXES or self.by_formula or self._by_lattice:
            return 0
        return node_counts(axes, cheap=k + 1 == self.steps)[-1]

    def steps_from(
        self, place: Place, x: Tensor, nodes: int, forward: ForwardStep | None = None
    ) -> Iterator[Step]:
        """Steps from a time to the next date, over x in pieces that fit the cache."""
        forward, following = forward or self.method.forward, self.function(place.k + 1)
        chain, size, count = replace(self.chain, forward=forward), nodes, _PAIRS_BETWEEN_DATES
        kind: type[Step] = Quadrature if nodes else Antithetic
        if not nodes and self.by_formula:
            kind, size = self.method.expectation, self.method.points(self.steps)
        elif not nodes and self._by_lattice:
            kind, size, count = Lattice, _LATTICE_BETWEEN_DATES, 1
        # The same points at every call, so that the result is a function of (t, x).
        draws = kind.draw(chain, Stream(x, "between"), count, 1)
        successors = kind.cost(chain, size) if nodes else 2 * _PAIRS_BETWEEN_DATES
        for part in x.split(max(1, 2 * self.equation.chunk // successors)):
            marks = MarkSample(Stream(x, "between", "marks"), _MARKS_BETWEEN_DATES, shared=True)
            yield expected(kind, chain, place, part, following, draws, size, marks)

    def __call__(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.equation.settled(self._snapped(t), x, partial(self.continuation, t))

    def _snapped(self, t: float) -> float:
        k, share = self.grid.locate(t)
        return t if share else self.grid.dates[k]

    def stops(self, t: float, x: Tensor) -> Tensor:
        """Whether the holder ends the equation at t."""
        passage = self.equation.events.at(self._snapped(t), x)
        running = torch.ones_like(x[:, 0], dtype=torch.bool)
        taken = ~running
        for action, _, outcome in passage.settle(self.continuation(t, passage.x)[0]).links:
            taken = taken | (running & (outcome.keep == 0) & (action.event.party > 0))
            running = running & (outcome.keep != 0)
        return taken

    def continuation(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y and Z just after the events of time t."""
        k, share = place = self.grid.locate(t)
        on_date, scheme = not share, self.method.scheme
        if self.network and k < self.steps:
            clock = self.grid.clock(*place)
            pairs = [self.network(t, clock, part) for part in x.split(self.equation.chunk)]
        elif on_date and (k == self.steps or k in self.fits):
            pairs = [self._truncated(k, part) for part in x.split(self.equation.chunk)]
        else:
            steps = (step.truncated() for step in self.steps_from(place, x, self.rule(k)))
            pairs = [(scheme.target(step), scheme.hedge(step)) for step in steps]
        y, z = joined(pairs)
        if on_date and k == 0:
            at_x0, (y0, z0) = (x == self.equation.start).all(1), self.continued(len(x))
            # Shifted, not replaced, so that a gradient in x survives.
            y = y + (y0 - y).detach() * at_x0
            z = z + (z0 - z).detach() * at_x0[:, None]
        return y, z
