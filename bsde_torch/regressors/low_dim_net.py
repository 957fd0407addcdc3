"""A network for up to three inputs, which aims at seven digits.

Two tanh layers and some further units give features, on which least squares fits the output.
"""

import torch
from torch import Tensor

from bsde_torch.core.adam import Budget, minimise
from bsde_torch.core.random import Stream
from bsde_torch.regressors.base import Data, Regressor, State, continued_linearly, spread
from bsde_torch.regressors.least_squares import best_by_held_out, greedy_columns, ridge_path

_GOAL = 1e-7  # held-out residual, relative to the spread of the target
_EDGE = 0.05  # share of the rows, at each end of each axis, whose weight tapers
_BUDGET = Budget(200, 256, 5e-3)  # short, since least squares gives the digits
_GROWTH = 4  # of the residual over its best so far, at which the features are made again
_PLACINGS, _PLACING_GAIN = 3, 0.5  # rounds of placing units, while each leaves at most this share
_IRRATIONALS = ((5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1)  # whose multiples fill a box evenly
_HIDDEN = ("w1", "b1", "w2", "b2")


def _features(state: State, u: Tensor) -> Tensor:
    """1, the inputs, both hidden layers and the placed units: all that the output layer sees."""
    # tanh(a) = 2 sigmoid(2a) − 1, and the sigmoid is several times faster.
    first = torch.addmm(state["b1"], u, state["w1"]).sigmoid_()
    second = torch.addmm(state["b2"], first - 0.5, state["w2"], alpha=4).sigmoid_()
    placed = torch.addmm(state["placed_b"], u, state["placed_w"]).sigmoid_()
    return torch.cat([torch.ones_like(u[:, :1]), u, first, second, placed], 1)


class _Weighted:
    """Standardised and weighted data.

    Far rows weigh less, so that heavy tails cannot rule the fit. Rows at the edge weigh almost
    nothing, since their targets rest on the extrapolation of an earlier fit.
    """

    def __init__(self, data: Data) -> None:
        self.noisy, self.stream = data.noisy, data.stream
        self.frame = {
            "centre": data.x.mean(0), "scale": spread(data.x),
            "low": data.x.amin(0), "high": data.x.amax(0),
        }  # fmt: skip
        #: Of placed units, per standard deviation.
        self.steepest = 60.0 if data.x.shape[1] == 1 else 10.0
        if data.finest:
            self.steepest = max(self.steepest, float(self.frame["scale"][0]) / data.finest)
        self.sorted = data.x.T.contiguous().sort().values
        self.y_centre, self.y_scale = data.y.mean(0), spread(data.y)
        self.u, self.weight, self.y = self._standardised(data.x, data.y)
        self.held_u, self.held_weight, self.held_y = self._standardised(data.held_x, data.held_y)

    def _standardised(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        u = (x - self.frame["centre"]) / self.frame["scale"]
        columns, count = x.T.contiguous(), self.sorted.shape[1]
        below = torch.searchsorted(self.sorted, columns, right=True)
        above = count - torch.searchsorted(self.sorted, columns)
        depth = torch.minimum(below, above).amin(0).to(x.dtype)[:, None] / (_EDGE * count)
        taper = depth.clamp(max=1).pow(4).clamp(min=0.1 if self.noisy else 1e-4) * (depth > 0)
        weight = taper / (1 + u.square().sum(1, keepdim=True) / 2)
        return u, weight, weight * (y - self.y_centre) / self.y_scale

    def solve(self, layers: State) -> State:
        """The layers with their best output layer and its held-out residual."""
        ridges = [10.0**-e for e in ((2, 3, 4, 5, 6) if self.noisy else (5, 7, 9, 11, 13))]
        path = ridge_path(self.weight * _features(layers, self.u), self.y, ridges)
        held = self.held_weight * _features(layers, self.held_u)
        head, residuals = best_by_held_out(path, held, self.held_y)
        return {**layers, "head": head, "residual": residuals[0]}


class LowDimNet(Regressor):
    """The hidden layers are carried from date to date, and retrained when the residual grows.

    Where exact targets are still missed, as near a kink, extra units are placed on the residual.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width

    def design(self, states: Tensor) -> Tensor:
        """Spread a quarter of the points evenly, or the fit would swing between the outliers."""
        count, (low, high) = len(states) // 4, states.aminmax(dim=0)
        index = torch.arange(count, device=states.device, dtype=states.dtype)[:, None]
        even = (index * states.new_tensor(_IRRATIONALS[: len(low)])).frac()
        return torch.cat([states[count:], low + (high - low) * even])

    def predict(self, state: State, x: Tensor) -> Tensor:
        def network(x: Tensor) -> Tensor:
            return _features(state, (x - state["centre"]) / state["scale"]) @ state["head"]

        return continued_linearly(network, x, state["low"], state["high"])

    def fit(self, data: Data, previous: State | None) -> State:
        rows = _Weighted(data)
        if previous is None:
            state = rows.solve(self._trained(rows, self._initial(rows)))
            age, best, grown = 0, float("inf"), False
        else:
            state = rows.solve(previous)
            age, best = int(previous["age"]) + 1, float(previous["best"])
            grown = bool(state["residual"] > max(_GOAL, _GROWTH * best))
        # A function that began rough keeps changing: look again after 1, 2, 4, … dates.
        if grown or (age & (age - 1) == 0 and state["residual"] > _GOAL and not data.noisy):
            state, best = self._improved(rows, state, retrain=grown), float("inf")
        head = state["head"] * rows.y_scale
        head[0] += rows.y_centre
        best = min(best, float(state["residual"]))
        notes = {"age": head.new_tensor(age), "best": head.new_tensor(best)}
        return {**state, **rows.frame, **notes, "head": head}

    def _improved(self, rows: _Weighted, state: State, retrain: bool) -> State:
        if retrain and (rows.noisy or rows.u.shape[1] > 1):
            state = min(state, rows.solve(self._trained(rows, state)), key=_residual)
        for _ in range(0 if rows.noisy else _PLACINGS):
            before = _residual(state)
            if before > _GOAL:
                state = min(state, rows.solve(self._placed(rows, state)), key=_residual)
            if _residual(state) > _PLACING_GAIN * before:
                break
        return state

    def _initial(self, rows: _Weighted) -> State:
        stream, dim, width = rows.stream, rows.u.shape[1], self.width
        w1, b1 = _units_through(rows.u[stream.permutation(len(rows.u))[:width]], stream)
        steepness = 2.0 if dim == 1 else 1.0
        return {
            "w1": w1 * steepness, "b1": b1 * steepness,
            "w2": stream.normal(len(b1), width, std=width**-0.5),
            "b2": stream.normal(width, std=0.3),
            "placed_w": w1[:, :0], "placed_b": b1[:0],
        }  # fmt: skip

    def _trained(self, rows: _Weighted, layers: State) -> State:
        features = rows.weight * _features(layers, rows.u)
        start = {name: layers[name] for name in _HIDDEN}
        start["head"] = ridge_path(features, rows.y, [1e-3])[0]
        batches = rows.stream.permutation(len(rows.u)).split(_BUDGET.batch)

        def loss(weights: State, iteration: int) -> Tensor:
            batch = batches[iteration % len(batches)]
            fitted = _features({**layers, **weights}, rows.u[batch]) @ weights["head"]
            return (rows.weight[batch] * fitted - rows.y[batch]).square().mean()

        return {**layers, **minimise(loss, start, _BUDGET)}

    def _placed(self, rows: _Weighted, state: State) -> State:
        """Draw units of many widths where the residual is, and keep the most useful."""
        u, stream = rows.u, rows.stream
        features = rows.weight * _features(state, u)
        misses = (features @ state["head"] - rows.y)[:, 0].abs()
        count = 3 * self.width
        weights, biases = _units_through(
            u[stream.choice(misses + 0.1 * misses.mean(), count)], stream
        )
        steepness = rows.steepest ** stream.uniform(count)
        weights = torch.cat([state["placed_w"], weights * steepness], 1)
        biases = torch.cat([state["placed_b"], biases * steepness])
        units = rows.weight * torch.addmm(biases, u, weights).sigmoid()
        trained = features[:, : features.shape[1] - len(state["placed_b"])]
        kept = greedy_columns(trained, units, rows.y, 32 if u.shape[1] == 1 else self.width)
        return {**state, "placed_w": weights[:, kept], "placed_b": biases[kept]}


def _residual(state: State) -> float:
    return float(state["residual"])


def _units_through(points: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
    """Weights of length about 1, and the biases that centre each unit on a point."""
    weights = stream.normal(*points.shape)
    weights = weights * (0.5 + stream.uniform(len(points), 1)) / weights.norm(dim=1, keepdim=True)
    return weights.T.contiguous(), -(weights * points).sum(1)
