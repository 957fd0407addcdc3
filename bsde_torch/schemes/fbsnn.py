"""Forward–backward stochastic neural networks: Raissi 2018."""

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, grad_of_sum, leaf, rms
from bsde_torch.core.errors import real_number, whole_number
from bsde_torch.core.random import Stream
from bsde_torch.forward.starts import draw_starts
from bsde_torch.regressors.base import Regressor, State, spread
from bsde_torch.regressors.dense import Budget, Layers, Mode
from bsde_torch.schemes.base import Level, Method, Result
from bsde_torch.schemes.descent import TrainedScheme
from bsde_torch.schemes.divergence import DivergenceGuard
from bsde_torch.schemes.functions import DateFit, Fitted

_PILOT_PATHS, _HELD_PATHS = 1024, 128


class _OverTime(Regressor):
    def __init__(self, layers: Layers) -> None:
        super().__init__()
        self.own_layers = layers

    def inputs(self, state: State, time: Tensor, x: Tensor) -> Tensor:
        return torch.column_stack(
            [2 * time.expand(len(x)) - 1, (x - state["centre"]) / state["scale"]]
        )

    def value(self, state: State, time: Tensor, x: Tensor, mode: Mode = "eval") -> Tensor:
        """`time` is t/T, for all rows or for each."""
        output = self.own_layers.run(state, "u", self.inputs(state, time, x), mode)
        return state["y_centre"] + state["y_scale"] * output[:, 0]

    def predict(self, state: State, x: Tensor) -> Tensor:
        return self.value(state, state["time"], x)[:, None]


class FBSNN(TrainedScheme):
    """One network u(t, x), with Z = σ*∇u, trained on whole paths.

    The loss is Σ_k |Y_{k+1} − Y_k + h f_k − Z_k·ΔW_k|² + |Y_N − Φ|² + |∇u(T) − ∇Φ|², for `depth`
    layers of `width` sine units. Inputs and output are standardised, ∇ is taken in those inputs,
    and the rate falls like a cosine; the paper has neither and lowers its rate in steps.
    """

    def __init__(
        self,
        iterations: int = 3000,
        batch: int = 64,
        rate: float = 3e-3,
        width: int = 64,
        depth: int = 4,
    ) -> None:
        super().__init__()
        self.iterations = whole_number("scheme.iterations", iterations)
        self.batch, self.rate = (
            whole_number("scheme.batch", batch, 2),
            real_number("scheme.rate", rate, above=0),
        )
        self.width = whole_number("scheme.width", width, high=10_000)
        self.depth = whole_number("scheme.depth", depth, high=100)

    def default_paths(self, equation: object) -> int:
        return _PILOT_PATHS

    def representation(self, regressor: Regressor) -> _OverTime:
        return _OverTime(regressor.layers() or Layers([self.width] * self.depth, torch.sin))

    def fits_z(self, method: Method) -> bool:
        return False

    def solve(self, level: Level) -> Result:
        run = _Run(level)
        layers, team, stream = run.network.own_layers, level.method.team, level.stream("batches")
        budget, monitor = (
            layers.budget(Budget(self.iterations, self.batch, self.rate)),
            level.monitor(),
        )
        held = run.paths(level.stream("held out"), _HELD_PATHS)

        def loss(weights: State, iteration: int) -> Tensor:
            level.report(iteration / budget.iterations)
            return run.loss(
                weights, *run.paths(stream, max(2, team.share(budget.batch))), "rowwise"
            )

        def watch(count: int, value: Tensor, weights: State) -> None:
            run.guard.finite(level.steps, value)
            size = weights["y_scale"]
            monitor(
                count,
                value * size**2,
                lambda: (run.loss(weights, *held).sqrt() * size, run.y0(weights)),
            )

        state = layers.trained(
            loss, run.initial(), budget, team, level.shared_stream("draws"), watch
        )
        return run.result(state, *held)


class _Run:
    def __init__(self, level: Level) -> None:
        self.level, self.equation, self.guard = level, level.method.equation, DivergenceGuard(level)
        network = level.method.evaluator()
        assert isinstance(network, _OverTime)
        self.network, self.times = (
            network,
            self.equation.x0.new_tensor(level.grid.dates) / level.grid.horizon,
        )
        self.pilot = level.method.team.gather(
            self.paths(level.stream("pilot"), _PILOT_PATHS)[0].transpose(0, 1)
        )

    def paths(self, stream: Stream, count: int) -> tuple[Tensor, Tensor]:
        """States (N + 1, paths, d) and their ΔW."""
        chain, start, x = self.level.chain, self.level.method.start, self.equation.starts(count)
        if start is not None:
            x[1::2] = draw_starts(start, self.equation.x0, count // 2, float(stream.uniform(1)))
        legs = list(chain.legs(x, lambda k: chain.noise(k, stream, count)))
        noise = torch.stack([leg.noise[:, : self.equation.noise_dim] for leg in legs])
        return torch.stack([x, *(leg.x_next for leg in legs)]), noise

    def initial(self) -> State:
        ends, layers = self.pilot[:, -1], self.network.own_layers
        y = self.equation.terminal(ends)
        state = {
            "centre": ends.mean(0),
            "scale": spread(ends),
            "y_centre": y.mean(),
            "y_scale": spread(y),
        }
        state |= layers.initial("u", self.equation.dim + 1, 1, self.level.shared_stream())
        inputs = self.network.inputs(state, self.times.repeat(len(ends)), self.pilot.flatten(0, 1))
        return layers.settled(state, "u", inputs)

    def y0(self, state: State) -> Tensor:
        return self.network.value(state, self.times[0], self.equation.starts(1))

    def loss(self, state: State, states: Tensor, dw: Tensor, mode: Mode = "eval") -> Tensor:
        equation, grid, x = self.equation, self.level.grid, leaf(states)
        flat = self.network.value(
            state, self.times.repeat_interleave(x.shape[1]), x.flatten(0, 1), mode
        )
        gradients = grad_of_sum(flat, x, keep_graph=mode != "eval").unbind()
        y = flat.view(x.shape[:2]).unbind()
        terminal, slope = equation.terminal_guess(states[-1])
        total = (y[-1] - terminal).square()
        if not equation.traits.terminal_jumps:
            total = total + ((gradients[-1] - slope) * state["scale"]).square().sum(1)
        for k, h in enumerate(grid.widths):
            z = equation.z_from_gradient(grid.clock(k), states[k], gradients[k])
            change = dot(z, dw[k]) - h * equation.driver(grid.clock(k), states[k], y[k], z)
            total = total + (y[k + 1] - y[k] - change).square()
        return total.mean() / state["y_scale"] ** 2

    def result(self, state: State, states: Tensor, dw: Tensor) -> Result:
        level, x0 = self.level, self.equation.starts(1)
        miss = rms(self.loss(state, states, dw).sqrt() * state["y_scale"]) / level.steps**0.5
        fits = {
            k: DateFit(
                state | {"time": self.times[k]}, *self.pilot[:, k].aminmax(dim=0), miss**2, miss
            )
            for k in range(level.steps)
        }
        y0, gradient = Fitted(self.network, fits[0].state).value_and_gradient(x0)
        self.guard(0, y0, gradient)
        if level.method.start is None:
            del fits[0]
        return Result(
            float(y0), self.equation.z_from_gradient(level.grid.clock(0), x0, gradient)[0], fits
        )
