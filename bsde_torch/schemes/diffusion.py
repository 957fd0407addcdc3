"""The diffusion loss: Nüsken and Richter 2023."""

from typing import Any

from torch import Tensor, nn

from bsde_torch import InputError
from bsde_torch.schemes import PathBatch, PathScheme


class Diffusion(PathScheme):
    """The squared miss of u over a short stretch of path, which ends at T at the latest.

    The paper starts the stretches from a law of the user's choice. Here one starts at every date
    of a path. A single step gives the loss of `FBSNN`, and all of [0, T] that of `Additive`.

    Args:
        duration: Of a stretch, as a share of the N steps.

    The other arguments are those of `PathScheme`.
    """

    def __init__(self, *args: Any, duration: float = 0.25, **others: Any) -> None:
        super().__init__(*args, **others)
        if not isinstance(duration, int | float) or not 0 < duration <= 1:
            raise InputError(f"scheme.duration must be a share of T in (0, 1], got {duration!r}.")
        self.duration = duration

    def loss(self, network: nn.Module, paths: PathBatch) -> Tensor:
        y, z = self.evaluate(network, paths)
        misses = y[1:] - y[:-1] - paths.increments(y[:-1], z)
        to_the_end, steps = misses.flip(0).cumsum(0).flip(0), max(1, round(self.duration * len(z)))
        whole, cut_short = to_the_end[:-steps] - to_the_end[steps:], to_the_end[-steps:]
        return (whole.square().sum() + cut_short.square().sum()) / misses.numel()
