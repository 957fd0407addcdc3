"""The adapter around a user's methods, which may work in place or mix precisions."""

import math
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bsde_torch.adapter.copies import placed, snapshot
from bsde_torch.adapter.extrapolation import IN_A_MODEL, tolerating
from bsde_torch.adapter.many_times import ManyTimes, is_mapping
from bsde_torch.adapter.precision import Converting, mapped
from bsde_torch.core import limits
from bsde_torch.core.calculus import mean_size
from bsde_torch.core.deadline import check_time
from bsde_torch.core.devices import moved_to
from bsde_torch.core.errors import InputError
from bsde_torch.core.switches import set_to
from bsde_torch.problem.base import conform
from bsde_torch.problem.manufactured import Manufactured

# Words of the errors that `Converting` mends.
_MENDABLE = ("type", "Double", "Float", "device", "out=")
_BLOWN_UP = 1e15  # a NaN from arguments this large is an effect of divergence, not its cause
_SHOWN = 4  # coordinates in a message
_ALTERED = 1e-2  # of a result's size; far more than float32 explains
_MOST_ALTERED = 0.1  # of the states, since rounding may take a few across a discontinuity
#: The methods for which a constant stands for a value in every coordinate.
GIVING_STATES = ("drift", "diffusion", "exact_step", "jump")
_TIMELESS = ("terminal", "nonlinearity")
# These use autograd, which `vmap` cannot follow, and only hand t to other guarded methods.
_PASS_TIMES_ON = (Manufactured.driver, Manufactured.source)
_looking: ContextVar[bool] = ContextVar("looking", default=False)


def looks_for_nan(device: torch.device) -> bool:
    """On a GPU each look would cost a wait, so it is made only after a fit has failed."""
    return _looking.get() or not limits.pays_by_operation(device)


def looking_for_nan() -> AbstractContextManager[None]:
    return set_to(_looking, True)


class Guarded:
    """A method of a placed model. It gets copies of its arguments if it `copies`.

    In the place of t it takes k times too, with k blocks of rows in each of the other arguments.
    """

    def __init__(self, model: Any, name: str, copies: bool) -> None:
        self.method, self.label = getattr(model, name), f"{type(model).__name__}.{name}"
        self.like, self.copies, self._completed = model.x0, copies, partial(model._completed, name)
        #: Whether it has turned out to need its own tensors converted at every call.
        self.converts = False
        #: Whether it has been seen to edit an argument.
        self.edits = False
        #: Where it last made a NaN of ordinary arguments, in words.
        self.nan: str | None = None
        # Whether it overwrites values that autograd needs; None until autograd has been through.
        self._overwrites: bool | None = None
        self._float32_is_harmless = False
        self._takes_time, self._many = name not in _TIMELESS, ManyTimes()
        self._gives_states = name in GIVING_STATES
        self._spreads_times = getattr(self.method, "__func__", None) in _PASS_TIMES_ON

    def __call__(self, *args: Any, **options: Any) -> Any:
        check_time()
        args = args if options else self._completed(args)
        if is_mapping.get():
            with Converting(self.like) if self.converts else nullcontext():
                return self.method(*mapped(_cloned, args), **options)
        if self._takes_time and args and getattr(args[0], "ndim", 0) == 1 and not options:
            return self.method(*args) if self._spreads_times else self._many(self._block, *args)
        tensors = [arg for arg in (*args, *options.values()) if isinstance(arg, Tensor)]
        differentiated = any(tensor.requires_grad for tensor in tensors)
        with tolerating(IN_A_MODEL):
            value = self._in_full_precision(partial(self._call, args, options, differentiated))
        if not isinstance(value, Tensor):
            return value
        self._note_nan(value.detach(), tensors)
        # A network outside the model would otherwise chain its graph from step to step.
        return value.detach() if value.requires_grad and not differentiated else value

    def _block(self, t: Tensor, x: Tensor, *others: Any) -> Tensor:
        return conform(self(t, x, *others), x, x.shape if self._gives_states else x.shape[:1])

    def _in_full_precision(self, call: Callable[[], Any]) -> Any:
        plain = None
        if not self.converts:
            try:
                if not self._may_have_lost_digits(plain := call()):
                    return plain
            except RuntimeError as error:
                if not any(word in str(error) for word in _MENDABLE):
                    raise
        with Converting(self.like):
            value = call()
        if plain is not None and torch.equal(plain.to(value), value):
            self._float32_is_harmless = True  # as in 2.5 * (x >= 80)
        else:
            self.converts = True
        return value

    def _may_have_lost_digits(self, value: Any) -> bool:
        coarse = isinstance(value, Tensor) and value.dtype == torch.float32 != self.like.dtype
        if not coarse or self._float32_is_harmless:
            return False
        return value.ndim > 0 and bool((value != value[:1]).any())

    def _call(self, given: tuple[Any, ...], options: dict[str, Any], differentiated: bool) -> Any:
        args, careful = given, differentiated and (self.edits or self._overwrites is not False)
        if self.copies:
            args = mapped(_cloned, given)
        tensors = [arg for arg in args if isinstance(arg, Tensor) and not arg.is_inference()]
        versions = [tensor._version for tensor in tensors]
        value = self._keeping_saved(args, options) if careful else self.method(*args, **options)
        if versions != [tensor._version for tensor in tensors]:
            if not self.copies:
                raise InputError(
                    f"{self.label} edits an argument in place, which it did not do when the model "
                    "was checked; write x = x.clamp(...) instead of x.clamp_(...), and so on."
                )
            self.edits = True
            if differentiated and not careful:
                return self._call(given, options, differentiated)
        return value

    def _keeping_saved(self, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Call it so that autograd keeps its values as they were before any edit."""
        saved: list[tuple[Tensor, int]] = []

        def keep(value: Tensor) -> Tensor:
            saved.append((value.detach(), value._version))
            return value.detach().clone()

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda value: value):
            value = self.method(*args, **options)
        if saved and not self._overwrites:
            self._overwrites = any(tensor._version != version for tensor, version in saved)
        saved.clear()
        return value

    def _note_nan(self, value: Tensor, args: list[Tensor]) -> None:
        if not looks_for_nan(value.device) or not value.ndim:
            return
        value = value[:1] if value.stride(0) == 0 else value
        if not math.isnan(value.sum()):
            return
        bad = value.isnan().reshape(len(value), -1).any(1)
        rows = [arg.detach()[: len(value)].reshape(len(value), -1) for arg in args if arg.ndim]
        for arg in rows:
            bad &= (arg.abs() < _BLOWN_UP).all(1)
        if bad.any():
            shown = [f"{arg.detach().item():.3g}" for arg in args if not arg.ndim]
            shown += [_in_brief(arg[bad][0]) for arg in rows]
            self.nan = f"{self.label}({', '.join(shown)}) is NaN"


def _cloned(arg: Any) -> Any:
    return arg.clone() if isinstance(arg, Tensor) else arg


def _in_brief(row: Tensor) -> str:
    numbers = [f"{value:.3g}" for value in row[:_SHOWN].tolist()] + ["..."] * (len(row) > _SHOWN)
    return numbers[0] if len(row) == 1 else f"[{', '.join(numbers)}]"


def guarded(model: Any, device: torch.device, dtype: torch.dtype, copying: Collection[str]) -> Any:
    """A placed model whose methods are guarded. Those named in `copying` get copies."""
    twin = placed(model, device, dtype)
    for name in model._user_methods:
        if callable(getattr(twin, name, None)):
            twin.__dict__[name] = Guarded(twin, name, name in copying)
    return twin


def check_adapted(model: Any, twin: Any, calls: dict[str, tuple[Any, ...]]) -> None:
    """Refuse a method of the guarded twin that does not return what the model's own does."""
    own = snapshot(model, objects=False)
    for name, args in calls.items():
        if (plain := _unadapted(getattr(own, name), args, model.x0.device)) is None:
            continue
        found, (wanted, rounding) = getattr(twin, name)(*args), plain
        size = wanted.abs() + mean_size(wanted)
        differs = (found - wanted).abs() > _ALTERED * size + 100 * rounding
        if torch.atleast_1d(differs).double().mean(0).max() > _MOST_ALTERED:
            raise InputError(
                f"{getattr(twin, name).label} returns other values on the solver's float64 copy of "
                "the model. Make its tensors from x, as with x.new_zeros(...), and do not keep a "
                "view of one attribute in another."
            )


def _unadapted(
    method: Callable[..., Any], args: tuple[Any, ...], device: torch.device
) -> tuple[Tensor, Tensor] | None:
    """Its result in a dtype that it takes as it is, and the most that rounding changes that."""

    def result(dtype: torch.dtype, nudge: float) -> Tensor:
        given = [moved_to(a * nudge, device, dtype) if isinstance(a, Tensor) else a for a in args]
        return torch.as_tensor(method(*given), device=device).detach().cpu().double().clone()

    for dtype in (torch.float64, torch.float32):
        with suppress(Exception):
            value, nudged = (result(dtype, 1 + k * torch.finfo(dtype).eps) for k in (0, 2))
            return value, torch.atleast_1d(nudged - value).abs().median(0).values
    return None


def source_of_nan(model: Any) -> str | None:
    """A call in which a method of a guarded model made a NaN, in words; None if there was none."""
    methods = (method for method in vars(model).values() if isinstance(method, Guarded))
    return next((method.nan for method in methods if method.nan), None)
