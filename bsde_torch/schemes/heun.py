"""The Stratonovich–Heun loss: Park and Tu 2025."""

from typing import Any

import torch
from torch import Tensor, nn

from bsde_torch.core.calculus import dot, grad_of_sum, leaf
from bsde_torch.training.coefficients import Coefficients
from bsde_torch.training.path_scheme import PathScheme
from bsde_torch.training.paths import PathBatch
from bsde_torch.training.settings import Usual
from bsde_torch.training.value import terminal_has_kinks


class Heun(PathScheme):
    """The squared miss of u over one step of Heun's method, from each X_k, for the pair

    dX = b dt + σ∘dW and dY = −(f + ½ tr(σσ*∇²u)) dt + Z∘dW. The trace takes q passes of autograd.
    """

    takes_jumps = False

    def __init__(
        self,
        iterations: int = 2000,
        batch: int = Usual(4),
        rate: float = 3e-2,
        *more: Any,
        **others: Any,
    ) -> None:
        # A path is dear here, so at equal time many small batches do better.
        super().__init__(iterations, batch, rate, *more, **others)

    def suits_exact_terminal(self, paths: PathBatch) -> bool:
        """Not at a kink of Φ, whose curvature autograd misses: the loss would fit another u."""
        return not terminal_has_kinks(paths)

    def loss(self, network: nn.Module, paths: PathBatch) -> Tensor:
        x, h = paths.x[:-1], paths.h[:, None]
        y, dx, dy = _euler_step(network, paths.at_starts, h, paths.dw)
        _, dx_ahead, dy_ahead = _euler_step(network, paths.at_ends(x + dx), h, paths.dw)
        miss = network(paths.t[1:, None], x + (dx + dx_ahead) / 2) - y - (dy + dy_ahead) / 2
        # T ∫ (R/h)² dt bounds the squared error of Y, so it is on the scale of a terminal penalty.
        return paths.t[-1] * (miss.square() / h).sum(0).mean()


def _euler_step(
    network: nn.Module, at: Coefficients, h: Tensor, dw: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """u at some states, and the changes of X and Y under the coefficients there."""
    x, sigma = leaf(at.x), at.diffusion
    columns = (sigma.diag_embed() if sigma.ndim == 3 else sigma).movedim(-1, 0)
    y = network(at.t[:, None], x)
    gradient = grad_of_sum(y, x, keep_graph=True)
    z = at.z_from_gradient(gradient)
    (bent,) = torch.autograd.grad(gradient, x, columns, create_graph=True, is_grads_batched=True)
    dx = h[..., None] * at.drift + torch.einsum("qnbd,nbq->nbd", columns, dw)
    return y, dx, dot(z, dw) - h * (at.driver(y, z) + dot(bent, columns).sum(0) / 2)
