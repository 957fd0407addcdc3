"""The backward loop of the schemes that minimise E|target − F|² by gradient descent.

F = U − f(U, Z) h + Z·ΔW, for networks U and Z of the state at one date. Under jumps,
Z has the jump term for a last column, which multiplies ΔN/λ − h.
"""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bsde_torch.backward.base import Level, Method, Scheme
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.core.adam import Budget
from bsde_torch.core.calculus import dot, grad_of_sum, joined, leaf, rms
from bsde_torch.core.errors import warn_unused, whole_number
from bsde_torch.equation.base import Equation
from bsde_torch.forward.states import TrainingPaths
from bsde_torch.problem.sigma import pull
from bsde_torch.regressors.base import Regressor, State, spread
from bsde_torch.regressors.dense import Layers, Mode, is_trained, tanh
from bsde_torch.regressors.network import budget_for
from bsde_torch.schemes.implicit import LIPSCHITZ_ORDERS, Implicit
from bsde_torch.training.loop import Training
from bsde_torch.training.scheme import WEIGHT_COPIES, TrainedScheme
from bsde_torch.training.settings import is_chosen
from bsde_torch.training.stage import Moment, Objective, Stage

_FEWEST_BATCHES = 8  # of a date, since one of them is held out


def descent_paths(equation: Equation) -> int:
    return min(2**17, max(2**14, 2**22 // equation.dim))


class Networks(Regressor):
    """Evaluates U, and Z where it has a network of its own."""

    def __init__(self, layers: Layers) -> None:
        super().__init__()
        self.own_layers = layers

    def predict_first(self, state: State, x: Tensor, mode: Mode = "eval") -> Tensor:
        output = self.own_layers.run(state, "y", _standardised(state, x), mode)
        return state["y_centre"] + state["y_scale"] * output[:, 0]

    def predict(self, state: State, x: Tensor, mode: Mode = "eval") -> Tensor:
        y = self.predict_first(state, x, mode)[:, None]
        if "z_scale" not in state:
            return y
        z = state["z_scale"] * self.own_layers.run(state, "z", _standardised(state, x), mode)
        return torch.cat([y, z], 1)


def _standardised(state: State, x: Tensor) -> Tensor:
    return (x - state["centre"]) / state["scale"]


class _Batch:
    """`used` is 0 for the states that have left the domain, and otherwise 1."""

    def __init__(
        self, equation: Equation, t: float, x: Tensor, dw: Tensor, target: Tensor, used: Tensor
    ) -> None:
        self.x, self.dw, self.target, self.used = x, dw, target, used
        self.driver = equation.driver_at(t, x)
        self.sigma = lambda: equation.diffusion(t, x)


class DescentScheme(TrainedScheme):
    """Two hidden tanh layers, d + 10 wide by default, each date started from the one after."""

    orders, largest_p = LIPSCHITZ_ORDERS, 2.0
    takes_contracts = takes_jumps = True
    #: Whether Z is a second network. If not, it is σ*∇U.
    z_network: bool = True

    def __init__(
        self,
        width: int | None = None,
        batch: int = 1000,
        first_iterations: int = 1500,
        iterations: int = 250,
        rate: float = 1e-2,
        *,
        seconds: float | None = None,
        optimizer: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(iterations, batch, rate, seconds, optimizer)
        self.width = None if width is None else whole_number("scheme.width", width, high=10_000)
        self.first_iterations = whole_number("scheme.first_iterations", first_iterations)

    def next_target(self, y: Tensor, miss: Tensor) -> Tensor:
        """The target for the date before, from this date's U and its miss, target − F."""
        raise NotImplementedError

    def default_paths(self, equation: Equation) -> int:
        return descent_paths(equation)

    def check(self, method: Method) -> None:
        super().check(method)
        batch = budget_for(method.regressor, self.budget()).batch
        most = method.paths // _FEWEST_BATCHES
        if batch > most and (batch != self.batch or is_chosen(self, "batch")):
            warn_unused(f"batch={batch}", f"it is cut to {most}, an eighth of paths; raise paths")

    def memory(self, method: Method, steps: int) -> float:
        """With one date's weights in training, and three copies of every date's."""
        equation = method.equation
        width = self.width or equation.dim + 10
        weights = (1 + self.z_network) * width * (equation.dim + width) + width * equation.z_dim
        own = weights * (WEIGHT_COPIES + 3 * steps) + 8 * width * min(self.batch, method.paths)
        return super().memory(method, steps) + equation.x0.element_size() * own

    def representation(self, regressor: Regressor) -> Networks:
        return Networks(regressor.layers() or Layers((), tanh))

    def fits_z(self, method: Method) -> bool:
        return self.z_network

    def limit(self) -> Scheme | None:
        return Implicit() if self.z_network else None

    def solve(self, level: Level) -> Result:
        with self._last_fit.replaced(self):
            return _BackwardFit(self, level).run()


class _BackwardFit:
    def __init__(self, scheme: DescentScheme, level: Level) -> None:
        self.scheme, self.level = scheme, level
        self.training = Training(level, scheme.seconds)
        self.equation, self.team = level.method.equation, level.method.team
        hidden = 2 * [scheme.width or self.equation.dim + 10]
        self.layers = level.method.regressor.layers() or Layers(hidden, tanh)
        self.networks = Networks(self.layers)

    def run(self) -> Result:
        level, equation, team, chain = self.level, self.equation, self.team, self.level.chain
        paths, fits, guard = level.training_paths(widen=False), {}, DivergenceGuard(level)

        # At date N, U and the target are Φ. `ends` are always the states of the later date.
        dates = paths.backward()
        last, at_last = next(dates)
        ends = paths.advance(last, at_last, paths.noise(last))
        y = target = equation.terminal(ends)
        state = self._initial(ends, target)

        for k, x in itertools.chain([(last, at_last)], dates):
            # The later date's target, through the events on the way.
            noise, used = paths.noise(k), (equation.events.depth(chain.span(k), x) > 0).to(x)
            passage = (
                chain.leg(k, x, noise).passage if equation.events else chain.passage(k, x, ends)
            )
            rows = x, chain.multipliers(k, noise), used * passage.settle(y).of(target), used
            batches = self._batches(k, rows)

            # Minimise E|target − F|², from the later date's weights.
            stage = self._stage(k, state | {"centre": team.mean(x.mean(0))}, batches)
            if k == last and (finished := self._begin(paths, rows, stage)):
                return finished
            trained = self.training.run(last - k, stage)
            state = stage.copied()
            state = self._settled(state, batches) if self._mode(k) == "train" else state

            # The best constant is known, and Adam's error in it would add up over the dates.
            y, miss = self._misses(k, state, batches)
            shift = team.mean(miss.sum() / used.sum().clamp(min=1))
            state["y_centre"], y, miss = state["y_centre"] + shift, y + shift, miss - shift * used
            guard(k, y, miss)

            size = len(batches[0].x)
            loss, held = (float(team.mean(m.square().mean())) for m in (miss[size:], miss[:size]))
            fits[k] = DateFit(state, *x.aminmax(dim=0), loss, held**0.5)
            if trained:  # or else the checkpoint holds this reading
                self._watch(k, batches[0], state, 1, loss)
            target, ends = self.scheme.next_target(y, miss), x

        x0 = equation.starts(1)
        y0, z0 = self._y_and_z(state, _Batch(equation, level.grid.clock(0), x0, x0, x0, x0), "eval")
        if level.method.start is None:
            del fits[0]
        return self.training.finish(lambda: Result(float(y0.detach()), z0[0].detach(), fits))

    def _begin(self, paths: TrainingPaths, rows: tuple[Tensor, ...], stage: Stage) -> Result | None:
        """Fix the budgets, given the last date's stage. Gives the result of a finished fit."""
        k, state = self.level.steps - 1, stage.copied()

        def work_besides_iterations() -> None:
            paths.advance(k, rows[0], paths.noise(k))
            self._misses(k, state, self._batches(k, rows))

        counts = [self._budget(date).iterations for date in range(k, -1, -1)]
        return self.training.begin(stage, counts, work_besides_iterations)

    def _batches(self, k: int, rows: tuple[Tensor, ...]) -> list[_Batch]:
        """The first is held out."""
        size = min(self.team.share(self._budget(k).batch), len(rows[0]) // _FEWEST_BATCHES)
        pieces = zip(*(value.split(size) for value in rows), strict=True)
        return [_Batch(self.equation, self.level.grid.clock(k), *piece) for piece in pieces]

    def _misses(self, k: int, state: State, batches: list[_Batch]) -> list[Tensor]:
        return [value.detach() for value in joined([self._miss(k, state, b) for b in batches])]

    def _initial(self, x: Tensor, y: Tensor) -> State:
        equation, team, stream = self.equation, self.team, self.level.shared_stream()
        scale = team.mean(spread(y))
        state = {"scale": team.mean(spread(x)), "y_centre": team.mean(y.mean()), "y_scale": scale}
        state |= self.layers.initial("y", equation.dim, 1, stream)
        if self.scheme.z_network:
            unit = scale / (equation.horizon * equation.noise_dim) ** 0.5
            state["z_scale"] = equation.jumps.z_units(unit, equation.noise_dim, x)
            state |= self.layers.initial("z", equation.dim, equation.z_dim, stream)
        return state

    def _budget(self, k: int) -> Budget:
        scheme, first = self.scheme, k == self.level.steps - 1
        iterations = scheme.first_iterations if first else scheme.iterations
        usual = scheme.budget()._replace(iterations=iterations, rate=scheme.rate / (2 - first))
        return budget_for(self.level.method.regressor, usual, first)

    def _y_and_z(self, state: State, batch: _Batch, mode: Mode) -> tuple[Tensor, Tensor]:
        if self.scheme.z_network:
            outputs = self.networks.predict(state, batch.x, mode)
            return outputs[:, 0], outputs[:, 1:]
        x = leaf(batch.x)
        y = self.networks.predict_first(state, x, mode)
        gradient = grad_of_sum(y, x, keep_graph=mode != "eval")
        return y.detach() if mode == "eval" else y, pull(batch.sigma(), gradient)

    def _miss(
        self, k: int, state: State, batch: _Batch, mode: Mode = "eval"
    ) -> tuple[Tensor, Tensor]:
        y, z = self._y_and_z(state, batch, mode)
        h = self.level.grid.widths[k]
        return y, batch.used * (batch.target - (y - h * batch.driver(y, z) + dot(z, batch.dw)))

    def _watch(self, k: int, held: _Batch, state: State, count: int, loss: Tensor | float) -> None:
        x0 = self.equation.starts(1)
        self.training.monitor(
            count,
            loss,
            lambda: (rms(self._miss(k, state, held)[1]), self.networks.predict_first(state, x0)),
        )

    def _mode(self, k: int) -> Mode:
        # Statistics of a batch would spoil ∇U, and have no spread at date 0.
        return "train" if self.scheme.z_network and k else "rowwise"

    def _settled(self, state: State, batches: list[_Batch]) -> State:
        x = _standardised(state, self.team.gather(torch.cat([b.x for b in batches[1:9]])))
        for name in "yz" if self.scheme.z_network else "y":
            state = self.layers.settled(state, name, x)
        return state

    def _stage(self, k: int, start: State, batches: list[_Batch]) -> Stage:
        start = self._settled(start, batches) if k == self.level.steps - 1 else start
        state = {n: v.contiguous().clone().requires_grad_(is_trained(n)) for n, v in start.items()}
        held, *others = (batch for batch in batches if batch is batches[0] or len(batch.x) > 1)

        def loss(moment: Moment) -> Tensor:
            miss = self._miss(k, state, others[moment.iteration % len(others)], self._mode(k))[1]
            return (miss / state["y_scale"]).square().mean()

        def look(count: int, value: Tensor) -> None:
            self._watch(k, held, state, count, value * state["y_scale"] ** 2)

        weights = [tensor for tensor in state.values() if tensor.requires_grad]
        return Stage(lambda: state, [Objective(weights, loss, self._budget(k))], look, k)
