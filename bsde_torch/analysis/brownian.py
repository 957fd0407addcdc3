"""A seeded Brownian path that every level shares."""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from bsde_torch.core.random import Stream


class BrownianPath:
    """Lévy's midpoint construction, walked from left to right in logarithmic memory.

    W at a dyadic fraction of the horizon depends on the keys alone, so levels share it without
    knowing of each other. Any other time is bridged between the nearest dyadic ones.
    """

    def __init__(self, like: Tensor, paths: int, dim: int, horizon: float, *keys: object) -> None:
        self.like, self.shape, self.horizon, self.keys = like, (paths, dim), horizon, keys

    def increments(self, fractions: Sequence[float], depth: int) -> Iterator[Tensor]:
        """The increments from 0 to each increasing fraction of the horizon, 2**depth leaves."""
        leaves, bridge = self._leaves(depth), Stream(self.like, *self.keys, "bridge", depth)
        now, leaf_end, rest = 0.0, 0.0, self.like.new_zeros(self.shape)
        for fraction in fractions:
            pieces = []
            while now < fraction:
                if now == leaf_end:
                    rest, leaf_end = next(leaves), leaf_end + 2.0**-depth
                if fraction >= leaf_end:
                    pieces.append(rest)
                    now = leaf_end
                    continue
                share = (fraction - now) / (leaf_end - now)
                spread = math.sqrt(share * (leaf_end - fraction) * self.horizon)
                pieces.append(share * rest + bridge.normal(*self.shape, std=spread))
                rest, now = rest - pieces[-1], fraction
            yield sum(pieces[1:], pieces[0])

    def _leaves(self, depth: int) -> Iterator[Tensor]:
        stream = Stream(self.like, *self.keys, depth)
        if depth == 0:
            yield stream.normal(*self.shape, std=math.sqrt(self.horizon))
            return
        spread = math.sqrt(self.horizon / 2 ** (depth + 1))
        for whole in self._leaves(depth - 1):
            left = stream.normal(*self.shape, std=spread).add_(whole, alpha=0.5)
            yield left
            yield whole - left


def depth_for(intervals: int) -> int:
    """The least depth whose leaves are no longer than 1/intervals of the horizon."""
    return (intervals - 1).bit_length()
