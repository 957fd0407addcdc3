"""A solution as users see it: its functions with checked input, its paths and its file."""

import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from torch import Tensor, nn

from bsde_torch.adapter.extrapolation import tolerated_share
from bsde_torch.backward.base import Method, Scheme
from bsde_torch.backward.functions import Result, TrainingRecord
from bsde_torch.checks.fingerprint import fingerprints
from bsde_torch.core.devices import moved_like, own_numerics
from bsde_torch.core.errors import InputError, OutsideFitWarning, real_number, whole_number
from bsde_torch.core.files import sent_by_value
from bsde_torch.core.limits import LOW_DIM, MAX_PATHS
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor
from bsde_torch.solver import storage
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.simulation import Paths, simulate

States = Float[Tensor, "paths d"] | ArrayLike


@sent_by_value
class Solution:
    """What `solve` returns: the discrete solution, as functions on [0, T].

    Its methods take states x of shape (paths, d), as a tensor, an array or a list of rows. They
    raise `InputError` for another shape or a time outside [0, T], and warn with
    `OutsideFitWarning` far from the fitted states.

    Attributes:
        y0: Y_0, a float. For a system of size m it is a tensor of shape (m,).
        z0: Z_0, of shape (q,). For a system it, `y` and `z` have an axis m before any axis q.
        steps: N.
    """

    _warned_a_model = False

    y0: Any

    def __new__(cls, method: Method | None = None, *_: Any, **__: Any) -> "Solution":
        return super().__new__((method and method.solution_type) or cls)

    def __init__(self, method: Method, steps: int, result: Result) -> None:
        self._functions = DiscreteFunctions(method, steps, result)
        self.steps, self.y0 = steps, self._functions.y0
        self.z0 = self._functions.z0[..., : method.equation.noise_dim]
        corners = (corner for fit in result.fits.values() for corner in (fit.low, fit.high))
        visited = torch.stack([method.equation.x0, *corners])
        self._fingerprint = fingerprints(method.equation, visited)

    @property
    def dates(self) -> Float[Tensor, " N_plus_1"]:
        """The N + 1 dates, in float64 on the CPU."""
        return torch.tensor(self._functions.grid.dates, dtype=torch.float64, device="cpu")

    @property
    def training(self) -> TrainingRecord | None:
        """The budget that a trained scheme came to; None for a regression scheme."""
        return self._functions.result.training

    @cached_property
    def network(self) -> nn.Module:
        """The module that a `PathScheme` trained, in eval mode. It is a copy, and yours to change.

        Raises:
            InputError: For a scheme that has a fit for each date instead.
        """
        return self._functions.module()

    def __repr__(self) -> str:
        return (
            f"Solution({self._functions.equation.name}, steps={self.steps}, y0={self._y0_text()})"
        )

    def _y0_text(self) -> str:
        return f"{self.y0:.9g}"

    def y(self, t: float | Tensor, x: States) -> Float[Tensor, " paths"]:
        """u^N(t, x), of shape (paths,), for x of shape (paths, d)."""
        return self._evaluate(t, x, 0)

    def z(self, t: float | Tensor, x: States) -> Float[Tensor, "paths q"]:
        """Z^N at (t, x), of shape (paths, q)."""
        return self._evaluate(t, x, 1)[..., : self.z0.shape[-1]]

    def mean(self, t: float | Tensor) -> Float[Tensor, " k"]:
        """The mean field at t, of shape (k,): the mean of `observed`, linear between the dates.

        Raises:
            InputError: If the model is not a `GeneralFBSDE` with an `observed`.
        """
        raise InputError(
            f"{self._functions.equation.name} has no `observed`, and so no mean field."
        )

    def jump_term(self, t: float | Tensor, x: States) -> Float[Tensor, " paths"]:
        """U^N at (t, x), of shape (paths,): the intensity times the mean change of Y at a jump.

        Raises:
            InputError: If the model is not a `JumpFBSDE`.
        """
        if not self._functions.equation.jumps:
            raise InputError(f"{self._functions.equation.name} has no jumps, and so no jump term.")
        return self._evaluate(t, x, 1)[:, -1]

    @own_numerics()
    def exercise(self, t: float | Tensor, x: States) -> Bool[Tensor, " paths"]:
        """Whether to exercise at (t, x), of shape (paths,). It is false at T, where Y is Φ.

        Raises:
            InputError: If the model has no early exercise.
        """
        if not any(event.party > 0 for event in self._functions.equation.events):
            raise InputError(f"{self._functions.equation.name} has no early exercise.")
        t, x = self._checked(t, x)
        if len(x) == 0:
            return x.new_zeros(0, dtype=torch.bool)
        states = moved_like(x, self._functions.equation.x0, copy=True)
        self._warn_if_outside(t, states)
        return self._functions.stops(t, states).to(x.device)

    @own_numerics()
    def simulate(self, paths: int, seed: int = 0) -> Paths:
        """The solution along fresh paths of the scheme's X from x0, at its dates.

        A model with an `initial` law starts from that.

        After an event has ended a path, x and y stay as they were, and z is 0.
        """
        paths, seed = whole_number("paths", paths, high=MAX_PATHS), whole_number("seed", seed, 0)
        return simulate(self._functions, paths, seed)

    @own_numerics()
    def save(self, path: str | Path) -> None:
        """Write tensors and plain data to one file, atomically.

        Raises:
            InputError: If the equation has since changed through a closure or a global.
        """
        functions = self._functions
        storage.save(Path(path), functions.method, self.steps, functions.result, self._fingerprint)

    @classmethod
    @own_numerics()
    def load(
        cls,
        path: str | Path,
        model: FBSDE,
        *,
        device: torch.device | str | None = None,
        scheme: Scheme | None = None,
        forward: ForwardStep | None = None,
        regressor: Regressor | None = None,
    ) -> "Solution":
        """Read a saved solution of `model`. Pass any part that is not from this package.

        Raises:
            InputError: If the file is damaged, is in a newer format, or solves another equation.
        """
        parts = {"scheme": scheme, "forward": forward, "regressor": regressor}
        return cls(*storage.load(Path(path), model, device, parts))

    def _checked(self, t: float | Tensor, x: Any) -> tuple[float, Tensor]:
        functions, x0 = self._functions, self._functions.equation.x0
        t, horizon = real_number("t", t), functions.equation.horizon
        if not 0 <= t <= horizon * (1 + 1e-7):
            raise InputError(f"t must lie in [0, {horizon:g}], got {t:g}.")
        if not isinstance(x, Tensor) or not x.is_floating_point():
            try:
                x = moved_like(torch.as_tensor(x, dtype=x0.dtype, device="cpu"), x0)
            except (TypeError, ValueError):
                raise InputError(f"x must be a tensor, array or list of rows, got {x!r}.") from None
        if x.ndim != 2 or x.shape[1] != len(x0):
            raise InputError(f"x must have shape (paths, {len(x0)}), got {tuple(x.shape)}.")
        return t, x

    def _evaluate(self, t: float | Tensor, x: Any, which: int) -> Tensor:
        functions, x0, (t, x) = self._functions, self._functions.equation.x0, self._checked(t, x)
        if len(x) == 0:
            return moved_like(functions.at_x0(0)[which], x)
        with own_numerics():
            states = moved_like(x, x0, copy=x.is_inference())
            self._warn_if_outside(t, states)
            value = moved_like(functions(t, states)[which], x)
        return value if x.requires_grad and torch.is_grad_enabled() else value.detach()

    def _warn_if_outside(self, t: float, x: Tensor) -> None:
        functions, tolerated = self._functions, tolerated_share.get()
        if tolerated >= 1 or (tolerated and self._warned_a_model):
            return
        k, share = functions.grid.locate(t)
        on_date = not share
        dates = [k] if on_date and k in functions.fits else [k, k + 1]
        corners = [c for j in dates if (f := functions.fits.get(j)) for c in (f.low, f.high)]
        if not corners or (k >= functions.steps - 1 and not (on_date and k in functions.fits)):
            return  # the value comes straight from Φ
        low, high = torch.stack(corners + [functions.equation.start] * (k == 0)).aminmax(dim=0)
        offsets = (2 * x - low - high) / (high - low + 1e-5 * high.abs() + 1e-30)
        far = offsets.abs().amax(1) > 1.5
        if x.shape[1] > LOW_DIM and functions.method.start is None:
            far |= offsets.square().mean(1) > 0.8**2  # most of a large box is corners
        if k < functions.steps:  # beyond a barrier, no fit is used
            far &= functions.equation.events.depth(functions.chain.span(k, share), x) > 0
        if far.sum() > tolerated * len(x):
            self._warned_a_model |= tolerated > 0  # its methods are called thousands of times
            warnings.warn(
                f"{int(far.sum())} of {len(x)} states lie far outside those fitted at t={t:g}, so "
                "their values are extrapolated; solve with start=Box(low, high) to cover them.",
                OutsideFitWarning,
                stacklevel=4,
            )


def functions_of(solution: Solution) -> DiscreteFunctions:
    return solution._functions
