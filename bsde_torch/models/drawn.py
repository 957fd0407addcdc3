"""A family of smooth equations with a known u, in any dimension, that nobody has picked."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from bsde_torch.models.processes import correlation_root, parameter_stream
from bsde_torch.problem.manufactured import Manufactured

_WAVES = 3  # that cross all the coordinates


class Drawn(Manufactured):
    """A smooth equation whose every coefficient is drawn from `seed`, with no symmetry.

    X = sinh V in each coordinate, for a correlated Brownian motion V with a drift. In V, u is the
    sum of a smooth ramp, three plane waves, and a wave in each coordinate and a random partner, so
    it varies in all d directions. It is manufactured with a cos y + b ln(1 + |z|²) + (c·z) sin y.

    For example, `Drawn(dim=50, seed=3)`.
    """

    hypotheses = "lipschitz"
    mu: Tensor
    root: Tensor
    directions: Tensor
    loadings: Tensor
    heights: Tensor
    phases: Tensor
    speeds: Tensor
    pull: Tensor

    def __init__(self, dim: int = 10, seed: int = 0, horizon: float = 1.0) -> None:
        stream = parameter_stream("drawn", dim, seed)
        super().__init__(stream.uniform(dim) - 0.5, horizon)
        self.dim, self.seed = dim, seed
        self.register_buffer("mu", 0.4 * stream.uniform(dim) - 0.2)
        root = correlation_root(stream, dim) * (0.3 + 0.3 * stream.uniform(dim, 1))
        own = torch.eye(dim, dtype=root.dtype)
        pairs = own + own[stream.permutation(dim)] * (stream.uniform(dim) - 0.5)
        # The ramp comes first. Over a unit of time, each angle spreads by 0.7 to 1.4.
        directions = torch.cat([stream.normal(dim, 1 + _WAVES), pairs], 1)
        count = directions.shape[1]
        directions *= (0.7 + 0.7 * stream.uniform(count)) / (root.T @ directions).norm(dim=0)
        sizes = root.new_tensor([1.0] + [0.5] * _WAVES + [0.5 / math.sqrt(dim)] * dim)
        self.register_buffer("root", root)
        self.register_buffer("directions", directions)
        self.register_buffer("loadings", root.T @ directions)
        self.register_buffer("heights", sizes * (0.5 + stream.uniform(count)))
        self.register_buffer("phases", 2 * math.pi * stream.uniform(count) - math.pi)
        self.register_buffer("speeds", stream.normal(count))
        self.register_buffer("pull", 0.3 * stream.normal(dim) / math.sqrt(dim))
        self.a, self.b = (stream.uniform(2) - 0.5).tolist()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.mu * (1 + x * x).sqrt() + x * self.root.square().sum(1) / 2

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return (1 + x * x).sqrt()[:, :, None] * self.root

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        return (x.asinh() + h * self.mu + dw @ self.root.T).sinh()

    def _angles(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        angles = x.asinh() @ self.directions + t * self.speeds + self.phases
        return angles[:, :1], angles[:, 1:]

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        ramp, waves = self._angles(t, x)
        return 2 + torch.cat([softplus(ramp), waves.sin()], 1) @ self.heights

    def nonlinearity(self, y: Tensor, z: Tensor) -> Tensor:
        return self.a * y.cos() + self.b * z.square().sum(1).log1p() + z @ self.pull * y.sin()

    def source(self, t: Tensor, x: Tensor) -> Tensor:
        ramp, waves = self._angles(t, x)
        rise, sine = ramp.sigmoid(), waves.sin()
        u = 2 + torch.cat([softplus(ramp), sine], 1) @ self.heights
        slopes = torch.cat([rise, waves.cos()], 1) * self.heights
        bends = torch.cat([rise * (1 - rise), -sine], 1) * self.heights
        moves = slopes @ (self.speeds + self.mu @ self.directions)
        moves = moves + bends @ self.loadings.square().sum(0) / 2
        return -self.nonlinearity(u, slopes @ self.loadings.T) - moves
