"""A private copy of a model, whose methods may edit their arguments or mix precisions."""

import copy
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from bsde_torch.core.errors import InputError


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """`change` on each member of nested lists, tuples and dictionaries."""
    if type(value) in (list, tuple):
        return type(value)(_mapped(change, item) for item in value)
    if type(value) is dict:
        return {key: _mapped(change, item) for key, item in value.items()}
    return change(value)


def placed(module: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A copy of a module on a device and dtype, so that the user's own object never changes."""
    twins: dict[int, Any] = {}

    def move(value: Any) -> Any:
        if isinstance(value, Tensor):
            wanted = dtype if value.is_floating_point() else value.dtype
            return value.detach().to(device, wanted, copy=True)
        if not isinstance(value, nn.Module):
            return value
        if id(value) not in twins:
            twin = twins[id(value)] = copy.copy(value)
            twin.__dict__ = _mapped(move, vars(value))
            for store in ("_buffers", "_parameters", "_modules"):
                twin.__dict__[store] = _mapped(move, dict(vars(value)[store]))
        return twins[id(value)]

    return move(module)


class _Converting(TorchFunctionMode):
    """Brings the tensors that `placed` cannot reach, such as globals, to those of `like`."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.dtype, self.device = like.dtype, like.device

    def _converted(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        return value.to(self.device, self.dtype if value.is_floating_point() else value.dtype)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__get__", "numpy", "__array__"):
            return func(*args, **(kwargs or {}))
        if name == "float":
            return args[0].to(self.dtype)
        # What is written to must stay the same tensor.
        written = name.endswith("_") and not name.endswith("__")
        kept = int(written or name in ("__setitem__", "__iadd__", "__isub__", "__imul__"))
        rest, options = _mapped(self._converted, (tuple(args[kept:]), kwargs or {}))
        return func(*args[:kept], *rest, **options)


class Guarded:
    """A method of a placed model. It gets copies of its arguments if it `copies`."""

    def __init__(self, model: Any, name: str, copies: bool) -> None:
        self.method, self.label = getattr(model, name), f"{type(model).__name__}.{name}"
        self.like, self.copies, self._completed = model.x0, copies, partial(model._completed, name)
        #: Whether it has turned out to need its own tensors converted at every call.
        self.converts = False
        #: Whether it has been seen to edit an argument.
        self.edits = False

    def __call__(self, *args: Any, **options: Any) -> Any:
        args = args if options else self._completed(args)
        if not self.converts:
            try:
                value = self._call(args, options)
                if not self._lost_digits(value):
                    return value
            except RuntimeError as error:
                if not any(word in str(error) for word in ("type", "Double", "Float", "device")):
                    raise
        with _Converting(self.like):
            value = self._call(args, options)
        self.converts = True
        return value

    def _lost_digits(self, value: Any) -> bool:
        coarse = isinstance(value, Tensor) and value.dtype == torch.float32 != self.like.dtype
        return coarse and value.ndim > 0 and bool((value != value[:1]).any())

    def _call(self, given: tuple[Any, ...], options: dict[str, Any]) -> Any:
        args, careful = given, self.edits
        if self.copies:
            args = _mapped(lambda arg: arg.clone() if isinstance(arg, Tensor) else arg, given)
        tensors = [arg for arg in args if isinstance(arg, Tensor) and not arg.is_inference()]
        versions = [tensor._version for tensor in tensors]
        if careful:
            # Autograd must keep the values as they were before an edit.
            with torch.autograd.graph.saved_tensors_hooks(lambda v: v.detach().clone(), _same):
                value = self.method(*args, **options)
        else:
            value = self.method(*args, **options)
        if versions != [tensor._version for tensor in tensors]:
            if not self.copies:
                raise InputError(
                    f"{self.label} edits an argument in place on rare states only, too late to "
                    "be given a copy; write x = x.clamp(...) and the like for x.clamp_(...)."
                )
            self.edits = True
            if not careful:
                return self._call(given, options)
        return value


def _same(value: Tensor) -> Tensor:
    return value


def guarded(model: Any, device: torch.device, dtype: torch.dtype, copying: Collection[str]) -> Any:
    """A placed model whose methods are guarded. Those named in `copying` get copies."""
    twin = placed(model, device, dtype)
    for name in model._user_methods:
        if callable(getattr(twin, name, None)):
            twin.__dict__[name] = Guarded(twin, name, name in copying)
    return twin
