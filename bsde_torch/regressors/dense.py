"""The networks of the schemes that train their own: plain dense ones, unless a user brings one."""

import itertools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from bsde_torch.core.adam import Optimiser, Rates, Watch, cosine, minimise
from bsde_torch.core.random import Stream
from bsde_torch.core.team import Team
from bsde_torch.regressors.base import State

#: "rowwise" trains with the statistics of batch normalisation frozen, so that rows stay apart.
Mode = Literal["train", "rowwise", "eval"]


class Budget(NamedTuple):
    iterations: int
    batch: int
    rate: float
    #: From the first rate and the number of iterations to the rate of each.
    schedule: Callable[[float, int], Rates] = cosine
    beta2: float = 0.99
    optimiser: Optimiser | None = None

    @property
    def rates(self) -> Rates:
        return self.schedule(self.rate, self.iterations)


def initial_layers(name: str, sizes: Sequence[int], stream: Stream) -> State:
    """Glorot-uniform weights and zero biases, under keys that begin with `name`."""
    layers: State = {}
    for i, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
        weight = (2 * stream.uniform(inputs, outputs) - 1) * (6 / (inputs + outputs)) ** 0.5
        layers |= {f"{name}.w{i}": weight, f"{name}.b{i}": weight.new_zeros(outputs)}
    return layers


def tanh(value: Tensor) -> Tensor:
    return 2 * torch.sigmoid(2 * value) - 1  # faster than torch.tanh on some CPUs


def dense(state: State, name: str, x: Tensor, activation: Callable[[Tensor], Tensor]) -> Tensor:
    for i in itertools.count():
        x = torch.addmm(state[f"{name}.b{i}"], x, state[f"{name}.w{i}"])
        if f"{name}.w{i + 1}" not in state:
            break
        x = activation(x)
    return x


class Dense(nn.Module):
    """The same layers as a module."""

    def __init__(self, sizes: Sequence[int], activation: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.activation = activation
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in itertools.pairwise(sizes))
        for parameter in self.parameters():
            (nn.init.xavier_uniform_ if parameter.ndim == 2 else nn.init.zeros_)(parameter)

    def forward(self, x: Tensor) -> Tensor:
        for i, layer in enumerate(self.layers):
            x = layer(self.activation(x) if i else x)
        return x


class Layers:
    """Makes, runs and trains networks whose tensors lie in a state, each under its own name."""

    def __init__(self, hidden: Sequence[int], activation: Callable[[Tensor], Tensor]) -> None:
        self.hidden, self.activation = hidden, activation

    def initial(self, name: str, inputs: int, outputs: int, stream: Stream) -> State:
        return initial_layers(name, [inputs, *self.hidden, outputs], stream)

    def module(self, inputs: int, outputs: int, like: Tensor) -> nn.Module:
        """One such network as a module. It draws its weights as any module does."""
        return Dense([inputs, *self.hidden, outputs], self.activation).to(like)

    def run(self, state: State, name: str, x: Tensor, mode: Mode = "eval") -> Tensor:
        return dense(state, name, x, self.activation)

    def settled(self, state: State, name: str, x: Tensor) -> State:
        """The state with any running statistics of the network taken from x."""
        return state

    def budget(self, usual: Budget, first: bool = True) -> Budget:
        return usual

    def trained(
        self,
        loss: Callable[[State, int], Tensor],
        state: State,
        budget: Budget,
        team: Team,
        stream: Stream,
        watch: Watch | None,
    ) -> State:
        """Minimise over the tensors with a dot in their names."""
        weights = minimise(
            lambda weights, i: loss(state | weights, i),
            {name: value for name, value in state.items() if "." in name},
            budget.iterations, budget.rates, team, budget.beta2, budget.optimiser,
            watch and (lambda count, value, weights: watch(count, value, state | weights)),
        )  # fmt: skip
        return state | weights
