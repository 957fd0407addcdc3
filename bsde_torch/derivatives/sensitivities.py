"""`sensitivities`: derivatives of Y_0 of the continuous equation, each with an interval."""

import inspect
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch.checks.probe import check_model
from bsde_torch.core.deadline import TimeUp
from bsde_torch.core.devices import moved_like, own_numerics, to_numpy
from bsde_torch.core.errors import InputError
from bsde_torch.core.files import sent_by_value
from bsde_torch.derivatives.ladder import Ladder
from bsde_torch.derivatives.nearby import require_separate_models
from bsde_torch.derivatives.parameters import Family
from bsde_torch.derivatives.refinement import Look
from bsde_torch.derivatives.search import DerivativeSearch
from bsde_torch.derivatives.smoothness import FEW, Trials, follows_discontinuities, is_continuous
from bsde_torch.derivatives.sobol import SobolNoise
from bsde_torch.derivatives.sources import Differences, Gradient, Source, Tolerance, gradients
from bsde_torch.derivatives.variants import Variant
from bsde_torch.estimation.estimate import Estimate
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor

# Of the spread of X. A second difference divides its noise by both, so it takes the longer one.
_GRADIENT_BUMP, _HESSIAN_BUMP = 0.1, 0.2
_EARLY = 16  # at a time before T over this, a bump would be as long as a third of the spread
_GRADIENT, _HESSIAN = "the gradient", "the Hessian"  # which no keyword can be


@dataclass(frozen=True)
class Derivative:
    """A derivative with a 95% interval: floats for a float, and else tensors of its shape.

    Attributes:
        value: The estimate; NaN if there was no time for one.
        half_width: Of the interval around it; infinite where none can be trusted.
        converged: Whether the half-width met the tolerance in time.
        reason: Why some entry did not; empty if all did.
    """

    value: Any
    half_width: Any
    converged: Any
    reason: str = ""


@sent_by_value
@dataclass(frozen=True)
class Sensitivities:
    """What `sensitivities` returns. `found[name]` is the `Derivative` of Y_0 in that parameter.

    Attributes:
        parameters: Those derivatives by name.
        gradient: Of u(0, ·) at x0, of shape (d,).
        hessian: Of u(0, ·) at x0, of shape (d, d); None unless it was asked for.
        estimate: Y_0.
        converged: Whether Y_0 and every derivative met the tolerance.
        seconds: The time taken.
    """

    parameters: dict[str, Derivative]
    gradient: Derivative
    hessian: Derivative | None
    estimate: Estimate
    converged: bool
    seconds: float

    def __getitem__(self, name: str) -> Derivative:
        return self.parameters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.parameters)


class _ByLargest(Tolerance):
    def shares(self, widths: np.ndarray, value: np.ndarray) -> np.ndarray:
        """With each entry counted as the largest: as it is, and on the scale that `least` sets."""
        scale = self.least / self.least.max() if self.least.all() else 1.0
        scaled = super().shares(widths, scale * np.abs(value / scale).max())
        plain = Tolerance(self.atol, self.rtol, self.least.min())
        return np.maximum(scaled, plain.shares(widths, np.abs(value).max()))


@own_numerics()
def sensitivities(
    make: Callable[..., FBSDE],
    parameters: Mapping[str, Any],
    rtol: float = 1e-2,
    atol: float = 0.0,
    *,
    hessian: bool = False,
    max_seconds: float = 600.0,
    seed: int = 0,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: Callable[[Estimate], None] | None = None,
) -> Sensitivities:
    """The derivatives of Y_0 in some parameters, and those of u(0, ·) at x0.

    The derivative D in θ is refined to a half-width of atol + rtol·max(|D|, 0.1·|Y_0/θ|).

    Args:
        make: A class or function that makes the model from the parameters, given as keywords. It
            is called at nearby values too, and need not keep any autograd graph.
        parameters: Their values by name: floats, or tensors, arrays or lists of floats.
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        hessian: Whether to find the Hessian too, to rtol times its largest entry.
        max_seconds: For the whole call, of which Y_0 takes at most half.
        seed: The same seed gives the same numbers, unless time runs out.
        forward: As for `estimate`.
        regressor: As for `estimate`.
        device: As for `estimate`.
        dtype: Of the fits. The derivatives are taken in float64 where the device has it.
        progress: Called with each intermediate estimate of Y_0.

    Raises:
        InputError: For a wrong model or setting, a whole number, or a `CoupledFBSDE`.
    """
    _check_call(make, parameters, progress)
    family = Family(lambda values: make(**values), dict(parameters))
    search, estimate = DerivativeSearch(family, rtol, atol, max_seconds, seed), None
    check_model(search.model)
    like, looks = search.model.x0, None
    with suppress(TimeUp), search.time_limit():
        search.prepare(device, dtype)
        like, named = search.base.x0, {name: search.differences(name) for name in parameters}
        offsets = {name: source.offsets() for name, source in named.items()}
        require_separate_models(search.base, family, offsets)
        estimate = search.estimate(offsets, forward, regressor, progress)
        if math.isfinite(estimate.half_width):
            looks = search.differentiate({**named, **_in_the_start(search, hessian)})
    estimate = estimate or Estimate.unbounded(
        math.nan, like.new_full((1,), math.nan), None, search.late
    )
    shapes = {name: family.entries(name).shape for name in parameters} | {_GRADIENT: (len(like),)}
    shapes |= {_HESSIAN: (len(like), len(like))} if hessian else {}
    reason = estimate.reason or search.late
    looks = looks or {
        name: Look.unknown(math.prod(shape), reason) for name, shape in shapes.items()
    }
    found = {
        name: _shaped(look, shapes[name], isinstance(parameters.get(name), float), like)
        for name, look in looks.items()
    }
    converged = estimate.converged and all(look.converged.all() for look in looks.values())
    gradient, second = found.pop(_GRADIENT), found.pop(_HESSIAN, None)
    seconds = time.monotonic() - search.started
    return Sensitivities(found, gradient, second, estimate, converged, seconds)


def _check_call(make: Any, parameters: Any, progress: Any) -> None:
    if isinstance(make, FBSDE) or not callable(make):
        raise InputError(
            "The first argument must be a class or function that makes the model from the "
            f"parameters, as in sensitivities(models.GBM, {{'rate': 0.05}}), got {make!r}."
        )
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must be a dict of values by name, got {parameters!r}.")
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of an Estimate, got {progress!r}.")
    try:
        signature = inspect.signature(make)
    except ValueError:  # it has none
        return
    try:
        signature.bind(**parameters)
    except TypeError as error:
        name = getattr(make, "__name__", "The function")
        raise InputError(f"{name}{signature} cannot take these parameters: {error}.") from None


def _in_the_start(search: DerivativeSearch, hessian: bool) -> dict[str, Source]:
    base = search.base
    spread, x0 = to_numpy(base.traits.typical.std(0)), np.abs(to_numpy(base.x0))
    spread = np.where(spread > 1e-9 * x0, spread, np.where(x0 > 0, x0, 1.0))
    # Each of d coordinates moves Y by about 1/√d of what all do.
    units, start = spread * base.dim**0.5, Variant(base, base.x0)
    tolerance = search.tolerance(units)

    def move(offsets: np.ndarray) -> Variant:
        return Variant(base, base.x0 + moved_like(torch.from_numpy(offsets), base.x0))

    def readings(variant: Variant) -> Tensor:
        """What the events of time 0 do, at which no noise has smoothed them."""
        settled = base.events.at(0.0, variant.x0[None]).settle(base.x0.new_zeros(1))
        return torch.stack([settled.value, settled.keep]).detach().expand(-1, FEW)

    # What happens early is smoothed only by the noise so far.
    spread = spread * min(1.0, _EARLY * min((*base.breaks, math.inf)) / base.horizon) ** 0.5
    smooth = is_continuous(base) or (base.dim > FEW and follows_discontinuities(search.plan))
    first: Source
    if smooth and Trials(base).reach_the_state():
        first, quantity = Gradient(tolerance, start), gradients
    else:
        at_once = readings if base.events.actions(0.0) and not base.events.optional else None
        bumps = _GRADIENT_BUMP * spread
        first = slopes = Differences(tolerance, "x0", move, bumps, readings=at_once)

        def quantity(variant: Variant, ladder: Ladder, draws: SobolNoise) -> np.ndarray:
            return slopes.sample(ladder, draws, variant.x0 - base.x0)

    if not hessian:
        return {_GRADIENT: first}
    largest = _ByLargest(search.atol, search.rtol, np.outer(tolerance.least, 1 / units).ravel())
    second = _Symmetric(largest, "x0", move, _HESSIAN_BUMP * spread, quantity, first.walks)
    return {_GRADIENT: first, _HESSIAN: second}


class _Symmetric(Differences):
    """Differences of the gradient, of which the two halves are averaged."""

    def prepare(self, ladder: Ladder, draws: SobolNoise, spread: float) -> None:
        super().prepare(ladder, draws, math.inf)  # the gradient's bumps have been checked for that
        self.bias = self._averaged(self.bias)

    def sample(self, ladder: Ladder, draws: SobolNoise, shift: Any = 0.0) -> np.ndarray:
        return self._averaged(super().sample(ladder, draws, shift))

    def _averaged(self, entries: np.ndarray) -> np.ndarray:
        square = entries.reshape(*entries.shape[:-1], len(self.bumps), -1)
        return (square + square.swapaxes(-1, -2)).reshape(entries.shape) / 2


def _shaped(look: Look, shape: tuple[int, ...], plain: bool, like: Tensor) -> Derivative:
    value, width, converged = (torch.from_numpy(part.copy()).view(shape) for part in look[:3])
    if plain:
        return Derivative(float(value), float(width), bool(converged), look.reason)
    value, width = (moved_like(part, like) for part in (value, width))
    return Derivative(value, width, converged.to(like.device), look.reason)
