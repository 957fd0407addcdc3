"""The networks of the schemes that train their own: plain dense ones, unless a user brings one."""

import itertools
from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from bsde_torch.core.adam import Weights
from bsde_torch.core.random import Stream

#: "rowwise" trains with the statistics of batch normalisation frozen, so that rows stay apart.
Mode = Literal["train", "rowwise", "eval"]


def is_trained(key: str) -> bool:
    """Whether a tensor of a fit is a network's weight, as opposed to a scale or a statistic."""
    return "." in key


def tanh(value: Tensor) -> Tensor:
    return 2 * torch.sigmoid(2 * value) - 1  # faster than torch.tanh on some CPUs


def dense(state: Weights, name: str, x: Tensor, activation: Callable[[Tensor], Tensor]) -> Tensor:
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
    """Makes and runs networks whose tensors lie in a state, each under its own name."""

    def __init__(self, hidden: Sequence[int], activation: Callable[[Tensor], Tensor]) -> None:
        self.hidden, self.activation = hidden, activation

    def initial(self, name: str, inputs: int, outputs: int, stream: Stream) -> Weights:
        """Glorot-uniform weights and zero biases."""
        layers: Weights = {}
        for i, (rows, columns) in enumerate(itertools.pairwise([inputs, *self.hidden, outputs])):
            weight = (2 * stream.uniform(rows, columns) - 1) * (6 / (rows + columns)) ** 0.5
            layers |= {f"{name}.w{i}": weight, f"{name}.b{i}": weight.new_zeros(columns)}
        return layers

    def module(self, inputs: int, outputs: int, like: Tensor) -> nn.Module:
        """One such network as a module. It draws its weights as any module does."""
        return Dense([inputs, *self.hidden, outputs], self.activation).to(like)

    def run(self, state: Weights, name: str, x: Tensor, mode: Mode = "eval") -> Tensor:
        return dense(state, name, x, self.activation)

    def settled(self, state: Weights, name: str, x: Tensor) -> Weights:
        """The state with any running statistics of the network taken from x."""
        return state
