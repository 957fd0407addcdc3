"""One backward pass of a regression scheme, and the functions that its fits give."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bsde_torch.backward.base import Level, Method, checked_target
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.backward.monitor import Monitor
from bsde_torch.core.calculus import finite, joined, leaf, rms
from bsde_torch.core.devices import moved_like
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import even_sizes, side_by_side
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.expectations.fields import Field, Fitted, Terminal
from bsde_torch.expectations.quadrature import node_counts, quadrature_axes
from bsde_torch.forward.dates import Place
from bsde_torch.forward.states import TrainingPaths
from bsde_torch.general.frozen import Guided, Means, first_states
from bsde_torch.general.functions import GeneralFunctions, as_result, rows_at_once
from bsde_torch.general.step import Components, SystemStep
from bsde_torch.general.system import System, jacobian
from bsde_torch.problem.sigma import push
from bsde_torch.regressors.base import Data, Regressor, State
from bsde_torch.ridge.gradient_fits import fitted_ridge

_DEPENDENT = 1e-4  # of its spread: a component that others give so well is not fitted itself
_KEPT = 100.0  # times the odds for a component that the next date has a fit of, to start from
_DRAWS = 32  # for a state that is asked for, where successors are sampled
_FIRST_SPREAD = 0.3  # of √T, so that the next pass's paths stay among the fitted states


class Fields:
    """Turns fits into functions and steps, under one mean field."""

    def __init__(self, method: Method, steps: int, means: Means) -> None:
        self.method, self.steps, self.system = method, steps, System.of(method.equation)
        self.chain = Guided(method.equation, method.forward, method.grid(steps), None, means)
        self._scalars: dict[int, tuple[Equation, Regressor]] = {}

    def _terminal(self, index: int, x: Tensor) -> Tensor:
        return self.system.terminal(x, self.chain.means.values[-1])[:, index]

    def scalar(self, index: int) -> tuple[Equation, Regressor]:
        """An equation with one component's Φ, and the regressor of that component."""
        if index not in self._scalars:
            equation = copy.copy(self.method.equation)
            equation._terminal = partial(self._terminal, index)
            self._scalars[index] = equation, replace(self.method, equation=equation).evaluator()
        return self._scalars[index]

    def at(self, k: int, state: State) -> Components:
        def part(index: int) -> Field:
            (equation, regressor), own = self.scalar(index), of_component(state, index)
            fitted = None if own is None else Fitted(regressor, own)
            return fitted if fitted and k < self.steps else Terminal(equation, fitted)

        return Components([part(i) for i in basis_in(state, self.system.size)], state.get("mixing"))

    def nodes(self, k: int) -> int:
        method, equation = self.method, self.method.equation
        if not method.expectation.exact:
            return 0
        axes, last = quadrature_axes(equation, method.forward), k + 1 == self.steps
        rough = last and (axes == 1 or equation.traits.terminal_is_discontinuous)
        return (
            method.nodes or node_counts(axes, rough)[-1 if rough else 2 * (axes == 1) + (axes < 3)]
        )

    def rows(self, k: int, draws: int) -> int:
        return rows_at_once(
            self.system, draws * self.method.expectation.cost(self.chain, self.nodes(k))
        )

    def step(self, place: Place, x: Tensor, following: Components, draws: Tensor) -> SystemStep:
        chain = replace(self.chain, guide=lambda t: following.guess)
        size = self.nodes(place.k) or self.method.points(self.steps)
        return SystemStep(self.method.expectation, chain, place, x, following, draws, size)

    def steps_from(
        self, place: Place, x: Tensor, following: Components, count: int = _DRAWS
    ) -> Iterator[SystemStep]:
        """With the same draws at every call, so that the result is a function of (t, x)."""
        draws = self.method.expectation.draw(self.chain, Stream(x, "between"), count, 1)
        for part in x.split(self.rows(place.k, len(draws))):
            yield self.step(place, part, following, draws)

    def y_and_z(self, step: SystemStep) -> tuple[Tensor, Tensor]:
        scheme = self.method.scheme
        return step.by_state(checked_target(scheme, step)), step.by_state(scheme.hedge(step))


def basis_in(state: State, size: int) -> list[int]:
    return state["basis"].tolist() if "basis" in state else list(range(size))


def of_component(state: State | None, index: int) -> State | None:
    prefix, items = f"{index}/", (state or {}).items()
    return {key.removeprefix(prefix): v for key, v in items if key.startswith(prefix)} or None


def spanning(y: Tensor, preferred: list[int]) -> State:
    """Columns that give all the others as affine functions, by Gram–Schmidt with pivoting."""
    wide = y.cpu().double()
    wide = wide[wide.isfinite().all(1)]
    rounding = 30 * torch.finfo(y.dtype).eps * wide.abs().mean(0)
    rest, odds, basis = wide - wide.mean(0), torch.ones_like(rounding), list[int]()
    rest, odds[preferred] = finite(rest / (_DEPENDENT * wide.std(0) + rounding)), _KEPT
    while (left := rest.square().mean(0)).max() > 1:
        basis.append(int((left * odds * (left > 1)).argmax()))
        unit = rest[:, basis[-1]] / rest[:, basis[-1]].norm()
        rest = rest - unit.outer(unit @ rest)
    if len(basis) == y.shape[1] or len(wide) < 2:
        return {}
    basis, centre = sorted(basis) or [0], wide.mean(0)
    size = wide[:, basis].std(0).clamp(min=1e-300)
    slopes = torch.linalg.pinv((wide - centre)[:, basis] / size) @ (wide - centre) / size[:, None]
    mixing = torch.cat([(centre - centre[basis] @ slopes)[None], slopes])
    return {"basis": torch.tensor(basis, device=y.device), "mixing": moved_like(mixing, y)}


class _States(TrainingPaths):
    def first(self) -> Tensor:
        system, x = System.of(self.equation), super().first()
        if system.initial is not None:  # the others keep x0 and any `start` covered
            rows = torch.arange(self.paths, device=x.device)[:, None]
            theirs = rows % 2 > 0 if self.start is not None else rows % 8 > 0
            x = first_states(system, self.paths, *self.keys, "initial").where(theirs, x)
        if not (system.feeds_back or system.initial is not None):
            return x
        std = _FIRST_SPREAD * self.equation.horizon**0.5
        noise = Stream(x, *self.keys, "feedback").normal(
            self.paths, self.equation.noise_dim, std=std
        )
        return x + push(self.chain.equation_at(0).diffusion(0.0, x), noise)


class Pass:
    """Fits every date on the states of the chain `guided`, under its means."""

    def __init__(self, level: Level, guided: Guided, monitor: Monitor) -> None:
        self.level, self.method, self.guided, self.monitor = level, level.method, guided, monitor
        self.fields = Fields(level.method, level.steps, guided.means)
        self.guard, self.size = DivergenceGuard(level), self.fields.system.size

    def run(self) -> Result:
        level, method, fields = self.level, self.method, self.fields
        keys, fits = ("states", level.seed), dict[int, DateFit]()
        for k, x in _States(self.guided, method.paths, keys, method.start).backward(True):
            self.guard.finite(k, x)
            if k == level.steps:
                fits[k] = self._terminal_fit(x)
                continue
            following = fields.at(k + 1, fits[k + 1].state)
            if k == 0:  # it needs no fit: its values are one step from those of date 1
                fits[k] = DateFit({}, *x.aminmax(dim=0), 0.0, 0.0)
                break
            fit = self._on_gradients if method.expectation.on_gradients else self._on_values
            fits[k] = fit(k, x, following, fits[k + 1].state)
            own, x0 = fields.at(k, fits[k].state), method.equation.x0[None]
            self.monitor(1, fits[k].loss, lambda: (fits[k].residual, own.value(x0)[0, 0]))  # noqa: B023
            level.report(1 - k / level.steps)
        count = max(1, min(method.paths, fields.rows(0, 1)) // 2)
        (step,) = fields.steps_from(Place(0, 0.0), method.equation.x0[None], following, count)
        y0, z0 = (value[0] for value in fields.y_and_z(step))
        self.guard(0, y0, z0)
        return as_result(fits, y0, z0, self.guided.means)

    def _over_pieces(
        self, k: int, x: Tensor, following: Components, work: Callable[[SystemStep], list[Tensor]]
    ) -> list[Tensor]:
        kind, level = self.method.expectation, self.level
        pairs = 2 if kind.on_gradients and k + 1 == level.steps else 1  # for what Φ's fit misses
        parts = x.split(even_sizes(len(x), self.fields.rows(k, pairs)))

        def piece(index: int) -> list[Tensor]:
            level.report(1 - (k + 1) / level.steps)  # which may call the fit off
            draws = kind.draw(level.chain, level.stream(k, index), pairs, len(parts[index]))
            return work(self.fields.step(Place(k, 0.0), parts[index], following, draws))

        return joined(side_by_side(piece, range(len(parts)), x))

    def _target(self, step: SystemStep) -> Tensor:
        return step.by_state(checked_target(self.method.scheme, step))

    def _terminal_fit(self, x: Tensor) -> DateFit:
        if not self.method.expectation.on_gradients:
            return DateFit({}, *x.aminmax(dim=0), 0.0, 0.0)
        if shared := self.method.terminal_fit:
            return replace(shared, state=dict(shared.state))

        def fit(index: int) -> DateFit:
            y, gradient = self.fields.scalar(index)[0].terminal_guess(x)
            return fitted_ridge(self.guard, self.level.steps, x, y, gradient, lambda *_: [], None)

        return self._joined(
            spanning(self.fields.system.terminal(x, self.guided.means.values[-1]), []), fit, x
        )

    def _on_gradients(self, k: int, x: Tensor, following: Components, before: State) -> DateFit:
        span, earlier = dict[str, Tensor](), basis_in(before, self.size)
        if "basis" in before:
            span = spanning(
                self._over_pieces(k, x, following, lambda s: [self._target(s)])[0], earlier
            )
        basis = basis_in(span, self.size)

        def with_gradients(plain: SystemStep) -> list[Tensor]:
            step = plain.from_states(leaf(plain.states))
            y, parts = self._target(step)[:, basis], list[Any](step.parts)
            units = [part.blurred_units().detach() for part in parts]
            return [y.detach(), jacobian(y, step.states), *units]

        y, gradients, *units = self._over_pieces(k, x, following, with_gradients)
        self.guard(k, finite(y))
        starts = dict(zip(earlier, units, strict=True))

        def fit(index: int) -> DateFit:
            own, previous = basis.index(index), of_component(before, index)

            def start(_: Tensor, rows: Tensor) -> list[Tensor]:
                return [starts[index][rows]] if previous and len(previous["a"]) else []

            return fitted_ridge(self.guard, k, x, y[:, own], gradients[:, own], start, previous)

        return self._joined(span, fit, x)

    def _on_values(self, k: int, x: Tensor, following: Components, before: State) -> DateFit:
        held, noisy = len(x) // 8, not self.method.expectation.exact
        points = self.fields.scalar(0)[1].design(x[held:])
        everywhere = torch.cat([x[:held], points])
        (y,) = self._over_pieces(k, everywhere, following, lambda s: [self._target(s).detach()])
        self.guard(k, y)

        def fit(index: int) -> DateFit:
            regressor, own = self.fields.scalar(index)[1], y[:, index, None]
            data = Data(
                points, own[held:], x[:held], own[:held], self.level.stream(k, index), noisy
            )
            try:
                state = regressor.fit(data, of_component(before, index))
            except torch.linalg.LinAlgError:
                self.guard.fail(k, "its least-squares problem broke down")
            misses = regressor.predict_first(state, everywhere[: 2 * held]) - own[: 2 * held, 0]
            return DateFit(state, x[0], x[0], rms(misses[held:]) ** 2, rms(misses[:held]))

        return self._joined(spanning(y, basis_in(before, self.size)), fit, x)

    def _joined(self, span: State, fit: Callable[[int], DateFit], x: Tensor) -> DateFit:
        basis = basis_in(span, self.size)
        fits = dict(zip(basis, side_by_side(fit, basis, x), strict=True))
        state = {f"{i}/{key}": v for i, own in fits.items() for key, v in own.state.items()}
        loss, square = (
            sum(v) for v in zip(*((f.loss, f.residual**2) for f in fits.values()), strict=True)
        )
        share = self.size / len(basis)
        return DateFit(span | state, *x.aminmax(dim=0), share * loss, (share * square) ** 0.5)


class FittedByDate(GeneralFunctions):
    def __init__(self, method: Method, steps: int, result: Result) -> None:
        super().__init__(method, steps, result)
        self.fields = Fields(method, steps, self.means)
        self._by_date = {k: self.fields.at(k, self.fits[k].state) for k in range(1, steps + 1)}

    def at_date_k(self, k: int) -> Components:
        return self._by_date[k]

    def guess(self, t: float) -> Guess:
        """The fit of the first date after 0 that is not before t."""
        k, share = self.grid.locate(t)
        return self._by_date[max(1, k + bool(share))].guess

    def inside(self, t: float, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        place, scheme = self.grid.locate(t), self.method.scheme
        following = self._by_date[place.k + 1]
        if place.share or not place.k:
            return [*map(self.fields.y_and_z, self.fields.steps_from(place, x, following))]
        own = self._by_date[place.k]
        if scheme.z_is_gradient:
            return self.by_gradient(t, x, own.guess)
        # A formula needs successors only for what the fit of Φ misses.
        few = self.method.expectation.on_gradients and place.k + 1 < self.steps
        steps = self.fields.steps_from(place, x, following, 1 if few else _DRAWS)
        return [(own.value(step.states), step.by_state(scheme.hedge(step))) for step in steps]
