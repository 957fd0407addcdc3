"""A user's `torch.nn.Module`, run on tensors that lie in a state."""

import copy
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import InputError, first_line
from bsde_torch.core.random import Stream
from bsde_torch.regressors.base import State
from bsde_torch.regressors.dense import Layers, Mode

#: From the numbers of inputs and outputs to a module.
Factory = Callable[[int, int], nn.Module]

_TRIAL_ROWS = 7  # one more if that is a width too, or a transposed output would pass


class Modules(Layers):
    """Trained tensors are keyed `name.key`, and all others `name:key` with / for each dot."""

    def __init__(self, factory: Factory) -> None:
        self.factory = factory
        # A module holds the tensors that it is run on, so each thread needs its own.
        self._shells = threading.local()

    def __reduce__(self) -> tuple[type, tuple[Factory]]:
        return Modules, (self.factory,)

    def _made(self, inputs: int, outputs: int, like: Tensor, *keys: object) -> nn.Module:
        factory = self.factory
        label = f"regressor.factory {getattr(factory, '__name__', factory)}({inputs}, {outputs})"
        rows = _TRIAL_ROWS + (_TRIAL_ROWS in (inputs, outputs))
        try:
            with OwnDraws("network", *keys):
                module = factory(inputs, outputs)
                if not isinstance(module, nn.Module):
                    raise InputError(f"{label} must return a torch.nn.Module, got {module!r}.")
                module = copy.deepcopy(module).to(like.device, like.dtype).eval()
                value = module(like.new_zeros(rows, inputs))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{label} must give a network from shape (rows, {inputs}) to (rows, {outputs}), "
                f"and raised {first_line(error)}."
            ) from error
        if not isinstance(value, Tensor) or value.shape != (rows, outputs):
            came = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"{label} must give a network whose output has shape (rows, {outputs}), got {came} "
                f"for {rows} rows; end it with nn.Linear(width, outputs), and do not squeeze."
            )
        if not any(parameter.requires_grad for parameter in module.parameters()):
            raise InputError(f"{label} gives a network with no parameters to train.")
        return module

    def initial(self, name: str, inputs: int, outputs: int, stream: Stream) -> State:
        draw = stream.uniform(1)
        return state_of(self._made(inputs, outputs, draw, float(draw)), name, outputs)

    def module(self, inputs: int, outputs: int, like: Tensor) -> nn.Module:
        return self._made(inputs, outputs, like, float(torch.rand((), device=like.device)))

    def _shell(self, state: State, name: str, x: Tensor) -> tuple[nn.Module, State]:
        shells: dict[Any, nn.Module] = vars(self._shells)
        kind = (x.shape[1], len(state[f"{name}|outputs"]), x.dtype, x.device)
        if kind not in shells:
            shells[kind] = self._made(*kind[:2], x.detach())
        tensors = (*shells[kind].named_parameters(), *shells[kind].named_buffers())
        try:
            return shells[kind], {key: state[_key(name, key, value)] for key, value in tensors}
        except KeyError as error:
            raise InputError(
                f"The stored weights lack {error}: they are of another network."
            ) from None

    def run(self, state: State, name: str, x: Tensor, mode: Mode = "eval") -> Tensor:
        module, tensors = self._shell(state, name, x)
        module.train(mode != "eval")
        if mode == "rowwise":
            keep_rows_apart(module)
        return torch.func.functional_call(module, tensors, (x.clone(),))

    def settled(self, state: State, name: str, x: Tensor) -> State:
        state = with_own_buffers(state)
        module, tensors = self._shell(state, name, x)
        settle(module, x, tensors)
        return state


def state_of(module: nn.Module, name: str, outputs: int) -> State:
    """The module's tensors, as `Modules` runs them."""
    tensors = dict(module.named_parameters()) | dict(module.named_buffers())
    state = {_key(name, key, value): value.detach() for key, value in tensors.items()}
    return state | {f"{name}|outputs": next(module.parameters()).new_zeros(outputs)}


def keep_rows_apart(module: nn.Module) -> None:
    """Freeze the statistics of batch normalisation, through which a row depends on the others."""
    for part in module.modules():
        if isinstance(part, _BatchNorm):
            part.eval()


def settle(module: nn.Module, x: Tensor, tensors: State | None = None) -> None:
    """Take the statistics of batch normalisation from x, into `tensors` if they are given."""
    norms = {p: p.momentum for p in module.eval().modules() if isinstance(p, _BatchNorm)}
    if norms and bool((x != x[:1]).any()):
        for norm in norms:
            norm.train().momentum = 1.0
        with torch.no_grad():
            torch.func.functional_call(module, tensors or {}, (x.clone(),))
        for norm, momentum in norms.items():
            norm.eval().momentum = momentum


def _key(name: str, key: str, value: Tensor) -> str:
    return f"{name}.{key}" if value.requires_grad else f"{name}:{key.replace('.', '/')}"


def with_own_buffers(state: State) -> State:
    """Running statistics are changed in place, and may still belong to another date's fit."""
    return {name: value.clone() if ":" in name else value for name, value in state.items()}
