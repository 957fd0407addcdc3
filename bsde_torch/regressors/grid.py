"""Interpolation on a grid: no training, and so the scheme's own u^N."""

from functools import lru_cache

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction
from bsde_torch.core.errors import Mismatch, whole_number
from bsde_torch.core.limits import require_memory
from bsde_torch.regressors.base import Data, Regressor, State, continued_linearly, spread

_STENCIL = 8  # nodes, for polynomials of degree 7
_KEPT_FITS = 4  # a step reads its next fit several times in a row


def _first_of_stencil(nodes: Tensor, x: Tensor) -> Tensor:
    first = torch.searchsorted(nodes, x.detach().contiguous(), out_int32=True) - _STENCIL // 2
    return first.clamp_(0, len(nodes) - _STENCIL)


def _polynomials(nodes: Tensor, values: Tensor) -> Tensor:
    """Of values (..., nodes), the coefficients (powers, ..., stencils) around each middle node."""
    count, differences = len(nodes) - _STENCIL + 1, [values]
    for order in range(1, _STENCIL):
        differences.append(differences[-1].diff() / (nodes[order:] - nodes[:-order]))
    windows = nodes.unfold(0, count, 1)
    offsets, zero = windows - windows[_STENCIL // 2], torch.zeros_like(values[None, ..., :count])
    # Newton's form, multiplied out.
    powers = differences[-1][None]
    for order in reversed(range(_STENCIL - 1)):
        raised = torch.cat([differences[order][None, ..., :count], powers])
        powers = raised - offsets[order] * torch.cat([powers, zero])
    return powers


@lru_cache(_KEPT_FITS)
def _pieces(axes: Tensor, values: Tensor, outputs: int) -> tuple[Tensor, Tensor, Tensor]:
    """The lengths of the axes, the nodes in those units, and the first outputs' polynomials."""
    along = axes / (unit := axes[:, -1:] - axes[:, :1])
    powers = _polynomials(along[-1], values[:outputs].view(outputs, *[axes.shape[1]] * len(axes)))
    if len(axes) == 2:
        powers = _polynomials(along[0], powers.mT)  # of the first axis, and then of the last
    return unit, along, powers


def _horner(powers: Tensor, stencils: Tensor, offsets: Tensor) -> Tensor:
    total = powers[-1].index_select(0, stencils)
    for coefficients in powers.unbind()[-2::-1]:
        total = torch.addcmul(coefficients.index_select(0, stencils), total, offsets)
    return total


class Grid(Regressor):
    """Interpolation by local polynomials of degree 7. A model with d > 2 is refused.

    Args:
        nodes: Points on each axis; by default 600 for d = 1 and 64 for d = 2.
    """

    interpolates = True
    #: Whether to space the nodes by the logarithm of states that are all positive.
    _geometric = False
    #: Whether a fit stays level beyond its nodes. A slope there feeds on itself where a drift that
    #: follows the fit leads out of them.
    _level = False

    def __init__(self, nodes: int | None = None) -> None:
        super().__init__()
        self.nodes = nodes
        if nodes is not None:
            whole_number("regressor.nodes", nodes, 2 * _STENCIL, 100_000)

    @classmethod
    def _shaped(cls, nodes: int, *, geometric: bool, level: bool) -> "Grid":
        grid = cls(nodes)
        grid._geometric, grid._level = geometric, level
        return grid

    def nodes_in(self, dim: int) -> int:
        return self.nodes or (600 if dim == 1 else 64)

    def for_problem(self, dim: int, guide: RowFunction | None) -> Regressor:
        if dim > 2:
            raise Mismatch(f"regressor=grid needs d <= 2, and d is {dim}; use regressor=mlp.")
        require_memory(1000.0 * self.nodes_in(dim) ** dim, "The grid", "regressor.nodes")
        return self

    def design(self, states: Tensor) -> Tensor:
        """Nodes over the range of the states, closer together where the states are dense."""
        if self._geometric and (states > 0).all():
            return Grid(self.nodes).design(states.log()).exp()
        count, axes = self.nodes_in(states.shape[1]), []
        for column, scale in zip(states.T, spread(states), strict=True):
            low, quarter, centre, three_quarters, high = (
                column.sort().values[[(len(column) - 1) * k // 4 for k in range(5)]].tolist()
            )
            width = max(three_quarters - quarter, 0.05 * float(scale))
            room = 0.15 * max(high - low, width)
            # A margin beyond the states, which stops short of zero: the domain may end there.
            low = max(low - room, low / 2) if low > 0 else low - room
            high = min(high + room, high / 2) if high < 0 else high + room
            ends = column.new_tensor([low, high])
            first, last = torch.asinh((ends - centre) / (3 * width)).tolist()
            even = torch.linspace(first, last, count, dtype=states.dtype, device=states.device)
            axes.append(centre + 3 * width * even.sinh())
        return torch.cartesian_prod(*axes).reshape(-1, len(axes))

    def refined_design(self, points: Tensor, crowded: Tensor) -> Tensor:
        """A quarter more nodes, spaced like a sinh around the crowd, so that gaps change slowly."""
        nodes, centre = points[:, 0], crowded.median()
        width = (crowded - centre).abs().median() / 2
        if not width > 0:
            return points
        pull = torch.asinh((nodes - centre) / width)
        fine = (
            centre
            + width
            * torch.linspace(pull[0], pull[-1], 64 * len(nodes), device=nodes.device)
            .to(nodes)
            .sinh()
        )
        # A node's rank is the sum of its ranks under the two spacings.
        cell = torch.searchsorted(nodes, fine).clamp(1, len(nodes) - 1)
        ranks = cell + (fine - nodes[cell]) / (nodes[cell] - nodes[cell - 1])
        ranks = ranks + torch.arange(len(fine), device=nodes.device) / 256
        wanted = torch.arange(int(ranks[-1]), device=nodes.device) + 0.5
        return fine[torch.searchsorted(ranks, wanted.to(ranks))].unique()[:, None]

    def fit(self, data: Data, previous: State | None) -> State:
        axes = torch.stack([column.unique() for column in data.x.T])
        # In the state, so that a solution that is loaded does the same.
        level = {"level": axes.new_ones(())} if self._level else {}
        return {"axes": axes, "values": data.y.T.contiguous()} | level

    def predict(self, state: State, x: Tensor) -> Tensor:
        return self._evaluate(state, x, len(state["values"]))

    def predict_first(self, state: State, x: Tensor) -> Tensor:
        return self._evaluate(state, x, 1)[:, 0]

    def _evaluate(self, state: State, x: Tensor, outputs: int) -> Tensor:
        axes, values = state["axes"], state["values"]
        keeps_graph = axes.requires_grad or values.requires_grad
        pieces = _pieces.__wrapped__ if keeps_graph else _pieces
        unit, along, powers = pieces(axes, values, outputs)
        stencils = axes.shape[1] - _STENCIL + 1

        def interpolate(x: Tensor) -> Tensor:
            places = x.T / unit
            firsts = list(map(_first_of_stencil, along, places))
            middles = (
                nodes[_STENCIL // 2 :].index_select(0, i)
                for nodes, i in zip(along, firsts, strict=True)
            )
            offsets = list(map(torch.sub, places, middles))
            if len(axes) == 1:
                return torch.stack(
                    [_horner(one, firsts[0], offsets[0]) for one in powers.unbind(1)], 1
                )
            cell, total = firsts[1] * stencils + firsts[0], x.new_zeros(len(x), 1)
            for row in powers.flatten(-2).unbind()[::-1]:
                inner = torch.stack([_horner(one, cell, offsets[1]) for one in row.unbind(1)], 1)
                total = torch.addcmul(inner, total, offsets[0][:, None])
            return total

        # Stencils at the very edge are one-sided and would amplify errors from date to date.
        margin = _STENCIL // 2 - 1
        low, high = axes[:, margin], axes[:, -1 - margin]
        if self._level or "level" in state:
            return interpolate(x.clamp(low, high))
        return continued_linearly(interpolate, x, low, high)
