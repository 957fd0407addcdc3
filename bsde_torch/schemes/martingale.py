"""A martingale loss with an adversary, as in SOC-MartNet: Cai, Fang and Zhou 2025."""

from typing import Any

import torch
from torch import Tensor, nn

from bsde_torch import InputError
from bsde_torch.schemes import PathBatch, PathScheme, Phase


class _Tests(nn.Module):
    """Functions ρ_j(t, x): sines of affine maps of the standardised inputs, at many scales."""

    def __init__(self, paths: PathBatch, count: int) -> None:
        super().__init__()
        self.affine = nn.Linear(paths.x.shape[-1] + 1, count)
        self.centre, self.scale = paths.x[-1].mean(0), paths.x[-1].std(0).clamp(min=1e-6)
        self.frequencies = torch.linspace(0.0, 4.0, count + 1)[1:]

    def forward(self, paths: PathBatch) -> Tensor:
        x = (paths.x[:-1] - self.centre) / self.scale
        time = (2 * paths.t[:-1] / paths.t[-1] - 1)[:, None, None].expand(*x.shape[:2], 1)
        return torch.sin(self.frequencies * self.affine(torch.cat([time, x], -1)))


class Martingale(PathScheme):
    """u(t, X) + ∫ f ds is a martingale if its steps Δm are orthogonal to every function of (t, X).

    u lowers the mean over j of (E Σ_k ρ_j Δm_k)², and the test functions ρ_j raise it, at ten
    times the rate. As in the authors' code, f is summed by the trapezoid rule, and the square is
    a product over two halves of the batch, which has no bias. They need no Z. Here the driver
    does, so Z·ΔW is taken from Δm, which leaves the mean and removes most of the noise.

    Args:
        tests: The number of test functions.

    The other arguments are those of `PathScheme`.
    """

    def __init__(self, *args: Any, tests: int = 128, **others: Any) -> None:
        super().__init__(*args, **others)
        if type(tests) is not int or tests < 1:
            raise InputError(f"scheme.tests must be a positive integer, got {tests!r}.")
        self.tests = tests

    def network(self, paths: PathBatch) -> nn.Module:
        network = super().network(paths)
        network.adversary = _Tests(paths, self.tests)
        return network

    def phases(self, network: Any) -> list[Phase]:
        ascent = Phase(self.gain, parameters=network.adversary, rate=10 * self.rate)
        return [Phase(self.loss, against=ascent)]

    def loss(self, network: Any, paths: PathBatch) -> Tensor:
        y, z = self.evaluate(network, paths)
        h, f = paths.h[:, None], paths.driver(y[:-1], z)
        f = (f + torch.cat([f[1:], f[-1:]])) / 2
        steps = y[1:] - y[:-1] + h * f - (z * paths.dw).sum(-1)
        sums = (network.adversary(paths) * steps[..., None]).sum(0)
        first, second = sums.tensor_split(2)
        return (first.mean(0) * second.mean(0)).mean()

    def gain(self, network: nn.Module, paths: PathBatch) -> Tensor:
        return -self.loss(network, paths)
