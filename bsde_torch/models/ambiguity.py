"""A call under an uncertain drift: a kink, a non-linear driver and no symmetry, in closed form."""

import math

import torch
from torch import Tensor

from bsde_torch.core.errors import real_number
from bsde_torch.models.formulas import black_scholes_call, time_left
from bsde_torch.models.processes import CorrelatedGeometric, correlation_root, parameter_stream


class AmbiguousCall(CorrelatedGeometric):
    """A call on the weighted geometric mean G of correlated assets, priced under the worst drift.

    f = −ry + κ|z|, with κ = `ambiguity`, allows any change of W's drift of length κ or less (Chen
    and Epstein 2002). G is lognormal and u rises with it, so the worst change is constant, and u is
    a Black–Scholes price. The volatilities, correlations and weights are drawn from `seed`.

    For example, `AmbiguousCall(dim=5, ambiguity=0.1)`.
    """

    weights: Tensor

    def __init__(
        self,
        dim: int = 20,
        ambiguity: float = 0.3,
        strike: float = 100.0,
        rate: float = 0.03,
        horizon: float = 1.0,
        seed: int = 0,
    ) -> None:
        stream = parameter_stream("ambiguous call", dim, seed)
        super().__init__([100.0] * dim, horizon)
        self.ambiguity = real_number("ambiguity", ambiguity, at_least=0)
        self.strike, self.rate = real_number("strike", strike, above=0), real_number("rate", rate)
        root = correlation_root(stream, dim) * (0.15 + 0.25 * stream.uniform(dim, 1))
        shares = 0.2 + stream.uniform(dim)
        self.register_buffer("root", root)
        self.register_buffer("weights", shares / shares.sum())

    def exact_step(self, t: Tensor, x: Tensor, h: float, dw: Tensor) -> Tensor:
        return x * torch.exp((self.rate - self.root.square().sum(1) / 2) * h + dw @ self.root.T)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.ambiguity * z.norm(dim=1) - self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return (self._mean(x) - self.strike).relu()

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        left = time_left(self, t, x)
        variance = float((self.weights @ self.root).square().sum())
        drag = (float(self.weights @ self.root.square().sum(1)) - variance) / 2
        growth = self.ambiguity * math.sqrt(variance) - drag  # of G, beyond the rate
        spot = self._mean(x) * torch.exp(growth * left)
        return black_scholes_call(spot, self.strike, self.rate, math.sqrt(variance), left)

    def _mean(self, x: Tensor) -> Tensor:
        return (x.clamp(min=1e-12).log() @ self.weights).exp()  # an Euler path can cross zero
