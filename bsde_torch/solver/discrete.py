"""The discrete solution u^N and its Z: the fits at the dates, and one backward step between."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from bsde_torch import policy
from bsde_torch.backward.base import Method
from bsde_torch.backward.functions import Result
from bsde_torch.core.calculus import joined
from bsde_torch.core.errors import InputError
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Guess
from bsde_torch.expectations import EXPECTATIONS, Quadrature, Step
from bsde_torch.expectations.fields import Field, Fitted, Terminal
from bsde_torch.expectations.hermite import rescaled
from bsde_torch.expectations.quadrature import node_counts, quadrature_axes
from bsde_torch.forward.dates import Place
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.solver import storage

_SUCCESSORS = 64  # about as many as a state has between dates
NO_NETWORK = "this solution has a fit for each date instead; only a PathScheme's has one"


class DiscreteFunctions:
    """u^N and its Z with no checks on the input, for the analysis and the estimator."""

    #: The one network of a `PathScheme`, which stands for the fits of all dates.
    network: Any = None

    def __new__(
        cls, method: Method | None = None, steps: int = 0, result: Result | None = None
    ) -> "DiscreteFunctions":
        """A scheme or an expectation may have a subclass for its own kind of fits."""
        if method is None or result is None:
            return super().__new__(cls)
        return super().__new__(method.functions_type(result) or cls)

    def __init__(self, method: Method, steps: int, result: Result) -> None:
        self.method, self.equation, self.steps = method, method.equation, steps
        self.result, self.fits = result, result.fits
        self.chain = replace(method.chain(steps), guide=self.guess)
        self.own_chain = replace(self.chain, equation=self.equation.unsteered)
        own, usual = method.expectation, policy.defaults(self.equation).between_dates
        #: How E_k is taken between dates, unless by quadrature.
        self._between = own if own.serves_between_dates else EXPECTATIONS[usual]
        self.grid = self.chain.grid
        self.regressor = method.evaluator()
        self.fits_z = method.scheme.fits_z(method)
        # `result` and the fits hold continuation values, to which a date's events are applied.
        y0, z0 = self.equation.settled(0.0, self.equation.x0[None], lambda _: self.continued(1))
        self.y0 = float(y0) if self.equation.events.actions(0.0) else result.y0
        self.z0 = z0[0].detach()

    def in_double(self) -> "DiscreteFunctions":
        equation = self.equation.in_double()
        result = storage.moved(self.result, equation.x0)
        return DiscreteFunctions(replace(self.method, equation=equation), self.steps, result)

    def module(self) -> nn.Module:
        raise InputError(f"solution.network is one network for all dates, and {NO_NETWORK}.")

    def function(self, k: int) -> Field:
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
        if k == self.steps:
            y, gradient = self.function(k).value_and_gradient(x)
            return y, self._z_of_gradient(k, x, y, gradient), x[:, :0]
        if self.fits_z:
            outputs = self.regressor.predict(self.fits[k].state, x)
            return outputs[:, 0], outputs[:, 1:], x[:, :0]
        outputs, gradient = self.regressor.predict_with_gradient(self.fits[k].state, x)
        z = self._z_of_gradient(k, x, outputs[:, 0], gradient)
        hermite = outputs[:, 1:]
        return (
            outputs[:, 0],
            rescaled(z, hermite, self.grid.widths[k]) if hermite.shape[1] else z,
            hermite,
        )

    def _shown(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y and Z at a fitted date or at T, as users get them."""
        return self.at_date(k, x)[:2]

    def _z_of_gradient(self, k: int, x: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        t, equation = self.grid.clock(k), self.equation
        z = equation.z_from_gradient(t, x, gradient, y)
        return equation.with_jump_term(t, x, y, z, self.function(k).value)

    def rule(self, k: int) -> int:
        """Nodes an axis that suit the step after date k; 0 where there are too many axes."""
        axes = quadrature_axes(self.equation, self.method.forward)
        if k in self.fits and self.fits[k].nodes:
            return self.fits[k].nodes
        if axes > policy.MOST_QUADRATURE_AXES or self._between.serves_between_dates:
            return 0
        return node_counts(axes, cheap=k + 1 == self.steps)[-1]

    def steps_from(
        self, place: Place, x: Tensor, nodes: int, forward: ForwardStep | None = None
    ) -> Iterator[Step]:
        """Steps from a time to the next date, over x in pieces that fit the cache."""
        forward, following = forward or self.method.forward, self.function(place.k + 1)
        chain, kind = replace(self.chain, forward=forward), Quadrature if nodes else self._between
        size, count = (nodes, 1) if nodes else kind.between_dates(self.method, self.steps)
        # The same points at every call, so that the result is a function of (t, x).
        draws = kind.draw(chain, Stream(x, "between"), count, 1)
        successors = kind.cost(chain, size) if nodes else _SUCCESSORS
        for part in x.split(max(1, 2 * self.equation.chunk // successors)):
            yield self.equation.jumps.between_dates(kind)(
                chain, place, part, following, draws, size
            )

    def __call__(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.equation.settled(self._snapped(t), x, partial(self.continuation, t))

    def _snapped(self, t: float) -> float:
        k, share = self.grid.locate(t)
        return t if share else self.grid.dates[k]

    def stops(self, t: float, x: Tensor) -> Tensor:
        """Whether the holder ends the equation at t."""
        return self.equation.events.stops(self._snapped(t), x, partial(self.continuation, t))

    def continuation(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y and Z just after the events of time t."""
        place = self.grid.locate(t)
        y, z = joined(self._pieces(t, place, x))
        if place == (0, 0.0):
            at_x0, (y0, z0) = (x == self.equation.start).all(1), self.continued(len(x))
            # Shifted, not replaced, so that a gradient in x survives.
            y = y + (y0 - y).detach() * at_x0
            z = z + (z0 - z).detach() * at_x0[:, None]
        return y, z

    def _pieces(self, t: float, place: Place, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        k, scheme = place.k, self.method.scheme
        if not place.share and (k == self.steps or k in self.fits):
            return [self._shown(k, part) for part in x.split(self.equation.chunk)]
        steps = (step.truncated() for step in self.steps_from(place, x, self.rule(k)))
        return [(scheme.target(step), scheme.hedge(step)) for step in steps]
