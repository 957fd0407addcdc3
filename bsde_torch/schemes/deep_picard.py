"""Deep Picard iteration: Han, Hu, Long and Zhao 2024."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from bsde_torch import InputError
from bsde_torch.schemes import PathBatch, PathScheme, Phase


class DeepPicard(PathScheme):
    """Rounds that regress u and Z on Monte Carlo values, whose driver is the last round's.

    From a state at t, u's target is the mean of Φ(X_T) + ∫ f ds over many paths, and Z's is
    the mean of that times ΔW/h. The paper reads f at one random time, and subtracts Φ and f at
    the start as a control. Here whole paths are walked anyway, so f is summed by the trapezoid
    rule, the control is the last round's ∫ Z·dW, and each date of a path is a state to fit.

    Args:
        rounds: Of Picard's iteration. Each gets an equal share of the budget.
        gradient_weight: Of the miss in Z, which is measured against the spread of Y over √T.

    The other arguments are those of `PathScheme`.
    """

    takes_jumps = False

    def __init__(
        self, *args: Any, rounds: int = 8, gradient_weight: float = 0.1, **others: Any
    ) -> None:
        super().__init__(*args, **others)
        if type(rounds) is not int or rounds < 1:
            raise InputError(f"scheme.rounds must be a positive integer, got {rounds!r}.")
        if not isinstance(gradient_weight, int | float) or not gradient_weight >= 0:
            raise InputError(f"scheme.gradient_weight must be at least 0, got {gradient_weight!r}.")
        self.rounds, self.gradient_weight = rounds, gradient_weight

    def phases(self, network: nn.Module) -> list[Phase]:
        # The first rate of each round falls too, or the last round would undo the others.
        rates = (self.rate * (1 - k / self.rounds) for k in range(self.rounds))
        return [Phase(self.regress, begin=self.freeze, rate=rate) for rate in rates]

    def freeze(self, network: nn.Module, paths: PathBatch) -> dict[str, Tensor]:
        return dict(network.named_parameters())

    def targets(self, network: nn.Module, paths: PathBatch) -> tuple[Tensor, Tensor]:
        frozen: Any = lambda *inputs: functional_call(network, paths.prepared, inputs)  # noqa: E731
        y, z = (value.detach() for value in self.evaluate(frozen, paths))
        h, f = paths.h[:, None], paths.driver(y[:-1], z)
        f = (f + torch.cat([f[1:], f[-1:]])) / 2
        gains = h * f - (z * paths.dw).sum(-1)
        value = paths.terminal + gains.flip(0).cumsum(0).flip(0)
        return value, z + (value - y[:-1])[..., None] * paths.dw / h[..., None]

    def regress(self, network: nn.Module, paths: PathBatch) -> Tensor:
        (y, z), (y_target, z_target) = self.evaluate(network, paths), self.targets(network, paths)
        z_miss = paths.t[-1] * (z - z_target).square().mean()
        return (y[:-1] - y_target).square().mean() + self.gradient_weight * z_miss
