"""One date's fit to the values of its targets, and the choice of a rule for their E_k."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bsde_torch import policy
from bsde_torch.backward.base import Level, checked_target
from bsde_torch.backward.date_fitter import DateFitter
from bsde_torch.backward.functions import DateFit
from bsde_torch.core.calculus import RowFunction, joined, rms
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import side_by_side
from bsde_torch.expectations.fields import Field, Fitted, Terminal
from bsde_torch.expectations.hermite import EVEN, hermite_terms
from bsde_torch.forward.chain import Chain
from bsde_torch.regressors.base import Data, FitsCoefficients, State, fit_on_team

_RULE_PROBES = 128  # states, on which a cheaper rule must agree with the finest
_JUDGED_POINTS = 512  # enough for a loss that is only reported
_POINTS_TO_A_FEATURE = 20  # with fewer, a unit of that width would fit the gaps between them
_HALVINGS = 12  # of the gap between two states, to well within the shortest step
_REACH = 12.0  # the points lie up to this many standard deviations of a step from the front


def _central(states: Tensor, x: Tensor) -> Tensor | slice:
    """Which rows of x to judge a fit on: not the fringe of the widened states."""
    if x.shape[1] > LOW_DIM:
        return slice(None)
    ordered, cut = states.sort(0).values, len(states) // 50
    inside = ((x >= ordered[cut]) & (x <= ordered[-1 - cut])).all(1)
    return inside if inside.any() else ~inside


@dataclass(frozen=True)
class _Pairs:
    """The ΔW of antithetic pairs, and half the difference of Y_{k+1} within each."""

    noise: Tensor
    odd: Tensor


class ValueFitter(DateFitter):
    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self.fits_z = self.method.scheme.fits_z(self.method)
        paired = self.method.expectation.paired and not self.equation.has_dear_steps
        self.fits_hermite = (
            paired and isinstance(self.regressor, FitsCoefficients) and not self.fits_z
        )
        self.smoothers: dict[tuple[int, int], State] = {}

    def fit(self, k: int, states: Tensor, following: Field, previous: DateFit | None) -> DateFit:
        states = self.team.gather(states) if self.regressor.interpolates else states
        held = len(states) // 8
        points, states, finest = self._design(k, states, following, held)
        central = _central(states[:held], states[:held])
        probes = states[:held][central] if previous else states
        nodes = self.choose_rule(k, probes[:_RULE_PROBES], following, previous)
        y, pairs = self.targets_at(k, torch.cat([states[:held], points]), following, nodes)
        self.guard(k, y[:, 0], y)

        def watch(count: int, loss: Tensor | float, function: RowFunction) -> None:
            self.level.report(1 - (k + 1) / self.level.steps)
            self.monitor(
                count,
                loss,
                lambda: (
                    rms((function(data.held_x) - data.held_y[:, 0])[central]),
                    function(self.equation.starts(1)),
                ),
            )

        noisy = not self.method.expectation.is_noise_free(self.equation.dim)
        noisy = noisy or self.equation.jumps.adds_noise(self.method)
        data = Data(
            points, y[held:], states[:held], y[:held], self.level.shared_stream(k), noisy=noisy,
            team=self.team, effort=self.method.effort.size, finest=finest,
            watch=watch,
        )  # fmt: skip
        start = previous.state if previous else None
        try:
            if pairs is None:
                state = fit_on_team(self.regressor, data, start)
            else:
                state = self.fit_with_hermite(k, data, pairs, following, start)
        except torch.linalg.LinAlgError:
            self.guard.fail(k, "its least-squares problem broke down")
        fitted = Fitted(self.regressor, state)
        loss, residual = self._mean_squares(fitted, data)
        watch(1, loss, fitted.value)
        box = self.team.gather(torch.stack([states.amin(0), states.amax(0)]))
        return DateFit(fitted.state, box.amin(0), box.amax(0), loss, residual**0.5, nodes)

    def choose_rule(self, k: int, x: Tensor, following: Field, previous: DateFit | None) -> int:
        """The cheapest rule that agrees with the finest. A kink or a step fails them all."""
        *cheaper, finest = self.rules(cheap=isinstance(following, Terminal))
        if not cheaper:
            return finest
        wanted = self.method.scheme.target(self.step(k, x, following, finest))
        # No rule can be judged below the error of the fit that it integrates.
        inherited = previous.residual if previous else 0.0
        rounding = 4 * torch.finfo(x.dtype).eps
        tolerance = max(max(3e-8 / self.level.steps, rounding) * rms(wanted), 0.01 * inherited)
        for nodes in cheaper:
            if (
                rms(self.method.scheme.target(self.step(k, x, following, nodes)) - wanted)
                <= tolerance
            ):
                return nodes
        return finest

    def targets_at(
        self, k: int, x: Tensor, following: Field, nodes: int
    ) -> tuple[Tensor, "_Pairs | None"]:
        kind = self.method.expectation
        cost = kind.cost(self.level.chain, nodes or self.method.points(self.level.steps))
        size = len(x) if kind.is_single else max(1, self.equation.chunk // cost)
        parts = x.split(size)

        def piece(index: int) -> list[Tensor]:
            self.level.report(1 - (k + 1) / self.level.steps)  # which may call the fit off
            step = self.step(k, parts[index], following, nodes, key=index)
            step.smooth = self.smoother(k, step.x) if kind.is_single else None
            y = checked_target(self.method.scheme, step)
            columns = (
                torch.cat([y[:, None], self.method.scheme.hedge(step)], 1)
                if self.fits_z
                else y[:, None]
            )
            if not self.fits_hermite:
                return [columns.detach()]
            return [columns.detach(), step.dw[0], (step.y_next[0] - step.y_next[1]) / 2]

        y, *pairs = joined(side_by_side(piece, range(len(parts)), x))
        return y, _Pairs(*pairs) if pairs else None

    def hermite(
        self, k: int, function: Field, x: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A function's values, |Z|√h, and the Hermite terms along that Z."""

        def piece(first: int) -> tuple[Tensor, Tensor, Tensor]:
            rows = slice(first, first + self.equation.chunk)
            y, gradient = function.value_and_gradient(x[rows])
            z = self.equation.z_from_gradient(self.level.grid.clock(k), x[rows], gradient, y)
            return y, *hermite_terms(z, noise[rows], self.level.grid.widths[k])

        parts = side_by_side(piece, range(0, len(x), self.equation.chunk), x)
        y, lengths, terms = joined(parts)
        return y, lengths, terms

    def fit_with_hermite(
        self, k: int, data: Data, pairs: "_Pairs", following: Field, previous: State | None
    ) -> State:
        """Fit Y with the pairs' noise explained away, and then the Hermite coefficients."""
        assert isinstance(self.regressor, FitsCoefficients)
        noise, odd = pairs.noise[-len(data.x) :], pairs.odd[-len(data.x) :]
        controls = self.hermite(k, following, data.x, noise)[2][:, :EVEN]
        state = self.regressor.fit(replace(data, controls=controls), previous)
        y, lengths, terms = self.hermite(k, Fitted(self.regressor, state), data.x, noise)
        hedge = lengths * terms[:, EVEN]
        problems = [(terms[:, :EVEN], data.y[:, 0] - y), (terms[:, EVEN:], odd - hedge)]
        return self.regressor.with_coefficients(state, data.x, problems, self.team)

    def _design(
        self, k: int, states: Tensor, following: Field, held: int
    ) -> tuple[Tensor, Tensor, float | None]:
        """The points to fit, the states with the held ones first, and `Data.finest`."""
        equation, points = self.equation, self.regressor.design(states[held:])
        has_front = equation.dim == 1 and equation.traits.terminal_is_discontinuous
        if not has_front or self.level.grid.is_even or not policy.defaults(equation).fronts:
            return points, states, None
        chain, stream = self.level.chain, self.level.shared_stream(k, "front")
        front = front_points(chain, k, following, states, held, stream)
        return (
            self.regressor.refined_design(points, front[held // 8 :]),
            torch.cat([front[: held // 8], states[held // 8 :]]),
            float(front.sort(0).values.diff(dim=0).median()) * _POINTS_TO_A_FEATURE,
        )

    def _mean_squares(self, fitted: Field, data: Data) -> list[float]:
        """Of the misses on some of the points, and on the held states."""
        every = max(1, len(data.x) // _JUDGED_POINTS)
        x, y, held_x = data.x[::every], data.y[::every, 0], data.held_x
        misses = fitted.value(torch.cat([x, held_x])) - torch.cat([y, data.held_y[:, 0]])
        squares = zip(misses.square().split([len(x), len(held_x)]), (x, held_x), strict=True)
        means = [own[_central(held_x, where)].mean() for own, where in squares]
        return self.team.mean(torch.stack(means)).tolist()

    def smoother(self, k: int, x: Tensor) -> Callable[[Tensor], Tensor]:
        """Regression of one-successor samples, whose raw noise would bias a non-linear driver."""
        held = len(x) // 8

        def smooth(values: Tensor) -> Tensor:
            self.guard.finite(k, values)
            call = sum(date == k for date, _ in self.smoothers)
            y, stream = values.reshape(len(x), -1), self.level.shared_stream(k, call)
            data = Data(x[held:], y[held:], x[:held], y[:held], stream, noisy=True, team=self.team)
            state = fit_on_team(self.regressor, data, self.smoothers.pop((k + 1, call), None))
            self.smoothers[k, call] = state
            return self.regressor.predict(state, x).reshape(values.shape)

        return smooth


def front_points(
    chain: Chain, k: int, following: Field, states: Tensor, count: int, stream: Stream
) -> Tensor:
    """Extra states where `following` is steep, for steps too short to smooth it.

    In one dimension, they are drawn in proportion to its change, and then spread.
    """
    ordered = states.sort(0).values
    values = following.value(ordered)
    gaps = stream.choice(values.diff().abs() + 1e-30, count)
    left, right = ordered[gaps], ordered[gaps + 1]
    wanted = values[gaps].lerp(values[gaps + 1], stream.uniform(count))
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        beyond = ((following.value(middle) - wanted) * (values[gaps + 1] - values[gaps]) > 0)[
            :, None
        ]
        left, right = left.where(beyond, middle), middle.where(beyond, right)
    noise = chain.noise(k, stream, count) * _REACH ** stream.uniform(count, 1)
    return torch.clamp(chain.move(k, left)(noise), ordered[0], ordered[-1])
