"""The backward loop of the schemes that minimise E|target − F|² by gradient descent.

F = U − f(U, Z) h + Z·ΔW, for networks U and Z of the state at one date.
"""

import torch
from torch import Tensor

from bsde_torch.core.adam import cosine, minimise
from bsde_torch.core.calculus import dot, grad_of_sum, leaf
from bsde_torch.core.errors import Mismatch, real_number, whole_number
from bsde_torch.problem import policy
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.gradients import require_driver_gradient
from bsde_torch.problem.noise import pull
from bsde_torch.regressors.base import Regressor, State, spread
from bsde_torch.regressors.dense import dense, initial_layers, tanh
from bsde_torch.regressors.mlp import MLP
from bsde_torch.schemes.base import Level, Method, Result, Scheme
from bsde_torch.schemes.divergence import DivergenceGuard
from bsde_torch.schemes.functions import DateFit
from bsde_torch.schemes.implicit import LIPSCHITZ_ORDERS, Implicit, implicit_target
from bsde_torch.schemes.step import Step


class Networks(Regressor):
    """Evaluates U, and Z where it has a network of its own."""

    def predict_first(self, state: State, x: Tensor) -> Tensor:
        u = (x - state["centre"]) / state["scale"]
        return state["y_centre"] + state["y_scale"] * dense(state, "y", u, tanh)[:, 0]

    def predict(self, state: State, x: Tensor) -> Tensor:
        y = self.predict_first(state, x)[:, None]
        if "z.w0" not in state:
            return y
        z = state["z_scale"] * dense(state, "z", (x - state["centre"]) / state["scale"], tanh)
        return torch.cat([y, z], 1)


class TrainedScheme(Scheme):
    """A scheme that trains networks of its own on single paths."""

    auto_targets = "plain"

    def target(self, step: Step) -> Tensor:
        return implicit_target(step)

    def check(self, method: Method) -> None:
        name = type(self).__name__
        if not isinstance(method.regressor, MLP):
            raise Mismatch(
                f"{name} trains its networks by gradient descent, and "
                f"{type(method.regressor).__name__} has none to train; use regressor=mlp."
            )
        if method.targets != "plain":
            raise Mismatch(f"{name} is defined on single paths; use targets=auto or plain.")
        require_driver_gradient(method.equation)


class _Batch:
    def __init__(self, equation: Equation, t: float, x: Tensor, dw: Tensor, target: Tensor) -> None:
        self.x, self.dw, self.target = x, dw, target
        self.driver = equation.driver_at(t, x)
        self.sigma = lambda: equation.diffusion(t, x)


class DescentScheme(TrainedScheme):
    """Two hidden tanh layers, d + 10 wide by default, each date started from the one after."""

    orders = LIPSCHITZ_ORDERS
    #: Whether Z is a second network. If not, it is σ*∇U.
    z_network: bool = True

    def __init__(
        self,
        width: int | None = None,
        batch: int = 1000,
        first_iterations: int = 1500,
        iterations: int = 250,
        rate: float = 1e-2,
    ) -> None:
        super().__init__()
        self.width = None if width is None else whole_number("scheme.width", width, high=10_000)
        self.batch = whole_number("scheme.batch", batch)
        self.first_iterations = whole_number("scheme.first_iterations", first_iterations)
        self.iterations = whole_number("scheme.iterations", iterations)
        self.rate = real_number("scheme.rate", rate, above=0)

    def next_target(self, y: Tensor, miss: Tensor) -> Tensor:
        """The target for the date before, from this date's U and its miss, target − F."""
        raise NotImplementedError

    def default_paths(self, equation: Equation) -> int:
        return policy.descent_paths(equation)

    def representation(self, regressor: Regressor) -> Regressor:
        return Networks()

    def fits_z(self, method: Method) -> bool:
        return self.z_network

    def limit(self) -> Scheme | None:
        return Implicit() if self.z_network else None

    def solve(self, level: Level) -> Result:
        equation, team, guard = level.method.equation, level.method.team, DivergenceGuard(level)
        paths, fits = level.training_paths(widen=False), {}
        for k, x in paths.backward():
            noise = paths.noise(k)
            if k == level.steps - 1:
                ends = paths.advance(k, x, noise)
                target = equation.terminal(ends)
                state = self._initial(level, ends, target)
            size = min(team.share(self.batch), len(x) // 8)
            pieces = (v.split(size) for v in (x, noise[:, : equation.noise_dim], target))
            batches = [_Batch(equation, level.grid.clock(k), *p) for p in zip(*pieces, strict=True)]
            state = self._trained(level, k, state | {"centre": team.mean(x.mean(0))}, batches[1:])
            parts = [self._miss(state, batch, level.grid.widths[k]) for batch in batches]
            y, miss = (torch.cat([part[i] for part in parts]).detach() for i in (0, 1))
            # The best constant is known, and Adam's error in it would add up over the dates.
            shift = team.mean(miss.mean())
            state["y_centre"], y, miss = state["y_centre"] + shift, y + shift, miss - shift
            guard(k, y, miss)
            loss, held = (float(team.mean(m.square().mean())) for m in (miss[size:], miss[:size]))
            fits[k] = DateFit(state, *x.aminmax(dim=0), loss, held**0.5)
            target = self.next_target(y, miss)
            level.report(1 - k / level.steps)
        x0 = equation.starts(1)
        y0, z0 = self._y_and_z(state, _Batch(equation, 0.0, x0, x0, x0))
        if level.method.start is None:
            del fits[0]
        return Result(float(y0.detach()), z0[0].detach(), fits)

    def _initial(self, level: Level, x: Tensor, y: Tensor) -> State:
        equation, team, stream = level.method.equation, level.method.team, level.shared_stream()
        sizes = [equation.dim] + 2 * [self.width or equation.dim + 10]
        scale = team.mean(spread(y))
        state = {"scale": team.mean(spread(x)), "y_centre": team.mean(y.mean()), "y_scale": scale}
        state |= initial_layers("y", [*sizes, 1], stream)
        if self.z_network:
            state["z_scale"] = scale / (equation.horizon * equation.noise_dim) ** 0.5
            state |= initial_layers("z", [*sizes, equation.noise_dim], stream)
        return state

    def _y_and_z(self, state: State, batch: _Batch) -> tuple[Tensor, Tensor]:
        if self.z_network:
            outputs = Networks().predict(state, batch.x)
            return outputs[:, 0], outputs[:, 1:]
        x = leaf(batch.x)
        y = Networks().predict_first(state, x)
        training = state["y.w0"].requires_grad
        gradient = grad_of_sum(y, x, keep_graph=training)
        return y if training else y.detach(), pull(batch.sigma(), gradient)

    def _miss(self, state: State, batch: _Batch, h: float) -> tuple[Tensor, Tensor]:
        y, z = self._y_and_z(state, batch)
        return y, batch.target - (y - h * batch.driver(y, z) + dot(z, batch.dw))

    def _trained(self, level: Level, k: int, state: State, batches: list[_Batch]) -> State:
        def loss(weights: State, iteration: int) -> Tensor:
            miss = self._miss(
                state | weights, batches[iteration % len(batches)], level.grid.widths[k]
            )[1]
            return (miss / state["y_scale"]).square().mean()

        first = k == level.steps - 1
        iterations = self.first_iterations if first else self.iterations
        rate = cosine(self.rate if first else self.rate / 2, iterations)
        layers = {name: value for name, value in state.items() if "." in name}
        return state | minimise(loss, layers, iterations, rate, level.method.team)
