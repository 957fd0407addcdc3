"""The seam for noise besides the Brownian motion, with its plain default. See `jumps/`.

Arguments of the type `Any` are objects of the later layers.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from bsde_torch.core.random import Stream
from bsde_torch.problem.base import FBSDE


class NoJumps:
    """The noise of an equation that has only its Brownian motion. It is false."""

    intensity, columns = 0.0, 0
    #: By about which it multiplies the states that a mean over one step takes.
    cost = 1
    #: The model's further methods, and the copies of x0 over which Y_0 is a mean.
    methods: tuple[str, ...] = ()
    copies_of_x0 = 1
    #: The least rate of jumps on the paths that are fitted.
    fitted_rate = 0.0
    #: Subclasses of `Chain` and `ClosedForm`, to take their places.
    chain_type: Any = None
    closed_form_type: Any = None

    def __bool__(self) -> bool:
        return bool(self.columns)

    def driver_arguments(self, z: Tensor, noise_dim: int) -> tuple[Tensor, ...]:
        return (z,)

    def drawn(self, gaussian: Tensor, mean: float, stream: Stream) -> Tensor:
        """The noise of a step, in which there are `mean` jumps on average."""
        return gaussian

    def joined(self, first: Tensor, second: Tensor, width: int) -> Tensor:
        """The noise of two steps as that of one. `width` is the number of Gaussian columns."""
        return first + second

    def innovations(self, noise: Tensor, noise_dim: int, width: int, h: float) -> Tensor:
        """ΔW, and any compensated count of jumps."""
        return noise[:, :noise_dim]

    def applied(self, t: Tensor, x: Tensor, jumps: Tensor) -> Tensor:
        """The states after the jumps, which are the columns of the noise beyond the Gaussian."""
        return x

    def with_jump_term(
        self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, u: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Z with the U of a function u of the state, whose values at x are y."""
        return z

    def multipliers(self, innovations: Tensor) -> Tensor:
        """What the columns of Z multiply in a step of Y: ΔW, and for U, ΔN/λ − h."""
        return innovations

    def z_units(self, unit: Any, noise_dim: int, like: Tensor) -> Any:
        """The natural size of each column of Z, where that of a Brownian one is `unit`."""
        return unit

    def along(
        self, increments: Iterator[Tensor], dates: Sequence[float], stream: Stream
    ) -> Iterator[Tensor]:
        """The noise from date to date, given its Gaussian part.

        The times and marks of the jumps depend on the stream alone, so all grids share them.
        """
        return increments

    # For a fit and its solution. A step's `kind` comes back, or something that is called like it.

    def adjusted(self, defaults: Any, equation: Any) -> Any:
        return defaults

    def scattered(self, paths: Any, x: Tensor) -> Tensor:
        return x

    def in_fit(self, kind: Any, level: Any, k: int, key: object) -> Any:
        return kind

    def between_dates(self, kind: Any) -> Any:
        return kind

    def in_correction(self, kind: Any, marks: Callable[[], Stream], split: bool) -> Any:
        return kind

    def adds_noise(self, method: Any) -> bool:
        return False

    # For the checks of a model.

    def check(self, t: Tensor, x: Tensor) -> None:
        pass

    def on_trial(self, t: Tensor, x: Tensor, h: float, stream: Stream) -> Tensor:
        return x

    def moves(
        self, x: Tensor, mean: float, stream: Stream, copies: int = 1
    ) -> Iterator[tuple[str, Callable[[Tensor, Tensor], Tensor]]]:
        return iter(())

    def as_drift(self, t: Tensor, x: Tensor, rows: int) -> Tensor:
        return 0 * x

    def to_read(self) -> dict[str, Any]:
        return {}

    def readings(self, where: dict[str, Any]) -> dict[str, list[list[float]]]:
        return {}

    def stored_calls(self, where: dict[str, Any], t: Tensor, x: Tensor) -> dict[str, Any]:
        return {}


def jumps_of(model: FBSDE) -> NoJumps:
    return model._jumps_type(model) if model._jumps_type else NoJumps()
