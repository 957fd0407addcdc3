"""The discrete solution, as functions of time and state."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from torch import Tensor

from bsde_torch import policy
from bsde_torch.adapter.extrapolation import tolerated_share
from bsde_torch.checks.fingerprint import fingerprints
from bsde_torch.core.calculus import joined
from bsde_torch.core.devices import moved_like, own_numerics
from bsde_torch.core.errors import InputError, OutsideFitWarning, real_number, whole_number
from bsde_torch.core.files import sent_by_value
from bsde_torch.core.limits import LOW_DIM, MAX_PATHS
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Guess
from bsde_torch.events import Exercise
from bsde_torch.expectations import Antithetic, Lattice, MarkSample, Quadrature, Step, expected
from bsde_torch.expectations.fields import Field, Fitted, Terminal
from bsde_torch.expectations.hermite import rescaled
from bsde_torch.expectations.quadrature import node_counts, quadrature_axes
from bsde_torch.forward.dates import Place
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor
from bsde_torch.schemes.base import Method, Result, Scheme
from bsde_torch.schemes.training.networks import TrainedNetwork
from bsde_torch.schemes.training.record import TrainingRecord
from bsde_torch.solver import storage
from bsde_torch.solver.simulation import Paths, simulate

States = Float[Tensor, "paths d"] | ArrayLike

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
            pairs = [self.at_date(k, part)[:2] for part in x.split(self.equation.chunk)]
        else:
            steps = self.steps_from(place, x, self.rule(k))
            pairs = [(scheme.target(step), scheme.hedge(step)) for step in steps]
        y, z = joined(pairs)
        if on_date and k == 0:
            at_x0, (y0, z0) = (x == self.equation.start).all(1), self.continued(len(x))
            # Shifted, not replaced, so that a gradient in x survives.
            y = y + (y0 - y).detach() * at_x0
            z = z + (z0 - z).detach() * at_x0[:, None]
        return y, z


@sent_by_value
class Solution:
    """What `solve` returns: the discrete solution, as functions on [0, T].

    Its methods take states x of shape (paths, d), as a tensor, an array or a list of rows. They
    raise `InputError` for another shape or a time outside [0, T], and warn with
    `OutsideFitWarning` far from the fitted states.

    Attributes:
        y0: Y_0, a float.
        z0: Z_0, of shape (q,).
        steps: N.
    """

    _warned_a_model = False

    def __init__(self, method: Method, steps: int, result: Result) -> None:
        self._functions = DiscreteFunctions(method, steps, result)
        self.steps, self.y0, self.z0 = (
            steps,
            self._functions.y0,
            self._functions.z0[: method.equation.noise_dim],
        )
        corners = (corner for fit in result.fits.values() for corner in (fit.low, fit.high))
        visited = torch.stack([method.equation.x0, *corners])
        self._fingerprint = fingerprints(method.equation, visited)

    @property
    def dates(self) -> Float[Tensor, " N_plus_1"]:
        """The N + 1 dates, in float64 on the CPU."""
        return torch.tensor(self._functions.grid.dates, dtype=torch.float64, device="cpu")

    @property
    def training(self) -> TrainingRecord | None:
        """The budget that a trained scheme came to; None for a regression scheme."""
        return self._functions.result.training

    def __repr__(self) -> str:
        return f"Solution({self._functions.equation.name}, steps={self.steps}, y0={self.y0:.9g})"

    def y(self, t: float | Tensor, x: States) -> Float[Tensor, " paths"]:
        """u^N(t, x), of shape (paths,), for x of shape (paths, d)."""
        return self._evaluate(t, x, 0)

    def z(self, t: float | Tensor, x: States) -> Float[Tensor, "paths q"]:
        """Z^N at (t, x), of shape (paths, q)."""
        return self._evaluate(t, x, 1)[:, : len(self.z0)]

    def jump_term(self, t: float | Tensor, x: States) -> Float[Tensor, " paths"]:
        """U^N at (t, x), of shape (paths,): the intensity times the mean change of Y at a jump.

        Raises:
            InputError: If the model is not a `JumpFBSDE`.
        """
        if not self._functions.equation.jumps:
            raise InputError(f"{self._functions.equation.name} has no jumps, and so no jump term.")
        return self._evaluate(t, x, 1)[:, -1]

    @own_numerics()
    def exercise(self, t: float | Tensor, x: States) -> Bool[Tensor, " paths"]:
        """Whether to exercise at (t, x), of shape (paths,). It is false at T, where Y is Φ.

        Raises:
            InputError: If the model has no early exercise.
        """
        if not any(isinstance(event, Exercise) for event in self._functions.equation.events):
            raise InputError(f"{self._functions.equation.name} has no early exercise.")
        t, x = self._checked(t, x)
        if len(x) == 0:
            return x.new_zeros(0, dtype=torch.bool)
        states = moved_like(x, self._functions.equation.x0, copy=True)
        self._warn_if_outside(t, states)
        return self._functions.stops(t, states).to(x.device)

    @own_numerics()
    def simulate(self, paths: int, seed: int = 0) -> Paths:
        """The solution along fresh paths of the scheme's X from x0, at its dates.

        After an event has ended a path, x and y stay as they were, and z is 0.
        """
        paths, seed = whole_number("paths", paths, high=MAX_PATHS), whole_number("seed", seed, 0)
        return simulate(self._functions, paths, seed)

    @own_numerics()
    def save(self, path: str | Path) -> None:
        """Write tensors and plain data to one file, atomically.

        Raises:
            InputError: If the equation has since changed through a closure or a global.
        """
        functions = self._functions
        storage.save(Path(path), functions.method, self.steps, functions.result, self._fingerprint)

    @classmethod
    @own_numerics()
    def load(
        cls,
        path: str | Path,
        model: FBSDE,
        *,
        device: torch.device | str | None = None,
        scheme: Scheme | None = None,
        forward: ForwardStep | None = None,
        regressor: Regressor | None = None,
    ) -> "Solution":
        """Read a saved solution of `model`. Pass any part that is not from this package.

        Raises:
            InputError: If the file is damaged, is in a newer format, or solves another equation.
        """
        parts = {"scheme": scheme, "forward": forward, "regressor": regressor}
        return cls(*storage.load(Path(path), model, device, parts))

    def _checked(self, t: float | Tensor, x: Any) -> tuple[float, Tensor]:
        functions, x0 = self._functions, self._functions.equation.x0
        t, horizon = real_number("t", t), functions.equation.horizon
        if not 0 <= t <= horizon * (1 + 1e-7):
            raise InputError(f"t must lie in [0, {horizon:g}], got {t:g}.")
        if not isinstance(x, Tensor) or not x.is_floating_point():
            try:
                x = moved_like(torch.as_tensor(x, dtype=x0.dtype, device="cpu"), x0)
            except (TypeError, ValueError):
                raise InputError(f"x must be a tensor, array or list of rows, got {x!r}.") from None
        if x.ndim != 2 or x.shape[1] != len(x0):
            raise InputError(f"x must have shape (paths, {len(x0)}), got {tuple(x.shape)}.")
        return t, x

    def _evaluate(self, t: float | Tensor, x: Any, which: int) -> Tensor:
        functions, x0, (t, x) = self._functions, self._functions.equation.x0, self._checked(t, x)
        if len(x) == 0:
            return moved_like(functions.at_x0(0)[which], x)
        with own_numerics():
            states = moved_like(x, x0, copy=x.is_inference())
            self._warn_if_outside(t, states)
            value = moved_like(functions(t, states)[which], x)
        return value if x.requires_grad and torch.is_grad_enabled() else value.detach()

    def _warn_if_outside(self, t: float, x: Tensor) -> None:
        functions, tolerated = self._functions, tolerated_share.get()
        if tolerated >= 1 or (tolerated and self._warned_a_model):
            return
        k, share = functions.grid.locate(t)
        on_date = not share
        dates = [k] if on_date and k in functions.fits else [k, k + 1]
        corners = [c for j in dates if (f := functions.fits.get(j)) for c in (f.low, f.high)]
        if not corners or (k >= functions.steps - 1 and not (on_date and k in functions.fits)):
            return  # the value comes straight from Φ
        low, high = torch.stack(corners + [functions.equation.start] * (k == 0)).aminmax(dim=0)
        offsets = (2 * x - low - high) / (high - low + 1e-5 * high.abs() + 1e-30)
        far = offsets.abs().amax(1) > 1.5
        if x.shape[1] > LOW_DIM and functions.method.start is None:
            far |= offsets.square().mean(1) > 0.8**2  # most of a large box is corners
        if k < functions.steps:  # beyond a barrier, no fit is used
            far &= functions.equation.events.depth(functions.chain.span(k, share), x) > 0
        if far.sum() > tolerated * len(x):
            self._warned_a_model |= tolerated > 0  # its methods are called thousands of times
            warnings.warn(
                f"{int(far.sum())} of {len(x)} states lie far outside those fitted at t={t:g}, so "
                "their values are extrapolated; solve with start=Box(low, high) to cover them.",
                OutsideFitWarning,
                stacklevel=4,
            )


def functions_of(solution: Solution) -> DiscreteFunctions:
    return solution._functions
