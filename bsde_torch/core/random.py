"""Named random streams, so that no result depends on global state or on what ran before."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

from bsde_torch.core.deadline import check_time


def derive_seed(*keys: object) -> int:
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


class Stream:
    """A generator seeded by keys, which draws on the device and in the dtype of `like`."""

    def __init__(self, like: Tensor, *keys: object) -> None:
        self.device, self.dtype = like.device, like.dtype
        self.generator = torch.Generator(self.device).manual_seed(derive_seed(*keys))

    def normal(self, *shape: int, std: float = 1.0) -> Tensor:
        check_time()
        # float32 draws are several times faster, and both precisions then see the same paths.
        draws = torch.empty(shape, device=self.device, dtype=torch.float32)
        return draws.normal_(0.0, std, generator=self.generator).to(self.dtype)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    def permutation(self, size: int) -> Tensor:
        return torch.randperm(size, generator=self.generator, device=self.device)

    def choice(self, weights: Tensor, size: int) -> Tensor:
        return torch.multinomial(weights, size, replacement=True, generator=self.generator)


def chunk_sizes(total: int, most: int) -> Sequence[int]:
    """`total` cut into pieces of at most `most`."""
    return [most] * (total // most) + ([total % most] if total % most else [])
