"""Samples of Y^N_k and Z^N_k, with exact conditional expectations, at any states and date.

A sample takes the scheme's own step to two mirrored pairs of successors. At each of them, a walk to
the horizon corrects the value and the gradient of Y_{k+1} to first order. The remainder is the sum
over the later dates of Γ_j times what the linearised rule misses of the true one. It is measured at
one random date j, by the same step with corrected successors.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, finite, grad_of_sum, leaf
from bsde_torch.core.random import Stream
from bsde_torch.correction.pathwise import Pathwise, shifted
from bsde_torch.correction.walk import Walker
from bsde_torch.schemes.base import Scheme

#: Paths that one sample walks at the same time.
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

    def __call__(self, k: int, count: int, states: int) -> Tensor:
        """Of shape (count, states, noise_dim)."""
        stream, own = Stream(self.level.equation.x0, *self.keys, k), states // (1 + self.twins)
        noise = self.level.chain.noise(k, stream, count * own).view(count, own, -1)
        return noise.repeat(1, 2, 1) if self.twins else noise


class _Corrected(NamedTuple):
    y: Tensor
    z: Tensor
    #: Both without any correction, and what the linearised rule misses of Y.
    plain_y: Tensor
    plain_z: Tensor
    missed: Tensor


def sample_at(level: Pathwise, k: int, x: Tensor, *keys: object) -> Sample:
    """One independent sample for each state. The same keys give other states the same noise."""
    draws, scheme = _Draws(level, keys), level.method.scheme
    # A scheme's own `hedge` stands in for the gradient at date 0, where there is no fit.
    by_gradient = scheme.z_is_gradient and (k > 0 or type(scheme).hedge is not Scheme.hedge)
    y, z, plain_y, plain_z, _ = _corrected_step(level, k, x, draws, by_gradient)
    first = torch.column_stack([y - plain_y, z - plain_z])
    second, stream = torch.zeros_like(first), Stream(x, *keys, "remainder")
    if k + 1 < level.steps:
        rows = stream.permutation(len(x))[: -(-len(x) // _THINNING)]
        fork = k + 1 + int(float(stream.uniform(1)) * (level.steps - k - 1))
        # From mirrored successors on the same noise, so that their difference gives Z's part.
        noise = draws.named("twins")(k, 1, len(rows))[0]
        twins = level.chain.move(k, x[rows])(torch.stack([noise, -noise])).flatten(0, 1)
        later = replace(draws.named("trunk"), twins=True)
        trunk = Walker(level, level.position(twins), k + 1)
        trunk.until(fork, lambda j: later(j, 1, len(twins))[0])
        missed = _corrected_step(level, fork, trunk.position.x, later.named("fork"), False).missed
        ahead, behind = ((level.steps - k - 1) * trunk.total_weight() * missed).chunk(2)
        dw = noise[:, : z.shape[1]] / level.grid.widths[k]
        both = torch.column_stack([ahead + behind, (ahead - behind)[:, None] * dw]) / 2
        second[rows] = both.detach() * len(x) / len(rows)
    return Sample(torch.column_stack([y, z]) + second, first, second)


def _corrected_step(
    level: Pathwise, k: int, x: Tensor, draws: _Draws, by_gradient: bool
) -> _Corrected:
    scheme, noise = level.method.scheme, draws(k, 2, len(x))
    x = leaf(x) if by_gradient else x.detach()
    both = level.successors(k, x, noise)

    ends, walks = leaf(both.x_next.flatten(0, 1)), draws.named("walks")
    walker = Walker(level, level.position(ends), k + 1)
    total = walker.until(level.steps, lambda j: walks(j, WALKS, len(x)).flatten(0, 1)).total()
    change = total.detach().view(WALKS, -1)
    gradient = finite(grad_of_sum(total, ends)).view(both.x_next.shape)

    exact, alone, linear = shifted(both, change, gradient), [], []
    for pair in range(2):
        plain = level.successors(k, x, noise[pair : pair + 1])
        own, (f_y, f_z) = shifted(plain, change[pair::2], gradient[pair::2]), level.slopes(plain)
        alone.append(scheme.target(own))
        tangent = (1 + own.h * f_y) * (own.y_mean - plain.y_mean)
        linear.append(scheme.target(plain) + tangent + own.h * dot(f_z, own.z - plain.z))
    # The noise of a mean biases a driver that bends, and by twice as much with half the pairs.
    y = 2 * scheme.target(exact) - (alone[0] + alone[1]) / 2
    missed, control = y - (linear[0] + linear[1]) / 2, level.control(k, both)
    y, plain_y = y - control, scheme.target(both) - control
    if by_gradient:
        slopes = (grad_of_sum(v, x, keep_graph=True) for v in (y, plain_y))
        z, plain_z = (level.equation.z_from_gradient(both.t, x, finite(s)) for s in slopes)
    else:
        z, plain_z = scheme.hedge(exact), scheme.hedge(both)
    return _Corrected(*(value.detach() for value in (y, z, plain_y, plain_z, missed)))
