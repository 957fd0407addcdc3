"""`differentiable_y0`: Y_0 as a tensor whose `backward` reaches the model's parameters."""

import math
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch.adapter.copies import KEEPS_GRAPH, substituted
from bsde_torch.checks.probe import check_model
from bsde_torch.core.calculus import leaf, leaves_behind
from bsde_torch.core.deadline import TimeUp
from bsde_torch.core.devices import moved_like, own_numerics, to_numpy
from bsde_torch.core.errors import Diverged, InputError, ModelWarning
from bsde_torch.core.random import Stream
from bsde_torch.derivatives.ladder import Ladder
from bsde_torch.derivatives.parameters import FIRST_BUMP, Family
from bsde_torch.derivatives.refinement import Look
from bsde_torch.derivatives.search import LEAST, DerivativeSearch
from bsde_torch.derivatives.smoothness import (
    FEW,
    STEPS,
    Trials,
    follows_discontinuities,
    is_continuous,
)
from bsde_torch.derivatives.sobol import SobolNoise
from bsde_torch.derivatives.sources import Differences, Source, Tolerance
from bsde_torch.derivatives.variants import Variant, variant_of
from bsde_torch.forward.steps import ForwardStep
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import Regressor

_CHECKED_TO = 0.05  # relative
_MOST_DIFFERENCED = 4 * FEW


def differentiable_y0(
    model: FBSDE,
    rtol: float = 1e-2,
    atol: float = 0.0,
    *,
    max_seconds: float = 600.0,
    seed: int = 0,
    forward: ForwardStep | None = None,
    regressor: Regressor | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Y_0 of the continuous equation, as a 0-d tensor that can be differentiated once.

    The gradient is in every tensor of the model that requires one. It is found in this call, to
    rtol of its length for each tensor, so the result holds no paths. A finite difference in one
    random direction checks what autograd finds. The arguments are those of `estimate`. A
    `RuntimeWarning` says if the tolerance was not met in time.

    Raises:
        InputError: For a wrong model or setting, a `CoupledFBSDE`, or a model whose `__init__`
            turned a tensor that requires a gradient into a number.
        Diverged: If Y_0 or its gradient has no interval at all.
    """
    check_model(model)
    if tracking := torch.is_grad_enabled():
        _refuse_lost_gradients(model)
    wanted = _trainable(model) if tracking else {}
    with own_numerics():
        family = _family(model, wanted)
        search = DerivativeSearch(family, rtol, atol, max_seconds, seed)
        offsets = {name: _bump(family, name, FIRST_BUMP) for name in wanted}
        try:
            with search.time_limit():
                search.prepare(device, dtype)
                if tracking:
                    _warn_of_outside_tensors(search, model, wanted)
                estimate = search.estimate(offsets, forward, regressor)
                if not math.isfinite(estimate.half_width):
                    raise Diverged(f"Y_0 has no interval. {estimate.reason}")
                sources = _sources(search, model, wanted)
                looks = search.differentiate({", ".join(n): one for n, one in sources.items()})
                found = _checked(search, model, wanted, sources, [*looks.values()])
        except TimeUp:
            raise Diverged(f"Y_0 has no interval. {search.late}") from None
    if not estimate.converged:
        warnings.warn(f"Y_0 missed its tolerance. {estimate.reason}", RuntimeWarning, 2)
    gradients: dict[str, Tensor] = {}
    for names, look in found.items():
        label = ", ".join(names)
        if not np.isfinite(look.half_width).all():
            raise Diverged(f"The gradient in {label} has no interval. {look.reason}")
        if look.reason:
            message = f"The gradient in {label} missed its tolerance. {look.reason}"
            warnings.warn(message, RuntimeWarning, 2)
        parts = torch.from_numpy(look.value).split([wanted[name].numel() for name in names])
        gradients |= dict(zip(names, parts, strict=True))
    slopes = [moved_like(gradients[name], one).view(one.shape) for name, one in wanted.items()]
    y0 = search.base.x0.new_tensor(estimate.y0).to(model.x0.device)
    return _WithGradient.apply(y0, slopes, *wanted.values())


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y0: Tensor, slopes: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.slopes, ctx.parameters = slopes, parameters
        return y0.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        slopes = map(_Last.apply, ctx.slopes, ctx.parameters)
        return None, None, *(moved_like(outer, slope) * slope for slope in slopes)


class _OnlyOnce(InputError, RuntimeError):
    pass


class _Last(torch.autograd.Function):
    """A slope that depends on its parameter. As a constant, its own derivative would be zero."""

    @staticmethod
    def forward(ctx: Any, slope: Tensor, parameter: Tensor) -> Tensor:
        return slope.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> None:
        raise _OnlyOnce(
            "differentiable_y0 can be differentiated once only; take differences of its gradient, "
            "or for the Hessian in x0, call sensitivities(..., hessian=True)."
        )


def _refuse_lost_gradients(model: FBSDE) -> None:
    frozen = {name for name, one in model.named_parameters() if not one.requires_grad}
    if lost := [name for name in model._lost_gradients if name not in frozen]:
        raise InputError(
            f"{type(model).__name__}.__init__ turns {', '.join(lost)} into plain numbers, so the "
            "gradient would be incomplete. Keep tensors and compute from them in the methods, or "
            "call `sensitivities`, which needs no graph. If no gradient is wanted through such a "
            "number, make it under torch.no_grad()."
        )


def _trainable(model: Any) -> dict[str, Tensor]:
    """The tensors anywhere in the model that require a gradient, by name."""
    found: list[Tensor] = []

    def note(value: Tensor) -> Tensor:
        found.extend([value] * (value.requires_grad and value.numel() > 0))
        return value

    substituted(model, note)
    named = [*vars(model).items()]
    named += [*model.named_buffers(), *model.named_parameters()] if isinstance(model, FBSDE) else []
    names = {id(value): name for name, value in named}
    return {names.get(id(one), f"tensor {i + 1}"): one for i, one in enumerate(found)}


def _with(model: FBSDE, wanted: dict[str, Tensor], values: dict[str, Tensor]) -> FBSDE:
    """A copy of the model, with these values in the place of the wanted tensors."""
    others = {id(wanted[name]): value for name, value in values.items()}
    return substituted(model, lambda value: others.get(id(value), value.detach()))


def _family(model: FBSDE, wanted: dict[str, Tensor]) -> Family:
    def make(values: dict[str, Tensor]) -> FBSDE:
        return _with(model, wanted, values)

    return Family(make, {name: one.detach() for name, one in wanted.items()})


def _bump(family: Family, name: str, share: float) -> np.ndarray:
    """Of every entry, in a random direction."""
    units = family.units(name)
    signs = Stream(torch.zeros((), device="cpu"), "bump", name).normal(len(units)).sign()
    return share * units * to_numpy(signs)


def _sources(
    search: DerivativeSearch, model: FBSDE, wanted: dict[str, Tensor]
) -> dict[tuple[str, ...], Source]:
    """Autograd for all the tensors for which it is right, and differences for each other one."""
    if not wanted:
        return {}
    base, family, trials = search.base, search.family, Trials(search.base)

    def read(values: dict[str, Tensor]) -> Tensor:
        variant = variant_of(base, _with(model, wanted, values))
        return trials(variant.equation, leaf(trials.x), variant.x0)

    leaves = {name: leaf(moved_like(one, base.x0)) for name, one in wanted.items()}
    for one in leaves.values():
        setattr(one, KEEPS_GRAPH, True)
    continuous, sound = is_continuous(base), trials.reach_the_state()
    attached, fixed = read(leaves), {name: one.detach() for name, one in leaves.items()}
    marks = _trainable(model.marks).values() if base.jumps else ()

    def autograd_is_right(name: str, one: Tensor) -> bool:
        if any(wanted[name] is own for own in marks):  # a sample of them has no graph
            return False
        share = STEPS[one.dtype]
        step = moved_like(torch.from_numpy(_bump(family, name, share)), one).view(one.shape)
        ahead, behind, far = (
            read(fixed | {name: fixed[name] + m * step}).detach()
            for m in (1, -1, FIRST_BUMP / share)
        )
        slope = trials.along(attached, one, step)
        changed = (far != attached).logical_and(far.isfinite()).any(1)
        if slope is None and not changed.any():
            _warn_if_unused(base.name, name, wanted)
        # It may move a discontinuity of a payoff, which autograd would not see.
        many = one.numel() > FEW or len(leaves) > FEW // 4
        smooth = continuous or (
            many and follows_discontinuities(search.plan) and not changed[: trials.payoffs].any()
        )
        return sound and smooth and slope is not None and trials.agree(slope, ahead, behind)

    sources, together = dict[tuple[str, ...], Source](), {}
    for name, one in leaves.items():
        if autograd_is_right(name, one):
            together[name] = one
        else:
            sources[name,] = search.differences(name)
    if together:
        variant = variant_of(base, _with(model, wanted, fixed | together))
        sources[tuple(together)] = _Autograd(search, variant, list(together.values()))
    return sources


def _warn_if_unused(model: str, name: str, wanted: dict[str, Tensor]) -> None:
    """Unless the model holds a tensor that was computed from it, which passes the gradient on."""
    if not any(wanted[name] is end for one in wanted.values() for end in leaves_behind(one)):
        warnings.warn(
            f"No method of {model} reads {name}, so its gradient is zero. If the model was given a "
            "number that was made from it, give it the tensor, or call `sensitivities`.",
            ModelWarning,
            stacklevel=5,
        )


def _warn_of_outside_tensors(
    search: DerivativeSearch, model: FBSDE, wanted: dict[str, Tensor]
) -> None:
    trials = Trials(search.base)
    try:
        values = trials(
            variant_of(search.base, _with(model, wanted, {})).equation, x := leaf(trials.x)
        )
    except RuntimeError:  # the model refuses autograd
        return
    if outside := [end for end in leaves_behind(values) if end is not x]:
        warnings.warn(
            f"{search.base.name} reads a tensor of shape {tuple(outside[0].shape)} that requires a "
            "gradient and is not an attribute of it. That tensor gets none; make it an attribute.",
            ModelWarning,
            stacklevel=3,
        )


def _checked(
    search: DerivativeSearch,
    model: FBSDE,
    wanted: dict[str, Tensor],
    sources: dict[tuple[str, ...], Source],
    looks: list[Look],
) -> dict[tuple[str, ...], Look]:
    """The looks by their tensors. Differences replace autograd's, if one of them contradicts it."""
    found = dict(zip(sources, looks, strict=True))
    for names in (names for names in sources if isinstance(sources[names], _Autograd)):
        if not _is_contradicted(search, model, wanted, names, found[names]):
            continue
        if sum(wanted[name].numel() for name in names) > _MOST_DIFFERENCED:
            raise InputError(
                f"Autograd misses a part of the gradient in {', '.join(names)}, as it does where a "
                "parameter moves a discontinuity, and they have too many entries for differences. "
                "Smooth the discontinuity, or set requires_grad=False on what moves it."
            )
        del found[names]
        again = search.differentiate({name: search.differences(name) for name in names})
        found |= {(name,): look for name, look in again.items()}
    return found


def _is_contradicted(
    search: DerivativeSearch,
    model: FBSDE,
    wanted: dict[str, Tensor],
    names: tuple[str, ...],
    look: Look,
) -> bool:
    """By a rough difference in one random direction, which gets no more time than the rest took."""
    directions = {name: _bump(search.family, name, 1.0) for name in names}

    def move(offsets: np.ndarray) -> Variant:
        moved = search.family.model({name: offsets[0] * one for name, one in directions.items()})
        return variant_of(search.base, moved)

    direction = np.concatenate([*directions.values()])
    own, width = look.value @ direction, float(np.linalg.norm(look.half_width * direction))
    tolerance = Tolerance(width, _CHECKED_TO, np.array([LEAST]))
    with suppress(TimeUp, InputError), search.time_limit(time.monotonic() - search.started + 1):
        source = Differences(tolerance, "a direction", move, np.array([FIRST_BUMP]))
        (check,) = search.differentiate({"check": source}).values()
        slack = 2 * (check.half_width[0] + width) + _CHECKED_TO / 2 * abs(own)
        return bool(abs(check.value[0] - own) > slack)
    return False


@dataclass(frozen=True)
class _ByLength(Tolerance):
    """On the length of each tensor's gradient, whose entries have these `starts`."""

    starts: np.ndarray

    def shares(self, widths: np.ndarray, value: np.ndarray) -> np.ndarray:
        counts = np.diff(self.starts, append=len(value))
        widths, value = (
            np.sqrt(np.add.reduceat(v**2, self.starts) / counts).repeat(counts)
            for v in (widths, value)
        )
        return super().shares(widths, value)


class _Autograd(Source):
    """One backward pass gives all entries, but only their sum over the paths."""

    replicates, apart = 8, True

    def __init__(self, search: DerivativeSearch, variant: Variant, leaves: list[Tensor]) -> None:
        counts = [one.numel() for one in leaves]
        # The change of Y_0 as a whole tensor is scaled, shared among its entries.
        units = [(float(one.detach().norm()) or 1.0) * one.numel() ** 0.5 for one in leaves]
        least, starts = LEAST / np.repeat(units, counts), np.cumsum([0, *counts[:-1]])
        super().__init__(_ByLength(search.atol, search.rtol, least, starts))
        self._variant, self._leaves = variant, leaves

    def sample(self, ladder: Ladder, draws: SobolNoise) -> np.ndarray:
        # The start has a graph, since a model's methods keep theirs only if an argument has one.
        x0, rows = self._variant.x0 + leaf(self._variant.x0.new_zeros(draws.paths, 1)), []
        for y in ladder.values(self._variant, draws, x0):
            slopes = torch.autograd.grad(y.mean(), self._leaves, materialize_grads=True)
            rows.append(torch.cat([slope.flatten() for slope in slopes]))
        return to_numpy(torch.stack(rows))[None]
