"""The default network of a `PathScheme`: one standardised u(t, x)."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from bsde_torch.core.calculus import dot, grad_of_sum, leaf
from bsde_torch.core.errors import InputError
from bsde_torch.regressors.base import spread
from bsde_torch.regressors.dense import Layers
from bsde_torch.regressors.modules import keep_rows_apart, settle
from bsde_torch.training.paths import PathBatch

# Over this share of the distance between two states, a smooth Φ is quadratic to well within
# `_MISSED`, and a state or two in a hundred reach across a kink.
_REACH, _MISSED = 0.02, 0.02


class Value(nn.Module):
    """Φ(x) + (1 − t/T) × a body if `exact_terminal`, and otherwise the body alone.

    The body sees t and x standardised, and its output is scaled to the spread of Y.
    """

    centre: Tensor
    scale: Tensor
    y_centre: Tensor
    y_scale: Tensor

    def __init__(self, layers: Layers, paths: PathBatch, exact_terminal: bool) -> None:
        super().__init__()
        self.equation, self.exact_terminal = paths.source.equation, exact_terminal
        self.body = layers.module(self.equation.dim + 1, 1, paths.x)
        self.register_buffer("centre", paths.x[-1].mean(0))
        self.register_buffer("scale", spread(paths.x[-1]))
        self.register_buffer("y_centre", paths.terminal.mean())
        self.register_buffer("y_scale", _spread_of_y(paths))
        settle(self.body, self._inputs(paths.t[:, None].expand(paths.x.shape[:2]), paths.x))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy shares the equation."""
        twin = memo[id(self)] = object.__new__(type(self))
        memo[id(self.equation)] = self.equation
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        keep_rows_apart(self)  # the statistics of a batch would spoil ∇u
        return self

    def _inputs(self, t: Tensor, x: Tensor) -> Tensor:
        time = t * (2 / self.equation.horizon) - 1
        inputs = torch.cat([time[..., None], (x - self.centre) / self.scale], -1)
        return inputs.reshape(-1, inputs.shape[-1])

    def forward(self, t: Tensor | float, x: Tensor) -> Tensor:
        t = self._times(t, x)
        output = self.y_scale * self.body(self._inputs(t, x)).reshape(t.shape)
        if not self.exact_terminal:
            return self.y_centre + output
        rows = x.reshape(-1, x.shape[-1])
        if rows.requires_grad:  # Φ may have no slope at a point, as |x| has none at 0
            rows.register_hook(lambda slope: slope.nan_to_num(0.0, 0.0, 0.0))
        terminal = self.equation.terminal(rows).reshape(t.shape)
        return terminal + (1 - t / self.equation.horizon) * output

    def _times(self, t: Tensor | float, x: Tensor) -> Tensor:
        t = torch.as_tensor(t, dtype=x.dtype, device=x.device)
        pairs = zip(reversed(t.shape), reversed(x.shape[:-1]), strict=False)
        fits = t.ndim < x.ndim and all(own in (1, wanted) for own, wanted in pairs)
        if not fits or x.shape[-1] != self.equation.dim:
            raise InputError(
                f"network(t, x) needs x of shape (..., {self.equation.dim}) and a t that "
                f"broadcasts to x.shape[:-1], got {tuple(t.shape)} and {tuple(x.shape)}; for "
                "paths.x, pass paths.t[:, None]."
            )
        return t.expand(x.shape[:-1])


def terminal_is_a_fair_start(paths: PathBatch) -> bool:
    """Not if X drifts across Φ much further than it spreads, as |X|² does in high dimension.

    The body would then have to cancel a change of Φ(X_t) that is far larger than that of u.
    """
    x = paths.x[: -1 : 1 + len(paths.h) // 8]
    along = paths.source.equation.terminal(x.flatten(0, 1)).view(x.shape[:2])
    return not (along.mean(1) - paths.terminal.mean()).square().mean() > 10 * paths.terminal.var()


def terminal_has_kinks(paths: PathBatch) -> bool:
    """Whether autograd misses some of the curvature of Φ."""
    equation, x = paths.source.equation, leaf(paths.x[1:].flatten(0, 1))
    step = _REACH * (x.roll(1, 0) - x.roll(2, 0)).detach()
    ahead, behind = (equation.terminal_guess(x.detach() + s * step)[1] for s in (1, -1))
    curvature = dot(ahead - behind, step) / 2
    slope = dot(grad_of_sum(equation.terminal(x), x, keep_graph=True), step)
    missed = curvature - dot(grad_of_sum(slope, x), step)
    return not missed.abs().mean() <= _MISSED * curvature.abs().mean()


def _spread_of_y(paths: PathBatch) -> Tensor:
    """That of Φ, or what the driver adds to Φ if that is more."""
    y = paths.terminal.expand(len(paths.h), -1)
    added = paths.increments(y, torch.zeros_like(paths.dw)).sum(0).abs().median()
    return spread(paths.terminal).fmax(added)
