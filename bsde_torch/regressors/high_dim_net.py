"""A network for many inputs and noisy targets."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from bsde_torch.core.adam import cosine, minimise
from bsde_torch.core.calculus import RowFunction, finite, value_and_gradient
from bsde_torch.core.devices import widest
from bsde_torch.core.team import Team
from bsde_torch.problem import policy
from bsde_torch.regressors.base import Data, Regressor, State, spread

_RANK = 16  # learned linear projections of the state
_TILT = 2.5  # of the soft maxima, per standard deviation
_SUMMARIES = 7
_BATCH, _FIRST_EPOCHS, _EPOCHS, _RATE = 512, 20, 2, 1e-2
_TRAINED = ("projection", "w1", "b1", "w2", "b2", "head", "control_head")


def _pools(u: Tensor) -> list[Tensor]:
    """exp(βu) at four tilts. Their sums give soft maxima and minima of the coordinates."""
    up = u.clamp(-12, 12).mul_(_TILT / math.log(2)).exp2_()  # exp2 is the faster kernel
    down = up.reciprocal()
    return [up, up * up, down, down * down]


def _summaries(u: Tensor, totals: list[Tensor], guide: Tensor) -> Tensor:
    return torch.stack(
        [guide, u.mean(1), u.norm(dim=1) ** 2 / u.shape[1], *(t.log() for t in totals)], 1
    )


def _layers(state: State, u: Tensor, summaries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both layers before their activation, and what the output layer sees."""
    inputs = torch.cat([summaries, u @ state["projection"] / u.shape[1]], 1)
    first = torch.addmm(state["b1"], inputs, state["w1"])
    second = torch.addmm(state["b2"], silu(first), state["w2"])
    return first, second, torch.cat([inputs, silu(second), torch.ones_like(u[:, :1])], 1)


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
    gram = team.mean(sum(blocks, next(blocks)) / len(y))
    system = gram + (gram.new_tensor(ridges) * (gram.diagonal() + 1e-2)).diag()
    factors, best = torch.linalg.lu_factor_ex(system)[:2], y.new_zeros(columns.shape[1], y.shape[1])
    for _ in range(2):
        moments = team.mean(columns.T @ (y - columns @ best) / len(y))
        best = best + torch.linalg.lu_solve(*factors, widest(moments)).to(y)
    return best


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
        u = (x - state["centre"]) / state["scale"]
        return u, _summaries(u, [pool.sum(1) for pool in _pools(u)], self.guide(x))

    def predict(self, state: State, x: Tensor) -> Tensor:
        u, summaries = self._inputs(state, x)
        return _layers(state, u, _standardised(state, summaries))[2] @ state["output"]

    def predict_with_gradient(self, state: State, x: Tensor) -> tuple[Tensor, Tensor]:
        # The chain rule by hand: this is the estimator's inner loop, and autograd is slower.
        inverse_scale, dim = 1 / state["scale"], x.shape[1]
        u = torch.addcmul(-state["centre"] * inverse_scale, x, inverse_scale)
        guide, guide_slope = value_and_gradient(self.guide, x)
        pools = _pools(u)
        totals = [pool.sum(1) for pool in pools]
        summaries = _standardised(state, _summaries(u, totals, guide))
        first, second, features = _layers(state, u, summaries)

        count, head = len(state["w1"]), state["output"][:, 0]
        back = torch.ops.aten.silu_backward(head[count:-1].expand_as(second), second)
        back = torch.ops.aten.silu_backward(back @ state["w2"].T, first)
        back = torch.addmm(head[:count], back, state["w1"].T)
        slopes = (back[:, :_SUMMARIES] / state["summary_scale"]).split(1, 1)
        gradient = torch.addmm(slopes[1], back[:, _SUMMARIES:], state["projection"].T)
        gradient.addcmul_(u, slopes[2], value=2)
        for pool, total, slope, tilt in zip(pools, totals, slopes[3:], (1, 2, -1, -2), strict=True):
            gradient.addcmul_(pool, slope * (tilt * _TILT * dim) / total[:, None])
        gradient.mul_(inverse_scale / dim).addcmul_(finite(guide_slope), slopes[0])
        # Transposed, a product with so few columns is several times faster.
        return (state["output"].T.contiguous() @ features.T).T, gradient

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
        summaries = _standardised(state, summaries)
        y_centre = team.mean(data.y.mean(0))
        y = (data.y - y_centre) / state["y_scale"]

        def design(weights: State, rows: slice) -> tuple[Tensor, Tensor]:
            features = _layers(weights, u[rows], summaries[rows])[2]
            return features, features[:, len(weights["w1"]) :]

        def loss(weights: State, iteration: int) -> Tensor:
            batch = batches[iteration % len(batches)]
            features, hidden = design(weights, batch)
            explained = (hidden @ weights["control_head"] * controls[batch]).sum(1, keepdim=True)
            return (features @ weights["head"] + explained - y[batch]).square().mean()

        size = team.share(_BATCH)
        batches = [slice(first, first + size) for first in range(0, max(1, rows - size + 1), size)]
        iterations = int(
            data.effort * (_EPOCHS if previous else _FIRST_EPOCHS) * max(len(batches), 6)
        )
        start = {name: state[name] for name in _TRAINED}
        rate = cosine(_RATE * (0.5 if previous else 1.0), iterations)
        state |= minimise(loss, start, iterations, rate, team)

        features, hidden = design(state, slice(None))
        # The controls only soak up noise, so they can bear a stiffer ridge.
        ridges = [3e-6] * features.shape[1] + [2e-3] * (hidden.shape[1] * controls.shape[1])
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
        hidden = _layers(state, u, _standardised(state, summaries))[2][:, skipped:]
        for basis, values in problems:
            columns = _products(basis, hidden)
            best = _ridge_solve(columns, values[:, None], [2e-4] * columns.shape[1], team)
            outputs.append(pad(best.view(basis.shape[1], -1).T, (0, 0, skipped, 0)))
        return state | {"output": torch.cat(outputs, 1)}

    def _initial(self, data: Data, controls: int) -> State:
        stream, team, (rows, dim) = data.stream, data.team, data.x.shape
        width = self.width or policy.network_width(dim, rows * team.size)
        rank, scale = min(dim, _RANK), spread(data.x)
        inputs = _SUMMARIES + rank
        # Start with sharp functions of the guide, which the other inputs barely disturb.
        gains = data.x.new_tensor([8.0] + [0.3] * (_SUMMARIES - 1) + [1.0] * rank)[:, None]
        return {
            "scale": team.mean(_pooled(scale, scale.mean() * 2 / rows**0.5)),
            "y_scale": team.mean(spread(data.y)),
            "projection": stream.normal(dim, rank, std=0.3),
            "w1": gains * stream.normal(inputs, width, std=inputs**-0.5),
            "b1": stream.normal(width, std=0.5),
            "w2": stream.normal(width, width, std=width**-0.5),
            "b2": stream.normal(width, std=0.3),
            "head": data.x.new_zeros(inputs + width + 1, data.y.shape[1]),
            "control_head": data.x.new_zeros(width + 1, controls),
        }


def _standardised(state: State, summaries: Tensor) -> Tensor:
    return (summaries - state["summary_centre"]) / state["summary_scale"]
