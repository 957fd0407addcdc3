"""Coupled equations: dX = b(t, X, Y, Z) dt + σ(t, X, Y) dW."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from bsde_torch.problem.base import FBSDE, conform


class CoupledFBSDE(FBSDE):
    """An FBSDE whose b takes y and z, and whose σ takes y. It has no `exact_step`.

    A forward step takes y and z from the next date's fit at the current state, so no step is
    implicit. The paths then depend on the fit. `solve` therefore fits again on its own paths until
    Y_0 settles, and `estimate` fits each N on the paths of the one before.

    The constructor's arguments and errors are those of `FBSDE`. Solving it raises `InputError` if
    it has events, and `Diverged` if the iteration between X and Y does not settle.

    ```python
    class Feedback(CoupledFBSDE):
        def drift(self, t, x, y, z):
            return -z

        def diffusion(self, t, x, y):
            return 1.0

        def driver(self, t, x, y, z):
            return z[:, 0] ** 2 / 2

        def terminal(self, x):
            return x[:, 0] ** 2


    model = Feedback(x0=1.0, horizon=1.0)
    ```
    """

    _kind = "coupling"
    _coupled = True

    def drift(  # type: ignore[override]
        self,
        t: Float[Tensor, ""],
        x: Float[Tensor, "paths d"],
        y: Float[Tensor, " paths"],
        z: Float[Tensor, "paths q"],
    ) -> Float[Tensor, "paths d"]:
        """b, of shape (paths, d), from y of shape (paths,) and z of shape (paths, q)."""
        raise NotImplementedError

    def diffusion(  # type: ignore[override]
        self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"], y: Float[Tensor, " paths"]
    ) -> Float[Tensor, "paths d *q_if_full"]:
        """σ, of shape (paths, d) if it is diagonal and (paths, d, q) otherwise."""
        raise NotImplementedError

    def _own_calls(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> dict[str, Any]:
        return {"drift": (t, x, y, z), "diffusion": (t, x, y)}

    def _completed(self, method: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
        if method not in ("drift", "diffusion") or len(args) != 2:
            return args
        x = args[1]
        y = conform(self.terminal(x), x, x.shape[:1])
        if method == "diffusion":
            return *args, y
        sigma = conform(self.diffusion(x.new_tensor(0.0), x, y), x, x.shape)
        return *args, y, x.new_zeros(len(x), sigma.shape[-1])
