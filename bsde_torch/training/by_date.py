"""A network for Z at each date, as Deep BSDE has them. States have the date on the first axis."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm

from bsde_torch.regressors.base import Regressor, State, spread
from bsde_torch.regressors.dense import Layers, dense
from bsde_torch.regressors.modules import state_of

_EPS = 1e-6  # of batch normalisation. This and the ranges of the first weights are the authors'.


class StackedLayers(nn.Module):
    """Two ReLU layers, d + 10 wide, normalised throughout. All dates run as one batched product."""

    def __init__(self, x: Tensor, outputs: int) -> None:
        super().__init__()
        dates, _, dim = x.shape
        sizes = [dim, dim + 10, dim + 10, outputs]
        # A normalisation follows every layer and cancels its bias.
        self.weights = nn.ParameterList(
            (2 * torch.rand(dates, n, m) - 1) * (6 / (m + n)) ** 0.5
            for m, n in itertools.pairwise(sizes)
        )
        self.gains = nn.ParameterList(0.1 + 0.4 * torch.rand(dates, n) for n in sizes)
        self.shifts = nn.ParameterList(0.1 * torch.randn(dates, n) for n in sizes)

    def forward(self, x: Tensor) -> Tensor:
        if len(x) == 0:
            return x.new_zeros(*x.shape[:2], self.gains[-1].shape[1])
        return _stacked(list(self.parameters()), x)

    def each(self) -> list[Callable[[Tensor], Tensor]]:
        """The dates' networks one by one."""
        by_date = zip(*(tensor.split(1) for tensor in self.parameters()), strict=True)
        return [partial(lambda own, x: _stacked(own, x[None])[0], own) for own in by_date]

    @torch.no_grad()
    def frozen(self, k: int, x: Tensor, unit: Tensor | float) -> State:
        """Network k, times `unit`, as three affine layers normalised by the statistics of x."""

        def normalisation(i: int, values: Tensor) -> tuple[Tensor, Tensor]:
            gain = self.gains[i][k] / (values.var(0) + _EPS).sqrt()
            return gain, self.shifts[i][k] - gain * values.mean(0)

        layers = {}
        for i in range(3):
            weight = self.weights[i][k].T
            if i == 0:
                weight = normalisation(0, x)[0][:, None] * weight
            gain, shift = normalisation(i + 1, x @ weight)
            scale = unit if i == 2 else 1.0
            layers[f"z.w{i}"], layers[f"z.b{i}"] = scale * weight * gain, scale * shift
            x = (x @ weight * gain + shift).relu()
        return layers


def _stacked(tensors: Sequence[Tensor], x: Tensor) -> Tensor:
    weights, gains, shifts = tensors[:3], tensors[3:7], tensors[7:]
    x = x.mT.contiguous()  # with the paths last, no layer has to copy its input
    for i in range(4):
        if i > 0:
            x = torch.bmm(weights[i - 1], x if i == 1 else x.relu())
        # Each unit of each date is a channel of its own.
        channels, gain, shift = x.flatten(0, 1)[None], gains[i].flatten(), shifts[i].flatten()
        x = batch_norm(channels, None, None, gain, shift, training=True, eps=_EPS).view_as(x)
    return x.mT.contiguous()


class ModulesByDate(nn.Module):
    """The same with a user's networks, on standardised states."""

    centres: Tensor
    scales: Tensor

    def __init__(self, layers: Layers, x: Tensor, outputs: int) -> None:
        super().__init__()
        self.layers, self.outputs = layers, outputs
        self.networks = nn.ModuleList(layers.module(x.shape[-1], outputs, x) for _ in x)
        self.register_buffer("centres", x.mean(1))
        self.register_buffer("scales", spread(x.transpose(0, 1)) if len(x) else x.mean(1))

    def forward(self, x: Tensor) -> Tensor:
        outputs = [self._one(k, states) for k, states in enumerate(x)]
        return torch.stack(outputs) if outputs else x.new_zeros(*x.shape[:2], self.outputs)

    def _one(self, k: int, x: Tensor) -> Tensor:
        return self.networks[k]((x - self.centres[k]) / self.scales[k])

    def each(self) -> list[Callable[[Tensor], Tensor]]:
        return [partial(self._one, k) for k in range(len(self.networks))]

    def frozen(self, k: int, x: Tensor, unit: Tensor | float) -> State:
        state = {n: v.clone() for n, v in state_of(self.networks[k], "z", self.outputs).items()}
        centre, scale = self.centres[k], self.scales[k]
        state = self.layers.settled(state, "z", (x - centre) / scale)
        return state | {"z_centre": centre, "z_scale": scale, "z_unit": unit * x.new_ones(())}


class WithZNetwork(Regressor):
    """Y from a regression on the state, and Z from one of those networks, frozen."""

    def __init__(self, inner: Regressor) -> None:
        super().__init__()
        self.inner = inner

    def predict(self, state: State, x: Tensor) -> Tensor:
        return torch.cat([self.inner.predict(state, x), self.z(state, x)], 1)

    def z(self, state: State, x: Tensor) -> Tensor:
        if layers := self.inner.layers():
            u = (x - state["z_centre"]) / state["z_scale"]
            return state["z_unit"] * layers.run(state, "z", u)
        return dense(state, "z", x, torch.relu)
