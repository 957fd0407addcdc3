"""Deep BSDE: Han, Jentzen and E 2018."""

import re
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import batch_norm, huber_loss

from bsde_torch.core.calculus import dot, rms
from bsde_torch.core.errors import InputError, Mismatch, real_number, whole_number
from bsde_torch.core.random import Stream
from bsde_torch.problem.equation import Equation
from bsde_torch.regressors.base import Data, Regressor, State, fit_on_team, spread
from bsde_torch.regressors.dense import Budget, Layers, Mode, dense, initial_layers
from bsde_torch.schemes.base import Level, Method, Result
from bsde_torch.schemes.descent import TrainedScheme
from bsde_torch.schemes.divergence import DivergenceGuard
from bsde_torch.schemes.functions import DateFit

_EPS, _HUBER = 1e-6, 50.0
_HELD_PATHS = 256


class _WithZNetwork(Regressor):
    """Y from a regression of the forward values on the state, and Z from its own network."""

    def __init__(self, inner: Regressor) -> None:
        super().__init__()
        self.inner = inner

    def predict(self, state: State, x: Tensor) -> Tensor:
        return torch.cat([self.inner.predict(state, x), self.z(state, x)], 1)

    def z(self, state: State, x: Tensor) -> Tensor:
        if layers := self.inner.layers():
            return state["z_unit"] * layers.run(
                state, "z", (x - state["z_centre"]) / state["z_scale"]
            )
        return dense(state, "z", x, torch.relu)


class DeepBSDE(TrainedScheme):
    """Run Y forward from a trainable Y_0, with a network for each Z_k, to hit Φ(X_N).

    Each network has two ReLU layers, d + 10 wide, with batch normalisation throughout. Given
    `y0_range` and a constant `rate`, this is the published method. Otherwise Y_0 starts at the
    mean of Φ, the unknowns are scaled by its spread, and `decay` lowers the rate at the end.
    """

    takes_coupling = True

    def __init__(
        self,
        iterations: int = 2000,
        batch: int = 64,
        rate: float = 1e-2,
        decay: bool = True,
        y0_range: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.iterations = whole_number("scheme.iterations", iterations)
        self.batch = whole_number("scheme.batch", batch, 2)
        self.rate, self.decay = real_number("scheme.rate", rate, above=0), decay
        if y0_range is not None and (not isinstance(y0_range, Sequence) or len(y0_range) != 2):
            raise InputError(f"scheme.y0_range must be two numbers, got {y0_range!r}.")
        self.y0_range = y0_range and [real_number("scheme.y0_range", v) for v in y0_range]

    def default_paths(self, equation: Equation) -> int:
        return 4096

    def representation(self, regressor: Regressor) -> Regressor:
        return _WithZNetwork(regressor)

    def check(self, method: Method) -> None:
        super().check(method)
        if method.start is not None:
            raise Mismatch("DeepBSDE learns Y_0 at x0 alone; drop start, or use another scheme.")

    def solve(self, level: Level) -> Result:
        run, team, monitor = _Run(level, self.y0_range), level.method.team, level.monitor()
        layers = run.layers or Layers((), torch.relu)
        budget = layers.budget(Budget(self.iterations, self.batch, self.rate))

        def loss(weights: State, iteration: int) -> Tensor:
            y, terminal = run.rollout(weights, run.stream, max(2, team.share(budget.batch)))
            if iteration % 10 == 0:
                run.guard.finite(level.steps, y.detach())
                level.report(iteration / budget.iterations)
            return 2 * huber_loss(y / run.unit, terminal / run.unit, delta=_HUBER)

        def rate(iteration: int) -> float:
            return budget.rate * min(1.0, 2 - 2 * self.decay * iteration / budget.iterations)

        def watch(count: int, value: Tensor, weights: State) -> None:
            def measure() -> tuple[float, Tensor]:
                y, terminal = run.rollout(weights, level.stream("held out"), _HELD_PATHS, "eval")
                return rms(y - terminal), run.at_start(weights)[0]

            monitor(count, value * run.unit**2, measure)

        draws = level.shared_stream("draws")
        return run.result(
            layers.trained(loss, run.initial(), budget, team, draws, watch, rate, 0.999)
        )


class _Run:
    def __init__(self, level: Level, y0_range: Sequence[float] | None) -> None:
        self.level, self.method, self.equation = level, level.method, level.method.equation
        self.stream, self.guard = level.stream("batches"), DivergenceGuard(level)
        self.y0_range, self.offset, self.unit = y0_range, 0.0, 1.0
        self.z_unit, self.layers = 1 / self.equation.dim, self.method.regressor.layers()
        # For the scales. Where X depends on Z, training starts near Z = 0, and so do these paths.
        self.pilot = replace(
            level.chain, guide=lambda t: lambda x: (self.equation.terminal(x), 0 * x)
        )
        if y0_range is None:
            x = self.pilot.last_leg(self.stream, 1024).x_next
            terminal = self.method.team.gather(self.equation.terminal(x))
            self.offset, self.unit = float(terminal.mean()), float(spread(terminal))
            self.z_unit = self.unit / (self.equation.horizon * self.equation.noise_dim) ** 0.5

    def initial(self) -> State:
        stream, dim, noise_dim = (
            self.level.shared_stream(),
            self.equation.dim,
            self.equation.noise_dim,
        )
        low, high = self.y0_range or (0.0, 0.0)
        weights = {"start.y": low + (high - low) * stream.uniform(1)}
        weights["start.z"] = 0.2 * stream.uniform(1, noise_dim) - 0.1
        if self.layers is None:
            for k in range(1, self.level.steps):
                weights |= _initial_network(str(k), [dim, dim + 10, dim + 10, noise_dim], stream)
            return weights
        for k, x, _, _ in list(self.pilot.sample(stream, 1024))[1:]:
            weights |= self.layers.initial(str(k), dim, noise_dim, stream)
            weights |= {f"{k}_centre": x.mean(0), f"{k}_scale": spread(x)}
        return weights

    def at_start(self, weights: State) -> tuple[Tensor, Tensor]:
        z_unit = 1.0 if self.y0_range else self.z_unit
        return self.offset + self.unit * weights["start.y"], z_unit * weights["start.z"]

    def step(
        self, k: int, x: Tensor, y: Tensor, z: Tensor, stream: Stream
    ) -> tuple[Tensor, Tensor]:
        """X and Y at the next date."""
        chain, grid = self.level.chain, self.level.grid
        noise, driver = chain.noise(k, stream, len(x)), self.equation.driver(grid.clock(k), x, y, z)
        y_next = y - grid.widths[k] * driver + dot(z, noise[:, : self.equation.noise_dim])
        return chain.move_given(k, x, y, z)(noise), y_next

    def z(self, weights: State, k: int, x: Tensor, mode: Mode) -> Tensor:
        if self.layers is None:
            return self.z_unit * _network(weights, str(k), x)
        u = (x - weights[f"{k}_centre"]) / weights[f"{k}_scale"]
        return self.z_unit * self.layers.run(weights, str(k), u, mode)

    def frozen(self, weights: State, k: int, x: Tensor) -> State:
        """Date k's network under the name z, with its normalisations taken from x."""
        if self.layers is None:
            return _frozen(weights, str(k), x, self.z_unit)
        own = {re.sub(r"^\d+", "z", n): v for n, v in weights.items() if re.match(rf"{k}\D", n)}
        own = self.layers.settled(own, "z", (x - own["z_centre"]) / own["z_scale"])
        return own | {"z_unit": x.new_tensor(self.z_unit)}

    def rollout(
        self, weights: State, stream: Stream, paths: int, mode: Mode = "train"
    ) -> tuple[Tensor, Tensor]:
        y, z = self.at_start(weights)
        x, y, z = self.equation.starts(paths), y.expand(paths), z.expand(paths, -1)
        for k in range(self.level.steps):
            x, y = self.step(k, x, y, self.z(weights, k, x, mode) if k else z, stream)
        return y, self.equation.terminal(x)

    def result(self, weights: State) -> Result:
        """Freeze the normalisations on fresh paths, and regress each Y_k on X_k."""
        team, regressor = self.method.team, self.method.evaluator()
        assert isinstance(regressor, _WithZNetwork)
        paths, (y0, z0) = team.share(self.method.paths), self.at_start(weights)
        x = self.equation.starts(paths)
        x, y = self.step(0, x, y0.expand(paths), z0.expand(paths, -1), self.stream)
        fits, state, held = {}, None, paths // 8
        for k in range(1, self.level.steps):
            self.guard(k, y, x)
            layers = self.frozen(weights, k, team.gather(x))
            data = Data(
                x[held:], y[held:, None], x[:held], y[:held, None], self.level.shared_stream(k),
                noisy=True, team=team,
            )  # fmt: skip
            state = fit_on_team(regressor.inner, data, state)
            miss = regressor.inner.predict_first(state, x) - y
            fits[k] = DateFit(
                state | layers, *x.aminmax(dim=0), rms(miss[held:]) ** 2, rms(miss[:held])
            )
            x, y = self.step(k, x, y, regressor.z(layers, x), self.stream)
        self.guard(self.level.steps, y)
        self.level.report(1.0)
        return Result(float(y0), z0[0], fits)


def _initial_network(name: str, sizes: list[int], stream: Stream) -> State:
    # A normalisation follows every layer and cancels its bias.
    weights = {k: v for k, v in initial_layers(name, sizes, stream).items() if ".w" in k}
    for i, size in enumerate(sizes):
        weights[f"{name}.gain{i}"] = 0.1 + 0.4 * stream.uniform(size)
        weights[f"{name}.shift{i}"] = stream.normal(size, std=0.1)
    return weights


def _network(weights: State, name: str, x: Tensor) -> Tensor:
    for i in range(4):
        if i > 0:
            x = (x if i == 1 else x.relu()) @ weights[f"{name}.w{i - 1}"]
        gain, shift = weights[f"{name}.gain{i}"], weights[f"{name}.shift{i}"]
        x = batch_norm(x, None, None, gain, shift, training=True, eps=_EPS)
    return x


def _frozen(weights: State, name: str, x: Tensor, unit: float) -> State:
    """The same network as three affine layers, normalised by the statistics of x."""

    def normalisation(i: int, values: Tensor) -> tuple[Tensor, Tensor]:
        gain = weights[f"{name}.gain{i}"] / (values.var(0) + _EPS).sqrt()
        return gain, weights[f"{name}.shift{i}"] - gain * values.mean(0)

    layers = {}
    for i in range(3):
        weight = weights[f"{name}.w{i}"]
        if i == 0:
            weight = normalisation(0, x)[0][:, None] * weight
        gain, shift = normalisation(i + 1, x @ weight)
        scale = unit if i == 2 else 1.0
        layers[f"z.w{i}"], layers[f"z.b{i}"] = scale * weight * gain, scale * shift
        x = (x @ weight * gain + shift).relu()
    return layers
