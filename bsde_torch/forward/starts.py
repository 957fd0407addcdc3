"""Laws of starting points, for when u is wanted away from x0."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bsde_torch.core.devices import moved_like
from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import InputError
from bsde_torch.core.random import Stream
from bsde_torch.problem.base import as_point


class Box:
    """Starting points that are uniform between two corners.

    Args:
        low: d numbers, or one for every coordinate.
        high: Likewise.

    Raises:
        InputError: If low exceeds high in some coordinate.
    """

    def __init__(self, low: Any, high: Any) -> None:
        self.low = as_point("start.low", low).detach()
        self.high = as_point("start.high", high).detach()
        sizes = {len(self.low), len(self.high)} - {1}
        if len(sizes) > 1 or (self.low > self.high).any():
            raise InputError(f"start needs low <= high in each coordinate, got {low} and {high}.")


class Gaussian:
    """Starting points with independent normal coordinates.

    Args:
        mean: d numbers, or one for every coordinate.
        std: The standard deviations, likewise.

    Raises:
        InputError: If a standard deviation is negative.
    """

    def __init__(self, mean: Any, std: Any) -> None:
        self.mean = as_point("start.mean", mean).detach()
        self.std = as_point("start.std", std).detach()
        if (self.std < 0).any():
            raise InputError(f"start.std must not be negative, got {std}.")


Start = Box | Gaussian | Distribution


def draw_starts(start: Start, x0: Tensor, paths: int, *keys: object) -> Tensor:
    """Seeded starting points, of shape (paths, d)."""

    def matched(value: Tensor) -> Tensor:
        if value.shape[-1] not in (1, len(x0)):
            raise InputError(f"start has {value.shape[-1]} coordinates; the model has {len(x0)}.")
        return moved_like(value, x0)

    stream = Stream(x0, *keys)
    if isinstance(start, Box):
        low, high = matched(start.low), matched(start.high)
        return low + (high - low) * stream.uniform(paths, len(x0))
    if isinstance(start, Gaussian):
        return matched(start.mean) + matched(start.std) * stream.normal(paths, len(x0))
    if not isinstance(start, Distribution):
        raise InputError(f"start must be a Box, a Gaussian or a torch distribution, got {start!r}.")
    one_number = (start.batch_shape + start.event_shape).numel() == 1
    with OwnDraws(*keys):  # distributions take no generator
        points = start.sample(torch.Size([paths * (len(x0) if one_number else 1)]))
    return matched(points.reshape(paths, -1))
