"""A network for many inputs and noisy targets, which fits their control variates with them."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch import policy
from bsde_torch.core.adam import Budget, minimise
from bsde_torch.core.calculus import RowFunction, finite, value_and_gradient
from bsde_torch.core.devices import moved_like, widest
from bsde_torch.core.team import Team
from bsde_torch.regressors.base import Data, Regressor, State, spread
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

_TILT = 2.5  # of the soft maxima, per standard deviation
_SUMMARIES = 7  # the guide, the mean, the mean square, and two soft maxima and minima
_FIRST_EPOCHS, _LATER_EPOCHS = 20, 2  # a later date starts from the fit of the one after it
_FEWEST_BATCHES = 6  # that count as an epoch, so that few rows still get enough steps
# Relative to a column's size. The controls only soak up noise, so they can bear a stiffer ridge.
_RIDGE, _CONTROL_RIDGE, _COEFFICIENT_RIDGE = 3e-6, 2e-3, 2e-4


class _Summaries(NamedTuple):
    values: Tensor
    #: exp(±βu), of shape (2, rows, d).
    pools: Tensor
    #: Their sums and sums of squares, (2, rows, 2), whose logarithms are soft maxima and minima.
    totals: Tensor


@cache
def _tilts(device: torch.device, dtype: torch.dtype) -> Tensor:
    """In base 2, which is the faster kernel."""
    return torch.tensor([[[_TILT]], [[-_TILT]]], device=device, dtype=dtype) / math.log(2)


def _summaries(u: Tensor, guide: Tensor) -> _Summaries:
    pools = (u.clamp(-12, 12) * _tilts(u.device, u.dtype)).exp2_()
    totals = torch.stack([pools.sum(2), pools.norm(dim=2).square()], 2)
    mean_square = u.norm(dim=1).square() / u.shape[1]
    values = torch.column_stack([guide, u.mean(1), mean_square, *totals.log()])
    return _Summaries(values, pools, totals)


def _layers(state: State, u: Tensor, summaries: Tensor) -> Pass:
    means = torch.addmm(u[:, :1], u, state["projection"], beta=0, alpha=1 / u.shape[1])
    return through_layers(state, torch.cat([summaries, means], 1))


def _outputs(state: State, layers: Pass) -> Tensor:
    # Transposed, a product with so few columns is several times faster.
    weights, count = state["output"].T.contiguous(), layers.inputs.shape[1]
    direct = torch.addmm(weights[:, -1:], weights[:, :count], layers.inputs.T)
    return torch.addmm(direct, weights[:, count:-1], layers.hidden.T).T


def _pooled(values: Tensor, noise: Tensor) -> Tensor:
    """One value for all coordinates if they differ by no more than sampling noise."""
    return values.mean().where(values.std() < 2 * noise, values)


def _products(basis: Tensor, hidden: Tensor) -> Tensor:
    return (basis[:, :, None] * hidden[:, None, :]).flatten(1)


def _ridge_solve(columns: Tensor, y: Tensor, ridges: list[float], team: Team) -> Tensor:
    """Least squares over the rows of all ranks, with ridges relative to each column's size.

    The normal equations are good enough as a preconditioner: a second pass on the residual
    takes out their rounding, and most of the ridge's bias.
    """
    blocks = (widest(part.T @ part) for part in columns.split(1024))
    gram = team.mean(sum(blocks, next(blocks)))
    gram.diagonal().addcmul_(gram.new_tensor(ridges), gram.diagonal() + 1e-2 * len(y))
    factors = torch.linalg.lu_factor_ex(gram)[:2]

    def solved(values: Tensor) -> Tensor:
        return moved_like(torch.linalg.lu_solve(*factors, widest(team.mean(columns.T @ values))), y)

    best = solved(y)
    return best + solved(torch.addmm(y, columns, best, alpha=-1))


class HighDimNet(Regressor):
    """Two SiLU layers on learned projections of the state and on a few summaries of it.

    The summaries are the guide, the mean, the mean square, and soft maxima and minima. A few
    thousand points cannot teach a dense layer such functions of a hundred coordinates.
    """

    sharded = True

    def __init__(self, width: int | None, guide: RowFunction | None) -> None:
        super().__init__()
        self.width = width
        self.guide: RowFunction = guide or (lambda x: torch.zeros_like(x[:, 0]))

    def _inputs(self, state: State, x: Tensor) -> tuple[Tensor, Tensor]:
        u = (x - state["centre"]).div_(state["scale"])
        return u, _summaries(u, self.guide(x)).values

    def predict(self, state: State, x: Tensor) -> Tensor:
        u, summaries = self._inputs(state, x)
        return _outputs(state, _layers(state, u, standardised(state, summaries)))

    def predict_with_gradient(self, state: State, x: Tensor) -> tuple[Tensor, Tensor]:
        # The chain rule by hand: this is the estimator's inner loop, and autograd is slower.
        u, share = (x - state["centre"]).div_(state["scale"]), 1 / x.shape[1]
        guide, guide_slope = value_and_gradient(self.guide, x)
        summaries = _summaries(u, guide)
        layers = _layers(state, u, standardised(state, summaries.values))

        count, head = len(state["w1"]), state["output"][:, 0]
        back = torch.ops.aten.silu_backward(head[count:-1].expand_as(layers.second), layers.second)
        back = torch.ops.aten.silu_backward(back @ state["w2"].T, layers.first)
        back = torch.addmm(head[:count], back, state["w1"].T)
        slopes = back[:, :_SUMMARIES] / state["summary_scale"]
        by_guide, by_mean, by_square = slopes[:, :3].split(1, 1)
        gradient = torch.addmm(
            by_mean, back[:, _SUMMARIES:], state["projection"].T, beta=share, alpha=share
        )
        gradient.addcmul_(u, by_square, value=2 * share)
        by_total = slopes[:, 3:].unflatten(1, (2, 2)).transpose(0, 1) / summaries.totals
        by_pool = torch.addcmul(by_total[..., :1], summaries.pools, by_total[..., 1:], value=2)
        for pool, slope, tilt in zip(summaries.pools, by_pool, (_TILT, -_TILT), strict=True):
            gradient.addcmul_(pool, slope, value=tilt)
        gradient.div_(state["scale"]).addcmul_(finite(guide_slope), by_guide)
        return _outputs(state, layers), gradient

    def fit(self, data: Data, previous: State | None) -> State:
        team, rows = data.team, len(data.x)
        controls = data.x.new_zeros(rows, 0) if data.controls is None else data.controls
        # Scales are set once and centres follow the data, so the last fit is a good start.
        state = dict(previous or self._initial(data, controls.shape[1]))
        noise = data.x.std(0).mean() / rows**0.5
        state["centre"] = team.mean(_pooled(data.x.mean(0), noise))
        u, summaries = self._inputs(state, data.x)
        state["summary_centre"] = team.mean(summaries.mean(0))
        if previous is None:
            state["summary_scale"] = team.mean(spread(summaries))
        summaries = standardised(state, summaries)
        y_centre = team.mean(data.y.mean(0))
        y = (data.y - y_centre) / state["y_scale"]

        def design(weights: State, rows: slice) -> tuple[Tensor, Tensor]:
            features = _layers(weights, u[rows], summaries[rows]).features()
            return features, features[:, len(weights["w1"]) :]

        def loss(weights: State, iteration: int) -> Tensor:
            batch = batches[iteration % len(batches)]
            features, hidden = design(weights, batch)
            explained = (hidden @ weights["control_head"] * controls[batch]).sum(1, keepdim=True)
            return (features @ weights["head"] + explained - y[batch]).square().mean()

        size, epochs = team.share(BATCH), _LATER_EPOCHS if previous else _FIRST_EPOCHS
        batches = batches_of(rows, size)
        iterations = int(data.effort * epochs * max(len(batches), _FEWEST_BATCHES))
        start = {name: state[name] for name in (*TRAINED, "control_head")}
        state |= minimise(
            loss, start, Budget(iterations, size, RATE / (2 if previous else 1)), team
        )

        features, hidden = design(state, slice(None))
        ridges = [_RIDGE] * features.shape[1]
        ridges += [_CONTROL_RIDGE] * (hidden.shape[1] * controls.shape[1])
        best = _ridge_solve(torch.cat([features, _products(controls, hidden)], 1), y, ridges, team)
        head = best[: features.shape[1]] * state["y_scale"]
        head[-1] += y_centre
        return state | {"output": head}

    def with_coefficients(
        self, state: State, x: Tensor, problems: Sequence[tuple[Tensor, Tensor]], team: Team
    ) -> State:
        """For each (basis, values), add outputs c such that Σ c_j(x) basis_j fits the values."""
        u, summaries = self._inputs(state, x)
        skipped, outputs = len(state["w1"]), [state["output"]]
        hidden = _layers(state, u, standardised(state, summaries)).features()[:, skipped:]
        for basis, values in problems:
            columns = _products(basis, hidden)
            best = _ridge_solve(
                columns, values[:, None], [_COEFFICIENT_RIDGE] * columns.shape[1], team
            )
            outputs.append(pad(best.view(basis.shape[1], -1).T, (0, 0, skipped, 0)))
        return state | {"output": torch.cat(outputs, 1)}

    def _initial(self, data: Data, controls: int) -> State:
        stream, team, (rows, dim) = data.stream, data.team, data.x.shape
        width = self.width or policy.network_width(dim, rows * team.size)
        rank, scale = min(dim, RANK), spread(data.x)
        inputs = _SUMMARIES + rank
        # Start with sharp functions of the guide, which the other inputs barely disturb.
        gains = data.x.new_tensor([8.0] + [0.3] * (_SUMMARIES - 1) + [1.0] * rank)[:, None]
        return {
            "scale": team.mean(_pooled(scale, scale.mean() * 2 / rows**0.5)),
            "y_scale": team.mean(spread(data.y)),
            "projection": stream.normal(dim, rank, std=0.3),
            "w1": gains * stream.normal(inputs, width, std=inputs**-0.5),
            "b1": stream.normal(width, std=0.5),
            **second_layer(width, stream),
            "head": data.x.new_zeros(inputs + width + 1, data.y.shape[1]),
            "control_head": data.x.new_zeros(width + 1, controls),
        }
