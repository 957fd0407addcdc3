"""Multilevel Picard iteration (E, Hutzenthaler, Jentzen and Kruse 2019): Y_0 with no fit at all.

    u_n = E Φ(X_T) + Σ_{l<n} ∫ E[f(u_l, z_l) − f(u_{l−1}, z_{l−1})] ds

with width^(n−l) paths for term l, and Gauss–Legendre nodes in s. Z is the same sum with each
sample weighed by its noise.
"""

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import typical_states
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import Euler, Exact, ForwardStep, has_exact_paths


def _needs_z(equation: Equation) -> bool:
    x = typical_states(equation)
    y, z = equation.terminal(x), Stream(x, "picard").normal(len(x), equation.noise_dim)
    drivers = [equation.driver_at(share * equation.horizon, x) for share in (0.13, 0.5, 0.91)]
    return any(not torch.equal(f(y, size * z), f(y, 0 * z)) for f in drivers for size in (1, 1e3))


class Picard:
    def __init__(self, equation: Equation, depth: int, width: int, seed: int) -> None:
        self.equation, self.depth, self.width = equation, depth, width
        self.stream, self.with_z = Stream(equation.x0, "picard", seed, depth), _needs_z(equation)
        exact = has_exact_paths(equation)
        self.forward: ForwardStep = Exact() if exact else Euler()
        self.substeps = 1 if exact else depth

    def run(self) -> tuple[float, Tensor]:
        y, z = self._iterate(self.depth, 0.0, self.equation.starts(1), True)
        return float(y), z[0]

    def _iterate(self, depth: int, t: float, x: Tensor, with_z: bool) -> tuple[Tensor, Tensor]:
        y, z = x.new_zeros(len(x)), x.new_zeros(len(x), self.equation.noise_dim)
        most = max(1, 8 * self.equation.chunk // self.width**depth)
        if len(x) > most:
            parts = [self._iterate(depth, t, part, with_z) for part in x.split(most)]
            return torch.cat([y for y, _ in parts]), torch.cat([z for _, z in parts])
        for level in range(depth):
            samples = self.width ** (depth - level)
            starts = x.repeat_interleave(samples, 0)
            # The terms shrink with the level, so the later ones get fewer nodes.
            nodes = max(1, (depth - level + 1) // 2 + (level == 0 and depth > 1))
            for value, weight in self._terms(level, t, starts, nodes):
                value = value.view(len(x), samples)
                y = y + value.mean(1)
                if with_z:
                    centred = (value - value.mean(1, keepdim=True))[:, :, None]
                    z = z + (centred * weight.view(len(x), samples, -1)).sum(1) / (samples - 1)
        return y, z

    def _terms(self, level: int, t: float, x: Tensor, count: int) -> list[tuple[Tensor, Tensor]]:
        """One level's samples at each node, and at level 0 of Φ, with their weights for Z."""
        equation, left = self.equation, self.equation.horizon - t
        nodes, shares = np.polynomial.legendre.leggauss(count)
        dates = [t, *(t + left * (nodes + 1) / 2).tolist(), *[equation.horizon] * (level == 0)]
        chain = Chain(equation, self.forward, TimeGrid.through(dates).refined(self.substeps))
        terms, total = [], x.new_zeros(())
        for leg in chain.legs(x, lambda k: chain.noise(k, self.stream, len(x))):
            now, (node, inside) = chain.grid.dates[leg.k + 1], divmod(leg.k + 1, self.substeps)
            # Only with constant coefficients does later noise move X as the first does.
            if leg.k == 0 or equation.traits.constant:
                total = total + leg.noise[:, : equation.noise_dim]
                weight = total / (now - t)
            if inside:
                continue
            if node > count:
                terms.append((equation.terminal(leg.x_next), weight))
                continue
            driver = equation.driver_at(now, leg.x_next)
            value = driver(*self._iterate(level, now, leg.x_next, self.with_z))
            if level:
                value = value - driver(*self._iterate(level - 1, now, leg.x_next, self.with_z))
            terms.append((left / 2 * float(shares[node - 1]) * value, weight))
        return terms
