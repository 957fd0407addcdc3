"""Forward–backward stochastic neural networks: Raissi 2018."""

from typing import Any

import torch
from torch import Tensor, nn

from bsde_torch.regressors.base import Regressor, State
from bsde_torch.regressors.dense import Layers
from bsde_torch.training.path_scheme import PathScheme
from bsde_torch.training.paths import PathBatch
from bsde_torch.training.settings import Usual


class FBSNN(PathScheme):
    """One network u(t, x), with Z = σ*∇u, trained on whole paths.

    The loss is Σ_k |Y_{k+1} − Y_k + h f_k − Z_k·ΔW_k|² + |Y_N − Φ|² + |∇u(T) − ∇Φ|², for `depth`
    layers of `width` sine units. Inputs and output are standardised, ∇ is taken in those inputs,
    and the rate falls like a cosine; the paper has neither and lowers its rate in steps.

    The arguments are those of `PathScheme`.
    """

    activation = staticmethod(torch.sin)

    def __init__(
        self,
        iterations: int = 3000,
        batch: int = Usual(64),
        rate: float = 3e-3,
        width: int = 64,
        depth: int = 4,
        *,
        exact_terminal: bool | None = False,
        **others: Any,
    ) -> None:
        super().__init__(
            iterations, batch, rate, width, depth, exact_terminal=exact_terminal, **others
        )

    def loss(self, network: nn.Module, paths: PathBatch) -> Tensor:
        y, z = self.evaluate(network, paths)
        return (y[1:] - y[:-1] - paths.increments(y[:-1], z)).square().sum(0).mean()

    def representation(self, regressor: Regressor) -> Regressor:
        return _StoredByDate(regressor.layers() or Layers((), torch.sin))


class _StoredByDate(Regressor):
    """Evaluates the fits of saved solutions before format 3, which hold u at every date."""

    def __init__(self, layers: Layers) -> None:
        super().__init__()
        self.own_layers = layers

    def predict(self, state: State, x: Tensor) -> Tensor:
        time, u = 2 * state["time"].expand(len(x)) - 1, (x - state["centre"]) / state["scale"]
        output = self.own_layers.run(state, "u", torch.column_stack([time, u]))
        return state["y_centre"] + state["y_scale"] * output
