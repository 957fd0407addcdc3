"""Successors for a next Y with a kink or a jump, where Gauss's rule fails and one pair is noisy.

Each state gets its own randomly shifted lattice, in mirrored pairs, so that means are unbiased.
Along the direction in which Y changes most, the points are spread wider and weighed: the
integrand then vanishes at both ends, where an even rule is at its best.
"""

import math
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
def _lattice(pairs: int, axes: int) -> Tensor:
    """Points in [0, 2), in the order of a Sobol set, that are evenly spaced on every axis."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(min(axes, 1000), scramble=True, seed=0)
        ranks = engine.draw(pairs, dtype=torch.float64).argsort(0).argsort(0)
        return ranks[:, torch.arange(axes) % ranks.shape[1]].double() * 2 / pairs


def steepest(chain: Chain, place: Place, x: Tensor, following: Field) -> Tensor:
    """The direction of ΔW along which the next Y changes most, of shape (paths, q)."""
    equation, span = chain.equation, chain.span(*place)
    if equation.noise_dim == 1:
        return torch.ones_like(x[:, :1])
    gradient = following.value_and_gradient(x)[1] if equation.dim > 1 else torch.ones_like(x)
    gradient = gradient.where(gradient.any(1, keepdim=True), 1.0)
    usual = equation.z_from_gradient(span.clock, x, gradient)
    return equation.contract.sharpest(span, x, usual) if equation.contract else usual


def cloud(
    chain: Chain, direction: Tensor, pairs: int, stream: Stream, shared: bool = False
) -> Successors:
    """With `shared`, all states take one shift, so that a result is a function of the state."""
    width, rows = chain.noise_dim, len(direction)
    shifts = 2 * stream.uniform(1 if shared else rows, width + 1)
    points = (_lattice(pairs, width + 1).to(shifts)[:, None] + shifts).div_(2).frac_()
    points = points.mul_(2 * _EDGE).sub_(_EDGE).erfinv_().mul_(math.sqrt(2))
    wider = _WIDER_ALONE if chain.equation.dim == 1 else _WIDER
    along, across = points[..., 0], points[..., 1:]
    unit = finite(direction / direction.norm(dim=1, keepdim=True)).detach()
    unit = pad(unit, (0, width - unit.shape[1])) if width > 1 else torch.ones_like(unit)
    noise = torch.addcmul(across, (wider * along - dot(across, unit))[..., None], unit)
    weights = (wider / (2 * pairs) * ((1 - wider**2) / 2 * along**2).exp()).expand(-1, rows)
    # One more point takes up what the weights lack of 1: dividing by their sum would be biased.
    rest = 1 - 2 * weights.sum(0, keepdim=True)
    noise = torch.cat([noise, -noise, torch.zeros_like(noise[:1])])
    return Successors(noise, torch.cat([weights, weights, rest]), "cloud")
