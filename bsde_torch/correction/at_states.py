"""Samples of Y^N_k and Z^N_k, with exact conditional expectations, at any states and date.

A sample takes the scheme's own step to two mirrored pairs of successors. At each of them, a walk to
the horizon corrects the value and the gradient of Y_{k+1} to first order. The remainder is the sum
over the later dates of Γ_j times what the linearised rule misses of the true one. It is measured at
one random date j, by the same step with corrected successors.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.backward.base import Scheme
from bsde_torch.core.calculus import dot, finite, grad_of_sum, leaf
from bsde_torch.core.random import Stream
from bsde_torch.correction.pathwise import Pathwise, seldom_lost, shifted
from bsde_torch.correction.walk import Walker, Walks, totals_with_gradients

#: Paths that one sample walks.
WALKS = 4
_THINNING = 4  # one sample in so many measures the remainder, which is small and costs as much


class Sample(NamedTuple):
    """Each has a column for Y and q columns for Z."""

    value: Tensor
    #: Its terms of first and of second order in the correction.
    first: Tensor
    second: Tensor


@dataclass(frozen=True)
class _Draws:
    """Noise by key and date. With `twins`, the second half of the states repeats the first's."""

    level: Pathwise
    keys: tuple[object, ...]
    twins: bool = False

    def named(self, *keys: object) -> "_Draws":
        return replace(self, keys=(*self.keys, *keys))

    def __call__(self, count: int, states: int, k: int) -> Tensor:
        """Of shape (count × states, noise_dim)."""
        stream, own = Stream(self.level.equation.x0, *self.keys, k), states // (1 + self.twins)
        noise = self.level.chain.noise(k, stream, count * own)
        return noise.view(count, own, -1).repeat(1, 2, 1).flatten(0, 1) if self.twins else noise


class _CorrectedStep:
    """The scheme's step from x. Walk its `walks`, and give their result to `correct`."""

    def __init__(self, level: Pathwise, k: int, x: Tensor, draws: _Draws) -> None:
        self.level, self.k, self.noise = level, k, draws(2, len(x), k).view(2, len(x), -1)
        self.plain = level.successors(k, x, self.noise)
        ends = self.plain.x_next.detach().flatten(0, 1)
        self.walks = Walks(k + 1, ends, partial(draws.named("walks"), WALKS, len(x)))

    def correct(self, change: Tensor, gradient: Tensor) -> None:
        level, target = self.level, self.level.method.scheme.target
        change, gradient = change.view(WALKS, -1), gradient.view(self.plain.x_next.shape)
        self.exact, alone, linear, plain = shifted(self.plain, change, gradient), [], [], []
        for pair in range(2):
            step = level.successors(self.k, self.plain.x, self.noise[pair : pair + 1])
            own, (f_y, f_z) = shifted(step, change[pair::2], gradient[pair::2]), level.slopes(step)
            tangent = (1 + own.h * f_y) * (own.y_mean - step.y_mean)
            plain.append(target(step))
            linear.append(plain[-1] + tangent + own.h * dot(f_z, own.z - step.z))
            alone.append(target(own))
        # The noise of a mean biases a driver that bends, and by twice as much with half the pairs.
        y, self.plain_y = 2 * target(self.exact) - (alone[0] + alone[1]) / 2, target(self.plain)
        self.y, missed = seldom_lost(y, self.exact.y_mean), y - (linear[0] + linear[1]) / 2
        of_noise = 2 * self.plain_y - plain[0] - plain[1]
        #: What the linearised rule misses of that: in all, and through the correction alone.
        self.missed = finite(torch.stack([missed, missed - of_noise]).detach())


def sample_at(level: Pathwise, k: int, x: Tensor, *keys: object) -> Sample:
    """Independent samples for states of shape (rounds, n, d). The same keys give the same noise."""
    draws, scheme, (rounds, count) = _Draws(level, keys), level.method.scheme, x.shape[:2]
    # A scheme's own `hedge` stands in for the gradient at date 0, where there is no fit.
    by_gradient = scheme.z_is_gradient and (k > 0 or type(scheme).hedge is not Scheme.hedge)
    additive = level.equation.traits.additive
    x = leaf(x.flatten(0, 1)) if by_gradient or additive else x.flatten(0, 1)
    step, later_steps = _CorrectedStep(level, k, x, draws), level.steps - k - 1

    # The trunks start from mirrored successors on the same noise, so their difference gives Z's
    # remainder. Each round forks at a date of its own.
    stream, forks, weights = Stream(x, *keys, "remainder"), [], []
    if later_steps:
        few = -(-count // _THINNING)
        rows = torch.cat([turn * count + stream.permutation(count)[:few] for turn in range(rounds)])
        noise = draws.named("twins")(1, len(rows), k)
        twins = level.chain.move(k, x[rows].detach())(torch.stack([noise, -noise])).flatten(0, 1)
        trunk, later = Walker(level, level.position(twins), k + 1), _Draws(level, keys, twins=True)
        dates = (k + 1 + later_steps * stream.uniform(rounds)).long().clamp(max=level.steps - 1)
        turns = dates.argsort().tolist()
        for turn, date in zip(turns, dates[turns].tolist(), strict=True):
            trunk.until(date, partial(later.named("trunk"), 1, len(twins)))
            states = trunk.position.x.unflatten(0, (2, rounds, few))[:, turn].flatten(0, 1)
            forks.append(_CorrectedStep(level, date, states, later.named("fork", turn)))
            weights.append(trunk.total_weight().view(2, rounds, few)[:, turn])

    steps = [step, *forks]
    for one, found in zip(
        steps, totals_with_gradients(level, [s.walks for s in steps]), strict=True
    ):
        one.correct(*found)

    control = level.control(k, step.plain)
    y, plain_y = step.y - control, step.plain_y - control
    if by_gradient:
        slopes = (finite(grad_of_sum(value, x, keep_graph=True)) for value in (y, plain_y))
        z, plain_z = (level.equation.z_from_gradient(step.plain.t, x, slope) for slope in slopes)
    else:
        z, plain_z = scheme.hedge(step.exact), scheme.hedge(step.plain)
        if additive and isinstance(control, Tensor):  # its gradient is then the noise of that Z
            noisy = level.equation.z_from_gradient(step.plain.t, x, finite(grad_of_sum(control, x)))
            z, plain_z = z - noisy, plain_z - noisy
    value, plain = torch.column_stack([y, z]).detach(), torch.column_stack([plain_y, plain_z])
    remainder = value.new_zeros(2, *value.shape)
    if forks:
        missed = [w * fork.missed.view(2, 2, few) for w, fork in zip(weights, forks, strict=True)]
        by_round = torch.cat([missed[turns.index(turn)] for turn in range(rounds)], 2).detach()
        ahead, behind = (by_round[..., None] * (later_steps * count / few / 2)).unbind(1)
        dw = noise[:, : z.shape[1]] / level.grid.widths[k]
        remainder[:, rows] = torch.cat([ahead + behind, (ahead - behind) * dw], 2)
    parts = value + remainder[0], finite(value - plain.detach()), remainder[1]
    return Sample(*(part.unflatten(0, (rounds, count)) for part in parts))
