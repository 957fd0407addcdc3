"""Deep BSDE: Han, Jentzen and E 2018."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss

from bsde_torch.backward.base import Level, Method, Scheme
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.core.adam import Budget, Rates, constant
from bsde_torch.core.calculus import dot, rms
from bsde_torch.core.errors import InputError, Mismatch, real_number
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.forward.chain import Chain
from bsde_torch.regressors.base import Data, Regressor, State, fit_on_team, spread
from bsde_torch.training.by_date import ModulesByDate, StackedLayers, WithZNetwork
from bsde_torch.training.path_fit import PathFit
from bsde_torch.training.path_scheme import PathScheme
from bsde_torch.training.paths import PathBatch
from bsde_torch.training.settings import Usual

_HUBER = 50.0  # as in the authors' code, a larger miss counts linearly
_REGRESSION_PATHS = 4096  # on which each Y_k is regressed on X_k after the training


class _Unknowns(nn.Module):
    """Y_0, Z_0, and a network for Z at each later date."""

    def __init__(self, paths: PathBatch, y0_range: Sequence[float] | None) -> None:
        super().__init__()
        equation, layers = paths.source.equation, paths.source.method.regressor.layers()
        width, (low, high) = paths.dw.shape[-1], y0_range or (0.0, 0.0)
        self.offset, self.unit, z0_unit, z_unit = 0.0, 1.0, 1.0, 1 / equation.dim
        if y0_range is None:
            self.offset, self.unit = float(paths.terminal.mean()), float(spread(paths.terminal))
            z0_unit = z_unit = self.unit / (equation.horizon * equation.noise_dim) ** 0.5
        self.z0_unit, self.z_unit = (
            equation.jumps.z_units(unit, equation.noise_dim, paths.x) for unit in (z0_unit, z_unit)
        )
        self.y0 = nn.Parameter(low + (high - low) * torch.rand(()))
        self.z0 = nn.Parameter(0.2 * torch.rand(width) - 0.1)
        x = paths.x[1:-1]
        self.later = ModulesByDate(layers, x, width) if layers else StackedLayers(x, width)

    def at_start(self, paths: int) -> tuple[Tensor, Tensor]:
        y0, z0 = self.offset + self.unit * self.y0, self.z0_unit * self.z0
        return y0.expand(paths), z0.expand(paths, -1)


def _step(chain: Chain, k: int, noise: Tensor, x: Tensor, y: Tensor, z: Tensor) -> list[Tensor]:
    """X and Y at the next date, where X may depend on Y and Z."""
    equation, grid = chain.equation, chain.grid
    driver = equation.driver(grid.clock(k), x, y, z)
    y_next = y - grid.widths[k] * driver + dot(z, chain.multipliers(k, noise))
    return [chain.move_given(k, x, y, z)(noise), y_next]


class _Fit(PathFit):
    scheme: "DeepBSDE"
    network: _Unknowns

    def measure(self) -> tuple[float, Tensor]:
        with self.evaluating(), torch.no_grad():
            return rms(self.scheme.miss(self.network, self.held_out)), self.network.at_start(1)[0]

    def unit_of_loss(self) -> float:
        return self.network.unit**2

    def result(self) -> Result:
        """The method has no function for Y at later dates, so each Y_k is regressed on X_k."""
        level, regressor = self.level, self.level.method.evaluator()
        assert isinstance(regressor, WithZNetwork)
        fits, state = {}, None
        for k, x, y, z_network in self._fresh_paths(regressor, level.stream("result")):
            held = len(x) // 8
            data = Data(
                x[held:], y[held:, None], x[:held], y[:held, None], level.shared_stream(k),
                noisy=True, team=self.team,
            )  # fmt: skip
            state = fit_on_team(regressor.inner, data, state)
            miss = regressor.inner.predict_first(state, x) - y
            box = x.aminmax(dim=0)
            fits[k] = DateFit(state | z_network, *box, rms(miss[held:]) ** 2, rms(miss[:held]))
        y0, z0 = (value[0].detach() for value in self.network.at_start(1))
        return Result(float(y0), z0, fits)

    def _fresh_paths(
        self, regressor: WithZNetwork, stream: Stream
    ) -> Iterator[tuple[int, Tensor, Tensor, State]]:
        """X and Y at each later date, and its network with the normalisations frozen on them."""
        level, chain, guard = self.level, self.level.chain, DivergenceGuard(self.level)
        paths = self.team.share(level.method.paths)
        x, (y, z) = chain.equation.starts(paths), (v.detach() for v in self.network.at_start(paths))
        for k in range(1, level.steps + 1):
            x, y = _step(chain, k - 1, chain.noise(k - 1, stream, paths), x, y, z)
            guard(k, y, x)
            if k < level.steps:
                frozen = self.network.later.frozen(k - 1, self.team.gather(x), self.network.z_unit)
                z = regressor.z(frozen, x)
                yield k, x, y, frozen


class DeepBSDE(PathScheme):
    """Run Y forward from a trainable Y_0, with a network for each Z_k, to hit Φ(X_N).

    Each network has two ReLU layers, d + 10 wide, with batch normalisation throughout. Given
    `y0_range` and a constant `rate`, this is the published method. Otherwise Y_0 starts at the
    mean of Φ, the unknowns are scaled by its spread, and `decay` lowers the rate at the end.

    `y0_range` is a pair of numbers between which Y_0 starts. The other arguments are those of
    `TrainedScheme`.
    """

    takes_warm_start = False
    pathwise, _regresses = False, True  # its Y_k are regressed on X_k afterwards

    def __init__(
        self,
        iterations: int = 2000,
        batch: int = Usual(64),
        rate: float = 1e-2,
        decay: bool = True,
        y0_range: Sequence[float] | None = None,
        *,
        seconds: float | None = None,
        optimizer: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(iterations, batch, rate, seconds=seconds, optimizer=optimizer)
        if y0_range is not None and (not isinstance(y0_range, Sequence) or len(y0_range) != 2):
            raise InputError(f"scheme.y0_range must be two numbers, got {y0_range!r}.")
        self.decay = decay
        self.y0_range = y0_range and [real_number("scheme.y0_range", v) for v in y0_range]

    def network(self, paths: PathBatch) -> _Unknowns:
        return _Unknowns(paths, self.y0_range)

    def evaluate(self, network: Any, paths: PathBatch) -> tuple[Tensor, Tensor]:
        y0, z0 = network.at_start(paths.x.shape[1])
        z = torch.cat([z0[None], network.z_unit * network.later(paths.x[1:-1])])
        return paths.run_forward(y0, z), z

    def loss(self, network: Any, paths: PathBatch) -> Tensor:
        miss = self.miss(network, paths)
        return 2 * huber_loss(miss, torch.zeros_like(miss), delta=_HUBER * network.unit)

    def miss(self, network: _Unknowns, paths: PathBatch) -> Tensor:
        """Y_N − Φ(X_N). An X that depends on Y and Z is run again under them, date by date."""
        chain = paths.source.chain
        if not chain.equation.feeds_back:
            return self.evaluate(network, paths)[0][-1] - paths.terminal
        x, (y, z), later = paths.x[0], network.at_start(paths.x.shape[1]), network.later.each()
        for k, noise in enumerate(paths.noise):
            x, y = _step(chain, k, noise, x, y, network.z_unit * later[k - 1](x) if k else z)
        return y - chain.equation.terminal(x)

    def budget(self) -> Budget:
        schedule = _falling_from_halfway if self.decay else constant
        return super().budget()._replace(schedule=schedule, beta2=0.999)

    def check(self, method: Method) -> None:
        super().check(method)
        if method.start is not None:
            raise Mismatch("DeepBSDE learns Y_0 at x0 alone; drop start, or use another scheme.")

    def _method_type(self, equation: Equation) -> Any:
        return equation.method_type  # it runs a coupled X by itself

    def fit_of(self, level: Level) -> PathFit:
        return _Fit(self, level)

    def default_paths(self, equation: Equation) -> int:
        return _REGRESSION_PATHS

    def _weights(self, equation: Equation, steps: int) -> int:
        return steps * (equation.dim + 10) * (2 * equation.dim + 10 + equation.z_dim)

    def memory(self, method: Method, steps: int) -> float:
        """Its `paths` are walked one date at a time."""
        return super().memory(replace(method, paths=0), steps) + Scheme.memory(self, method, steps)

    def representation(self, regressor: Regressor) -> Regressor:
        return WithZNetwork(regressor)

    def fits_z(self, method: Method) -> bool:
        return True


def _falling_from_halfway(rate: float, iterations: int) -> Rates:
    return lambda i: rate * min(1.0, 2 - 2 * i / iterations)
