"""The network that `HighDimNet` and `PayoffNet` put on inputs v of their own:

output = head · (v, silu(silu(v w1 + b1) w2 + b2), 1)
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from bsde_torch.core.random import Stream
from bsde_torch.regressors.base import State

#: Learned linear projections of the state that are among the inputs, at most.
RANK = 16
#: The rows in a step of Adam, and its first rate. A fit that starts from another takes half that.
BATCH, RATE = 512, 1e-2
TRAINED = ("projection", "w1", "b1", "w2", "b2", "head")


class Pass(NamedTuple):
    inputs: Tensor
    #: Both layers before their activation, and the second after it.
    first: Tensor
    second: Tensor
    hidden: Tensor

    def features(self) -> Tensor:
        """What the head multiplies."""
        return torch.cat([self.inputs, self.hidden, torch.ones_like(self.hidden[:, :1])], 1)


def through_layers(state: State, inputs: Tensor) -> Pass:
    first = torch.addmm(state["b1"], inputs, state["w1"])
    second = torch.addmm(state["b2"], silu(first), state["w2"])
    return Pass(inputs, first, second, silu(second))


def second_layer(width: int, stream: Stream) -> State:
    return {"w2": stream.normal(width, width, std=width**-0.5), "b2": stream.normal(width, std=0.3)}


def standardised(state: State, summaries: Tensor) -> Tensor:
    return (summaries - state["summary_centre"]) / state["summary_scale"]


def batches_of(rows: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, max(1, rows - size + 1), size)]
