"""A network for the continuation value of an equation with events."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import one_hot, silu

from bsde_torch.core.adam import Budget, minimise
from bsde_torch.core.calculus import RowFunction, finite, value_and_gradient
from bsde_torch.core.devices import portably
from bsde_torch.regressors.base import Data, Regressor, State, spread
from bsde_torch.regressors.least_squares import ridge_path
from bsde_torch.regressors.silu_layers import (
    BATCH,
    RANK,
    RATE,
    TRAINED,
    Pass,
    batches_of,
    second_layer,
    standardised,
    through_layers,
)

_LEADERS, _WIDTH = 8, 48  # the best scores that are inputs, and the units in a layer by default
_FIRST_STEPS, _LATER_STEPS = 800, 200  # a later date starts from the fit of the one after it
_AGEING = 1.2  # the hidden layers are trained again once the dates since T have grown by this
_SHARPEST = 3.0  # per standard deviation, of the first units
_ONE_AT_A_TIME = 0.9  # of a gradient lies in its largest entry, if the guide follows a leader
_NEARLY_ALL = 0.999  # of gradients that point one way, or of coordinates that are positive


def _scores(gradient: Tensor, value: Tensor, x: Tensor) -> State:
    """If a guide follows one coordinate at a time, the affine scores whose leader it follows."""
    size, leader = gradient.abs().max(1)
    rows, dim = (size > 0).nonzero()[:, 0], x.shape[1]
    several = len(leader[rows].unique()) > 1
    if not several or (size[rows] / gradient[rows].abs().sum(1)).mean() < _ONE_AT_A_TIME:
        return {}
    slope, at = (v[rows].gather(1, leader[rows, None])[:, 0] for v in (gradient, x))
    # A coordinate may lead on either side, as in a box.
    rising, pieces, found = slope > 0, torch.stack([slope, value[rows] - slope * at]), []
    for side in (side for side in (rising, ~rising) if side.any()):
        led = one_hot(leader[rows][side], dim).to(x)
        means = pieces[:, side] @ led / led.sum(0)
        usual = portably(lambda means: means.nanmedian(1, keepdim=True).values, means)
        found.append(means.where(means.isfinite(), usual))
    slopes, offsets = torch.stack(found, 1)
    scores = torch.addcmul(offsets, x[rows, None], slopes).flatten(1)
    highest, lowest = ((end - value[rows]).abs().mean() for end in scores.aminmax(dim=1)[::-1])
    sign = 1 if highest <= lowest else -1
    return {"slope": sign * slopes, "offset": sign * offsets}


def _scored(state: State, x: Tensor) -> Tensor:
    return torch.addcmul(state["offset"], x[:, None], state["slope"]).flatten(1)


def _is_ridge(gradient: Tensor) -> bool:
    """Whether all rows point one way."""
    mean = gradient.mean(0)
    return bool(
        (gradient @ mean).abs().sum() > _NEARLY_ALL * gradient.norm(dim=1).sum() * mean.norm()
    )


def _layers(state: State, u: Tensor, summaries: Tensor) -> Pass:
    if "gains" in state:  # how much each score may yet matter, by its own volatility
        u = silu(torch.addcmul(state["shifts"], u[:, None], 2 * state["gains"])).flatten(1)
    # Scaled, since Adam moves every entry alike, and their noise adds up.
    mixing = state["projection"] / u.shape[1] ** (0.25 if "gains" in state else 1)
    return through_layers(state, torch.cat([summaries, u @ mixing], 1))


def _output(head: Tensor, layers: Pass) -> Tensor:
    count = layers.inputs.shape[1]
    direct = torch.addmm(head[-1], layers.inputs, head[:count])
    return direct.addmm_(layers.hidden, head[count:-1])


class PayoffNet(Regressor):
    """Two SiLU layers on learned projections of the state, and on what the `guides` depend on.

    That is read from their gradients. For a best or a worst of many coordinates, it is the
    leading few in order, and how far behind each of the others is. Otherwise it is their mean
    direction, in x and in log x.
    """

    def __init__(self, width: int | None, guides: Sequence[RowFunction]) -> None:
        super().__init__()
        self.width, self.guides = width or _WIDTH, guides

    def _summaries(self, state: State, x: Tensor) -> Tensor:
        columns = [g(x)[:, None] for i, g in enumerate(self.guides) if f"guide{i}" in state]
        if "slope" in state:
            scores = _scored(state, x)
            columns.append(scores.topk(min(_LEADERS, scores.shape[1])).values)
        if "along" in state:
            columns.append(x @ state["along"])
        if "along_logs" in state:
            columns.append(x.maximum(state["least"]).log() @ state["along_logs"])
        return torch.cat(columns, 1)

    def _inputs(self, state: State, x: Tensor) -> tuple[Tensor, Tensor]:
        summaries = standardised(state, self._summaries(state, x))
        if "slope" not in state:
            return (x - state["centre"]) / state["scale"], summaries
        scores = _scored(state, x)
        return (scores - scores.amax(1, keepdim=True)) / state["scale"], summaries

    def predict(self, state: State, x: Tensor) -> Tensor:
        return _output(state["output"], _layers(state, *self._inputs(state, x)))

    def fit(self, data: Data, previous: State | None) -> State:
        # The scales are set once, so that the last fit is a good start.
        state = dict(previous or self._initial(data))
        u, summaries = self._inputs(state, data.x)
        y = (data.y - state["y_centre"]) / state["y_scale"]
        weight = (1 + summaries.square().mean(1, keepdim=True) / 4).rsqrt()  # against heavy tails
        batches = batches_of(len(y), BATCH)

        def loss(weights: State, iteration: int) -> Tensor:
            rows = batches[iteration % len(batches)]
            fitted = _output(weights["head"], _layers(weights, u[rows], summaries[rows]))
            return (weight[rows] * (fitted - y[rows])).square().mean()

        # Towards time 0 the function changes ever more slowly, and a new output layer will do.
        age, trained_at = state["ages"].tolist()
        due = age >= _AGEING * trained_at
        state["ages"] = y.new_tensor([age + 1, age if due else trained_at])
        steps = due * int(data.effort * (_LATER_STEPS if previous else _FIRST_STEPS))
        start = {name: state[name] for name in ("gains", "shifts", *TRAINED) if name in state}
        state |= minimise(loss, start, Budget(steps, BATCH, RATE / (2 if previous else 1)))
        columns = _layers(state, u, summaries).features()
        misses = y - columns @ state["head"]
        change = ridge_path(weight * columns, weight * misses, [1e-5])[0]
        output = (state["head"] + change) * state["y_scale"]
        output[-1] += state["y_centre"]
        return state | {"output": output}

    def _structure(self, x: Tensor) -> State:
        values, slopes = zip(*(value_and_gradient(guide, x) for guide in self.guides), strict=True)
        gradients = list(map(finite, slopes))
        distinct = [
            i
            for i, value in enumerate(values)
            if value.std() > 0 and not any(torch.equal(value, other) for other in values[:i])
        ]
        state, explained = dict[str, Tensor](), set[int]()
        for i in distinct:
            if scores := _scores(gradients[i], values[i], x):
                state, explained = scores, {i}
        frames = {"along": gradients}
        if (x > 0).to(x).mean() > _NEARLY_ALL:
            state["least"] = 1e-2 * x.abs().median(0).values
            frames["along_logs"] = [gradient * x for gradient in gradients]
        for name, own in frames.items() if len(explained) < max(1, len(distinct)) else ():
            state[name] = torch.stack([own[i].mean(0) for i in distinct or [0]], 1)
            ridges = {i for i in distinct if _is_ridge(own[i])}
            if len(ridges) == len(distinct):
                return {key: state[key] for key in (name, "least") if key in state}
            explained |= ridges
        # A guide's kink would stay in the fit of a smooth function, so it is left out if it can be.
        return state | {f"guide{i}": x.new_ones(()) for i in distinct if i not in explained}

    def _initial(self, data: Data) -> State:
        x, stream, width, state = data.x, data.stream, self.width, self._structure(data.x)
        summaries, rank = self._summaries(state, x), min(RANK, x.shape[1])
        scale, count = spread(summaries), summaries.shape[1]
        if "slope" in state:  # one scale for the leaders, whose gaps matter
            first = sum(name.startswith("guide") for name in state)
            leaders = scale[first : first + min(_LEADERS, state["slope"].numel())]
            leaders[:] = state["scale"] = leaders.mean()
            ones = x.new_ones(2, state["slope"].numel())
            state |= {"gains": ones * x.new_tensor([[1.0], [0.4]]), "shifts": 2 * ones}
            projected, gain = ones.numel(), 0.3
        else:
            state |= {"centre": x.mean(0), "scale": spread(x)}
            projected, gain = x.shape[1], 0.05
        # Units of many widths, each bending at one of the states.
        gains = x.new_tensor([count**-0.5] * count + [gain] * rank)[:, None]
        w1 = gains * stream.normal(count + rank, width) * _SHARPEST ** stream.uniform(width)
        points = (summaries - summaries.mean(0))[
            stream.permutation(max(len(x), width))[:width] % len(x)
        ] / scale
        return state | {
            "ages": x.new_zeros(2),
            "summary_centre": summaries.mean(0), "summary_scale": scale,
            "y_centre": data.y.mean(0), "y_scale": spread(data.y),
            "projection": stream.normal(projected, rank, std=0.03),
            "w1": w1, "b1": -(points * w1[:count].T).sum(1),
            **second_layer(width, stream),
            "head": x.new_zeros(count + rank + width + 1, data.y.shape[1]),
        }  # fmt: skip
