"""The general equation as a user writes it."""

from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from bsde_torch.general.bound import checked_size
from bsde_torch.general.stand_in import stand_in
from bsde_torch.problem.base import FBSDE


class GeneralFBSDE(FBSDE):
    """An FBSDE whose Y may be a vector, and whose coefficients may read Y, Z, ∇²u and a mean field.

    u solves ∂_t u + b·∇u + ½ tr(σσ*∇²u) + f = 0, with z = ∇u σ. Each method names the arguments
    that it needs after `t` and `x`, and gets no others. With `size=m` they are:

    - `y`, (paths, m), and `z`, (paths, m, q), for `drift`, `diffusion`, `driver` and `observed`;
    - `hessian`, which is ∇²u, (paths, m, d, d), for `driver`;
    - `mean`, the mean of `observed` at that time, (k,), for `drift`, `diffusion`, `driver` and
      `terminal`.

    `driver`, `terminal` and `solution` return the shape of `y`. It takes no events or jumps.

    ```python
    class Herd(GeneralFBSDE):
        def drift(self, t, x, y):
            return -y

        def diffusion(self, t, x):
            return 0.5

        def driver(self, t, x, mean):
            return x - mean

        def terminal(self, x):
            return x

        def observed(self, t, x):
            return x


    model = Herd(x0=[1.0, 2.0], horizon=1.0, size=2)
    ```

    Args:
        x0: The start. With an `initial` law it is only the point at which Y_0 is reported.
        horizon: T.
        size: The number m of components of Y. With None, the axis m is left out everywhere.
        initial: The law of X_0, as a `torch.distributions` object.
        breaks: Times at which the coefficients change abruptly.

    Raises:
        InputError: As `FBSDE` does. Solving it raises `Diverged` if X, u and the mean field do not
            settle, or if z = ∇u σ(z) has no fixed point.
    """

    def __init__(
        self,
        x0: Any,
        horizon: float,
        size: int | None = None,
        initial: Distribution | None = None,
        breaks: Any = None,
        **others: Any,
    ) -> None:
        super().__init__(x0, horizon, breaks=breaks, **others)
        self.size, self.initial = size, initial
        checked_size(self)

    def observed(self, t: Tensor, x: Tensor) -> Tensor:
        """What the mean field is the mean of, of shape (paths, k). It may name `y` and `z`."""
        raise NotImplementedError

    observed.is_placeholder = True  # type: ignore[attr-defined]

    def _as_plain(self, starts: Tensor | None) -> tuple[FBSDE, Tensor | None]:
        return stand_in(self)
