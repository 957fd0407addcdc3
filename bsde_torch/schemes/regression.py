"""The backward loop of every scheme that regresses a target at each date."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction, joined, rms
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.core.threads import side_by_side
from bsde_torch.forward.dates import Place
from bsde_torch.problem import policy
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.gradients import require_state_gradients, require_terminal_gradient
from bsde_torch.regressors.base import Data, FitsCoefficients, State, fit_on_team
from bsde_torch.schemes import targets
from bsde_torch.schemes.base import Level, Method, Result, Scheme, checked_target
from bsde_torch.schemes.chaos import EVEN, chaos_terms
from bsde_torch.schemes.clouds import cloud_towards
from bsde_torch.schemes.divergence import DivergenceGuard
from bsde_torch.schemes.fronts import front_points
from bsde_torch.schemes.functions import DateFit, Field, Fitted, Terminal
from bsde_torch.schemes.gradient_recursion import GradientRecursion
from bsde_torch.schemes.step import Step

_RULE_PROBES = 128
_POINTS_TO_A_FEATURE = 20


class RegressionScheme(Scheme):
    """Write `target`. The successors, the regression and the loop over dates are done here."""

    takes_contracts = takes_coupling = True

    def solve(self, level: Level) -> Result:
        return (GradientRecursion if level.method.targets == "formula" else _Recursion)(level).run()

    def default_paths(self, equation: Equation) -> int:
        return policy.regression_paths(equation)

    def check(self, method: Method) -> None:
        if method.targets == "formula":
            require_state_gradients(method.equation)
        elif method.targets == "antithetic" or method.equation.dim > (
            1 if method.targets == "cloud" else LOW_DIM
        ):
            require_terminal_gradient(method.equation)

    def fits_z(self, method: Method) -> bool:
        if method.targets == "formula":
            return False
        if method.targets == "cloud":
            return method.equation.dim == 1
        return method.equation.dim <= LOW_DIM or method.targets != "antithetic"

    def limit(self) -> Scheme | None:
        return self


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


class _Recursion:
    def __init__(self, level: Level) -> None:
        self.level, self.method = level, level.method
        self.equation, self.team = self.method.equation, self.method.team
        self.regressor = self.method.evaluator()
        self.fits_z = self.method.scheme.fits_z(self.method)
        paired = self.method.targets == "antithetic" and not self.equation.contract
        self.fits_chaos = (
            paired and isinstance(self.regressor, FitsCoefficients) and not self.fits_z
        )
        self.guard, self.monitor = DivergenceGuard(level), level.monitor()
        self.following: Field = Terminal(self.equation)
        self.fits: dict[int, DateFit] = {}
        self.smoothers: dict[tuple[int, int], State] = {}

    def run(self) -> Result:
        for k, states in self.level.training_paths(widen=True).backward():
            if k == 0:
                y0, z0 = self.at_x0()
            if k > 0 or self.method.start is not None:
                self.fits[k] = self.fit_date(k, states)
                self.following = Fitted(self.regressor, self.fits[k].state)
            self.level.report(1 - k / self.level.steps)
        return Result(y0, z0, self.fits)

    def step(self, k: int, x: Tensor, nodes: int, draws: int = 1, key: object = None) -> Step:
        method, chain = self.method, self.level.chain
        if nodes:
            equation = self.equation.under(self.following.guess)
            successors = targets.quadrature(equation, method.forward, chain.grid.clock(k), x, nodes)
        elif method.targets == "cloud":
            points = max(draws, method.points(self.level.steps))
            successors = cloud_towards(
                self.following, chain, Place(k, 0.0), x, points, self.level.stream(k, key)
            )
        else:
            stream, width = self.level.stream(k, key), method.forward.noise_dim(self.equation)
            successors = targets.sampled(method.targets, stream, draws, len(x), width)
        smooth = self.smoother(k, x) if len(successors.weights) == 1 else None
        return Step(chain, Place(k, 0.0), x, self.following, successors, smooth)

    def at_x0(self) -> tuple[float, Tensor]:
        """Every path starts at x0, so Y_0 and Z_0 are means and need no fit."""
        draws = self.team.share(self.method.paths)
        step = self.step(0, self.equation.starts(1), self.rules(cheap=True)[-1], draws, "x0")
        y, z = self.method.scheme.target(step), self.method.scheme.hedge(step)
        self.guard(0, y, z)
        return float(self.team.mean(y)), self.team.mean(z[0])

    def rules(self, cheap: bool) -> list[int]:
        if self.method.targets != "quadrature":
            return [0]
        if self.method.nodes:
            return [self.method.nodes]
        axes = targets.quadrature_axes(self.equation, self.method.forward)
        return targets.node_counts(axes, cheap)

    def choose_rule(self, k: int, x: Tensor) -> int:
        """The cheapest rule that agrees with the finest. A kink or a jump fails them all."""
        *cheaper, finest = self.rules(cheap=isinstance(self.following, Terminal))
        if not cheaper:
            return finest
        wanted = self.method.scheme.target(self.step(k, x, finest))
        # No rule can be judged below the error of the fit that it integrates.
        inherited = self.fits[k + 1].residual if k + 1 in self.fits else 0.0
        rounding = 4 * torch.finfo(x.dtype).eps
        tolerance = max(max(3e-8 / self.level.steps, rounding) * rms(wanted), 0.01 * inherited)
        for nodes in cheaper:
            if rms(self.method.scheme.target(self.step(k, x, nodes)) - wanted) <= tolerance:
                return nodes
        return finest

    def targets_at(self, k: int, x: Tensor, nodes: int) -> tuple[Tensor, "_Pairs | None"]:
        equation = self.equation
        successors = nodes ** targets.quadrature_axes(equation, self.method.forward) or 2
        if self.method.targets == "cloud":
            successors = max(1, self.method.points(self.level.steps) // 2)
        size = len(x) if self.method.targets == "plain" else max(1, equation.chunk // successors)
        parts = x.split(size)

        def piece(index: int) -> list[Tensor]:
            self.level.report(1 - (k + 1) / self.level.steps)  # which may call the fit off
            step = self.step(k, parts[index], nodes, key=index)
            y = checked_target(self.method.scheme, step)
            columns = (
                torch.cat([y[:, None], self.method.scheme.hedge(step)], 1)
                if self.fits_z
                else y[:, None]
            )
            if not self.fits_chaos:
                return [columns.detach()]
            return [columns.detach(), step.dw[0], (step.y_next[0] - step.y_next[1]) / 2]

        y, *pairs = joined(side_by_side(piece, range(len(parts)), x))
        return y, _Pairs(*pairs) if pairs else None

    def chaos(
        self, k: int, function: Field, x: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A function's values, |Z|√h, and the chaos terms along that Z."""

        def piece(first: int) -> tuple[Tensor, Tensor, Tensor]:
            rows = slice(first, first + self.equation.chunk)
            y, gradient = function.value_and_gradient(x[rows])
            z = self.equation.z_from_gradient(self.level.grid.clock(k), x[rows], gradient, y)
            return y, *chaos_terms(z, noise[rows], self.level.grid.widths[k])

        parts = side_by_side(piece, range(0, len(x), self.equation.chunk), x)
        y, lengths, terms = joined(parts)
        return y, lengths, terms

    def fit_with_chaos(self, k: int, data: Data, pairs: "_Pairs", previous: State | None) -> State:
        """Fit Y with the noise of the pairs explained away, then the chaos terms' coefficients."""
        assert isinstance(self.regressor, FitsCoefficients)
        noise, odd = pairs.noise[-len(data.x) :], pairs.odd[-len(data.x) :]
        controls = self.chaos(k, self.following, data.x, noise)[2][:, :EVEN]
        state = self.regressor.fit(replace(data, controls=controls), previous)
        y, lengths, terms = self.chaos(k, Fitted(self.regressor, state), data.x, noise)
        hedge = lengths * terms[:, EVEN]
        problems = [(terms[:, :EVEN], data.y[:, 0] - y), (terms[:, EVEN:], odd - hedge)]
        return self.regressor.with_coefficients(state, data.x, problems, self.team)

    def fit_date(self, k: int, states: Tensor) -> DateFit:
        self.guard.finite(k, states)
        if self.regressor.interpolates:
            states = self.team.gather(states)
        held = len(states) // 8
        points = self.regressor.design(states[held:])
        finest = None
        if (
            self.equation.dim == 1
            and self.equation.traits.terminal_jumps
            and not self.level.grid.is_even
            and not self.equation.contract
        ):
            chain, stream = self.level.chain, self.level.shared_stream(k, "front")
            front = front_points(chain, k, self.following, states, held, stream)
            points = self.regressor.refined_design(points, front[held // 8 :])
            states = torch.cat([front[: held // 8], states[held // 8 :]])
            finest = float(front.sort(0).values.diff(dim=0).median()) * _POINTS_TO_A_FEATURE
        central = _central(states[:held], states[:held])
        probes = states[:held][central] if k + 1 in self.fits else states
        nodes = self.choose_rule(k, probes[:_RULE_PROBES])
        y, pairs = self.targets_at(k, torch.cat([states[:held], points]), nodes)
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

        # In one dimension a cloud leaves less noise than the fit misses.
        noisy = not nodes and not (self.method.targets == "cloud" and self.equation.dim == 1)
        data = Data(
            points, y[held:], states[:held], y[:held], self.level.shared_stream(k), noisy=noisy,
            team=self.team, effort=self.method.effort.size, finest=finest,
            watch=watch,
        )  # fmt: skip
        previous = self.fits[k + 1].state if k + 1 in self.fits else None
        try:
            if pairs is None:
                state = fit_on_team(self.regressor, data, previous)
            else:
                state = self.fit_with_chaos(k, data, pairs, previous)
        except torch.linalg.LinAlgError:
            self.guard.fail(k, "its least-squares problem broke down")
        fitted = Fitted(self.regressor, state)
        every = max(1, len(points) // 512)
        x, y = points[::every], data.y[::every, 0]
        misses = fitted.value(torch.cat([x, data.held_x])) - torch.cat([y, data.held_y[:, 0]])
        on_points, on_held = misses.square().split([len(x), held])
        means = [on_points[_central(states[:held], x)].mean(), on_held[central].mean()]
        loss, residual = self.team.mean(torch.stack(means)).tolist()
        watch(1, loss, fitted.value)
        box = self.team.gather(torch.stack([states.amin(0), states.amax(0)]))
        return DateFit(state, box.amin(0), box.amax(0), loss, residual**0.5, nodes)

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
