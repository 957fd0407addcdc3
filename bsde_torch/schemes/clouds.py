"""Successors for a next Y with a kink or a jump, where Gauss's rule fails and one pair is noisy.

Each state gets its own randomly shifted lattice, so that means are unbiased.
Along the direction in which Y changes most, the points are spread wider and weighed: the
integrand then vanishes at both ends, where an even rule is at its best.
"""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.core.calculus import dot, finite
from bsde_torch.core.random import Stream
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.schemes.functions import Field
from bsde_torch.schemes.targets import Successors

# With other directions to average too, wide weights would waste their points.
_WIDER_ALONE, _WIDER = 2.2, 1.5
_EDGE = 1 - 2e-7  # keeps the inverse of erf finite in float32


@cache
def _lattice(points: int, axes: int) -> Tensor:
    """Points in [0, 1), in the order of a Sobol set, that are evenly spaced on every axis."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(min(axes, 1000), scramble=True, seed=0)
        ranks = engine.draw(points, dtype=torch.float64).argsort(0).argsort(0)
        return ranks[:, torch.arange(axes) % ranks.shape[1]].double() / points


def cloud_towards(
    following: Field,
    chain: Chain,
    place: Place,
    x: Tensor,
    points: int,
    stream: Stream,
    shared: bool = False,
) -> Successors:
    """A cloud for states that have no fit yet, with the next date's slope for their Z."""
    equation, span = chain.equation.under(following.guess), chain.span(*place)
    if equation.noise_dim == 1:
        return cloud(chain, torch.zeros_like(x[:, :1]), points, stream, shared)
    z = equation.z_from_gradient(span.clock, x, following.value_and_gradient(x)[1]).detach()
    # Where Φ is flat, its kink is most likely across the diagonal.
    direction = z.where(
        z.any(1, keepdim=True), equation.z_from_gradient(span.clock, x, torch.ones_like(x))
    )
    direction = equation.contract.sharpest(span, x, direction) if equation.contract else direction
    return replace(cloud(chain, direction, points, stream, shared), hedge=z)


def cloud(
    chain: Chain, direction: Tensor, points: int, stream: Stream, shared: bool = False
) -> Successors:
    """With `shared`, all states take one shift, so that a result is a function of the state."""
    width, rows = chain.noise_dim, len(direction)
    wider = _WIDER_ALONE if chain.equation.dim == 1 else _WIDER
    shifts = stream.uniform(1 if shared else rows, width)
    uniform = (_lattice(points, width).to(shifts)[:, None] + shifts).frac_().mul_(2).sub_(1)
    # Folded, which makes the integrand periodic along the axes that have no weights.
    uniform[..., 1:].abs_().mul_(2).sub_(1)
    noise = uniform.mul_(_EDGE).erfinv_().mul_(math.sqrt(2))
    weights = (wider / points * ((1 - wider**2) / 2 * noise[..., 0] ** 2).exp()).expand(-1, rows)
    noise[..., 0] *= wider
    if width > 1:
        noise = _turned(
            noise.expand(-1, rows, -1), pad(direction.detach(), (0, width - direction.shape[1]))
        )
    # One more point takes up what the weights lack of 1: dividing by their sum would be biased.
    rest = 1 - weights.sum(0, keepdim=True)
    return Successors(pad(noise, (0, 0, 0, 0, 0, 1)), torch.cat([weights, rest]), "cloud")


def _turned(noise: Tensor, direction: Tensor) -> Tensor:
    """The first axis onto the direction, and the next near the coordinates that matter most."""
    order = direction.abs().argsort(1, descending=True)
    noise, first = noise.gather(2, order.argsort(1).expand_as(noise)), order[:, :1]
    unit = finite(direction / direction.norm(dim=1, keepdim=True))
    mirror = unit.scatter_add(1, first, unit.gather(1, first).sign())
    mirror = finite(mirror / mirror.norm(dim=1, keepdim=True))
    return noise.addcmul_(dot(noise, mirror)[..., None], mirror, value=-2)
