"""Making a `PathScheme`'s network, storing it in a result, and using it from there."""

import copy
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from bsde_torch.backward.base import Method
from bsde_torch.backward.functions import Result
from bsde_torch.core.adam import Budget
from bsde_torch.core.calculus import attached, autograd_on, finite, value_and_gradient
from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import InputError
from bsde_torch.expectations.fields import Field, Terminal
from bsde_torch.forward.dates import Place
from bsde_torch.regressors.base import State
from bsde_torch.solver.discrete import NO_NETWORK, DiscreteFunctions
from bsde_torch.training.landings import FINAL_MARKS
from bsde_torch.training.paths import PathBatch, PathSource
from bsde_torch.training.phase import Phase
from bsde_torch.training.value import Value

_PATHS_AT_ONCE = 256  # `evaluate` holds every date, and may hold a graph of them
_PREFIX, _SETTINGS = "network.", "network settings"


class PathMethod(Protocol):
    """What is used of a `PathScheme`, whose own module imports those that run it."""

    width: int
    depth: int
    exact_terminal: bool | None
    seconds: float | None

    @property
    def pathwise(self) -> bool: ...
    def overrides(self, name: str) -> bool: ...
    def budget(self) -> Budget: ...
    def network(self, paths: PathBatch) -> nn.Module: ...
    def evaluate(self, network: nn.Module, paths: PathBatch) -> tuple[Tensor, Tensor]: ...
    def phases(self, network: nn.Module) -> list[Phase]: ...
    def terminal_penalty(self, network: nn.Module, paths: PathBatch) -> Tensor: ...


def made_network(scheme: PathMethod, pilot: PathBatch, seed: int) -> nn.Module:
    """It is the same on every rank."""
    like = pilot.source.equation.x0
    with OwnDraws("network", seed, len(pilot.h)), torch.device(like.device):
        network = scheme.network(pilot)
    if not isinstance(network, nn.Module):
        name = type(scheme).__name__
        raise InputError(f"{name}.network must return a torch.nn.Module, got {network!r}.")
    _register_plain_tensors(network)
    return network.to(like.device, like.dtype)


def _register_plain_tensors(network: nn.Module) -> None:
    """As buffers they are moved, checkpointed and saved with the weights."""
    for part in network.modules():
        for key, value in list(vars(part).items()):
            if isinstance(value, Tensor) and not value.requires_grad:
                delattr(part, key)
                part.register_buffer(key, value.clone())


def stored_network(scheme: PathMethod, network: nn.Module, seed: int) -> State:
    """Its tensors, and the settings that it takes to make it again."""
    numbers = [scheme.width, scheme.depth, _is_exact(network), seed]
    state = {_PREFIX + key: value.detach().clone() for key, value in network.state_dict().items()}
    return state | {_SETTINGS: torch.tensor(numbers, device=next(network.parameters()).device)}


def _weights_in(state: State) -> State:
    return {key.removeprefix(_PREFIX): v for key, v in state.items() if key.startswith(_PREFIX)}


def _is_exact(network: nn.Module) -> bool:
    return any(isinstance(part, Value) and part.exact_terminal for part in network.modules())


def start_from(result: Result, scheme: PathMethod, network: nn.Module) -> None:
    """Load the weights of an earlier fit. Either network may have modules that the other lacks."""
    if not holds_a_network(result):
        raise InputError(f"warm_start needs the weights of one network, and {NO_NETWORK}.")
    state, own = result.fits[max(result.fits)].state, network.state_dict()
    stored = _weights_in(state)
    shared = own.keys() & stored.keys()
    width, depth, exact, _ = state[_SETTINGS].tolist()
    for part in network.modules() if scheme.exact_terminal is None else ():
        if isinstance(part, Value):
            part.exact_terminal = bool(exact)
    if (
        len(shared) < min(len(own), len(stored))
        or any(own[key].shape != stored[key].shape for key in shared)
        or bool(exact) != _is_exact(network)
    ):
        raise InputError(
            f"warm_start has another network than this {type(scheme).__name__}. It needs the same "
            f"dimension and architecture: there, width={width}, depth={depth} and "
            f"exact_terminal={bool(exact)}."
        )
    network.load_state_dict({key: stored[key] for key in shared}, strict=False)


class TrainedNetwork:
    """A network from `stored_network`, on the device and in the dtype of a method."""

    def __init__(self, scheme: PathMethod, source: PathSource, state: State) -> None:
        self.scheme = scheme = copy.copy(scheme)
        scheme.width, scheme.depth, exact, seed = state[_SETTINGS].tolist()
        scheme.exact_terminal = bool(exact)
        self._source = source
        # The default network keeps all that it takes from the pilot among its stored tensors.
        pilot = source.pilot() if scheme.overrides("network") else source.sample("shapes", 2)
        self.module = made_network(scheme, pilot, seed).eval()
        self._trained = [name for name, w in self.module.named_parameters() if w.requires_grad]
        self.module.requires_grad_(False)
        try:
            self.module.load_state_dict(_weights_in(state))
        except RuntimeError as error:
            raise InputError(
                f"The stored weights are of another network than this {type(scheme).__name__}'s; "
                f"pass the scheme and the regressor as they were. {' '.join(str(error).split())}"
            ) from None

    def own_copy(self) -> nn.Module:
        module = copy.deepcopy(self.module)
        for name in self._trained:
            module.get_parameter(name).requires_grad_()
        return module

    def __call__(self, t: float, clock: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """u at t, and Z with σ read at `clock`."""
        equation, u = self._source.equation, self.at(t)
        y, gradient = u.value_and_gradient(x)
        z = equation.z_from_gradient(clock, x, gradient)
        if equation.jumps:
            jumps: Any = equation.jumps
            rule = jumps.fixed_rule(FINAL_MARKS)
            z = torch.column_stack([z, jumps.jump_term(equation.time(clock), x, u.value, rule)])
        return attached(y, gradient, x), z

    def at(self, t: float) -> Field:
        if self.scheme.pathwise:
            raise InputError(
                f"{type(self.scheme).__name__} gives Y and Z along whole paths, by its own "
                "`evaluate`, so it has no function u(t, x); use solution.simulate."
            )
        return _AtTime(self.module, t)

    @autograd_on()
    def along(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Y and Z along the paths with these states and this noise."""
        values, hedges = [], []
        for part in zip(x.split(_PATHS_AT_ONCE, 1), noise.split(_PATHS_AT_ONCE, 1), strict=True):
            with OwnDraws("evaluate"):
                y, z = self.scheme.evaluate(self.module, self._source.given(*part))
            values.append(y.detach())
            hedges.append(z.detach())
        # Y_N is Φ in every solution, whatever a penalty has left between the network and Φ.
        terminal = self._source.equation.terminal(x[-1])
        return torch.cat([torch.cat(values, 1)[:-1], terminal[None]]), torch.cat(hedges, 1)


def holds_a_network(result: Result) -> bool:
    return any(_SETTINGS in fit.state for fit in result.fits.values())


class NetworkFunctions(DiscreteFunctions):
    """The discrete solution of a result that `holds_a_network`."""

    network: TrainedNetwork

    def __init__(self, method: Method, steps: int, result: Result) -> None:
        super().__init__(method, steps, result)
        scheme: Any = method.scheme
        source = PathSource(method, steps, vectorise=False)
        self.network = TrainedNetwork(scheme, source, result.fits[steps].state)

    def module(self) -> nn.Module:
        return self.network.own_copy()

    def function(self, k: int) -> Field:
        return self.network.at(self.grid.dates[k]) if k < self.steps else Terminal(self.equation)

    def at_date(self, k: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y, gradient = self.function(k).value_and_gradient(x)
        return y, self._z_of_gradient(k, x, y, gradient), x[:, :0]

    def _pieces(self, t: float, place: Place, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        if place.k == self.steps:
            return super()._pieces(t, place, x)
        return [self.network(t, self.grid.clock(*place), v) for v in x.split(self.equation.chunk)]


@dataclass(frozen=True)
class _AtTime(Field):
    network: nn.Module
    t: float

    def value(self, x: Tensor) -> Tensor:
        return self.network(x.new_full(x.shape[:1], self.t), x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y, gradient = value_and_gradient(self.value, x)
        return y, finite(gradient)
