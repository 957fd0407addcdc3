"""Equations with jumps: dX = b dt + σ dW + jump(t, X, mark) dN, for a Poisson process N."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from bsde_torch.core.errors import InputError, real_number
from bsde_torch.core.random import Stream
from bsde_torch.jumps.jumps import Jumps
from bsde_torch.jumps.marks import Marks
from bsde_torch.problem.base import FBSDE

#: Jumps to a horizon, on average. The steps must be more than that, and each costs as much.
MOST_JUMPS = 500


class JumpFBSDE(FBSDE):
    """An FBSDE whose X also jumps, at the times of a Poisson process. Write `jump` too.

    `drift`, `diffusion` and any `exact_step` describe X between the jumps, with no compensator.
    So u solves ∂u/∂t + L u + U + f(t, x, u, ∇u σ, U) = 0, where the jump term is
    U = intensity × (E u(t, x + jump(t, x, mark)) − u(t, x)).

    `jump` is checked like the other methods, and a closed-form `solution` is checked against this
    equation, which catches a forgotten compensator. Marks are drawn from the seed, and the global
    generator is left alone. A stored solution is refused if `jump`, the intensity or the law of the
    marks has changed. `models.Merton` is an example.

    Args:
        x0: The start.
        horizon: T.
        intensity: The mean number of jumps in a unit of time; at most 500 to a horizon.
        marks: The law of a jump's mark: any `torch.distributions` object, of numbers or vectors.
        breaks: As for `FBSDE`.
        events: As for `FBSDE`.

    Raises:
        InputError: For a negative or too large intensity, or marks that are no law of numbers or
            vectors. Marks that do not suit `jump` are refused when the model is first solved.
    """

    _kind, _jumps_type = "jumps", Jumps
    _user_methods = (*FBSDE._user_methods, "jump")

    def __init__(
        self, x0: Any, horizon: float, intensity: float, marks: Any, breaks: Any = None,
        events: Any = None, **others: Any,
    ) -> None:  # fmt: skip
        super().__init__(x0, horizon, breaks=breaks, events=events, **others)
        self.intensity, self.marks = intensity, marks
        with torch.no_grad():  # a check, whose numbers are not kept
            self._checked_noise()

    def _checked_noise(self) -> tuple[float, Marks]:
        """The intensity and the marks, which may have been edited since `__init__`."""
        if self._coupled:
            raise InputError(
                f"{type(self).__name__} has both jumps and coupling, which cannot be solved "
                "together; subclass JumpFBSDE or CoupledFBSDE, and not both."
            )
        intensity = real_number("intensity", self.intensity, at_least=0)
        if intensity * self.horizon > MOST_JUMPS:
            raise InputError(
                f"intensity × horizon must be at most {MOST_JUMPS}, got "
                f"{intensity * self.horizon:g}; put the small jumps into the diffusion."
            )
        return intensity, Marks(self.marks, self.x0)

    def jump(
        self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"], mark: Float[Tensor, " paths *mark"]
    ) -> Float[Tensor, "paths d"]:
        """The change of X at a jump, of shape (paths, d).

        `mark` has shape (paths,) or (paths, size), and holds integers if the law draws those.
        """
        raise NotImplementedError

    def driver(  # type: ignore[override]
        self,
        t: Float[Tensor, ""],
        x: Float[Tensor, "paths d"],
        y: Float[Tensor, " paths"],
        z: Float[Tensor, "paths q"],
        jump_term: Float[Tensor, " paths"],
    ) -> Float[Tensor, " paths"]:
        """f, of shape (paths,), from y and the jump term U of shape (paths,), and z (paths, q)."""
        raise NotImplementedError

    def _own_calls(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> dict[str, Any]:
        marks = Marks(self.marks, x)
        given = marks.as_given(marks.sample(Stream(x, "probe", "marks"), len(x)))
        return {"driver": (t, x, y, z, y.flip(0) / self.horizon), "jump": (t, x, given)}

    def _completed(self, method: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*args, args[2] / self.horizon) if method == "driver" and len(args) == 4 else args
