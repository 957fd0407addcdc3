"""Running a user's method whose own tensors are of another dtype or device than its arguments."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bsde_torch.core.devices import moved_to

_FACTORIES = frozenset(
    ["zeros", "ones", "empty", "full", "eye", "tensor", "as_tensor", "arange", "linspace"]
)
_WRITING_OPERATORS = frozenset(
    f"__{name}__" for name in ("setitem", "iadd", "isub", "imul", "itruediv", "idiv", "ipow")
)
# These give a view of their first argument, and read the second for its shape alone.
_VIEWS_LIKE = frozenset(["view_as", "reshape_as", "expand_as"])


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """`change` on each member of nested lists, tuples and dictionaries."""
    if type(value) in (list, tuple):
        return type(value)(mapped(change, item) for item in value)
    if type(value) is dict:
        return {key: mapped(change, item) for key, item in value.items()}
    return change(value)


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif type(value) in (list, tuple, dict):
        for item in value.values() if type(value) is dict else value:
            yield from _tensors(item)


class Converting(TorchFunctionMode):
    """Makes new tensors like `like`, and converts the operands of an operation that mixes kinds.

    A conversion is a copy. So a tensor is never converted to take a view of it or to write to it.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self._like = like

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, like = getattr(func, "__name__", ""), self._like
        args, options = mapped(self._widened, (tuple(args), kwargs or {}))
        if isinstance(out := options.get("out"), Tensor):  # autograd takes a copy, and no `out=`
            value = self.__torch_function__(func, types, args, options | {"out": None})
            return (out if out.shape == value.shape else out.resize_(value.shape)).copy_(value)
        if name == "float":
            return args[0].to(like.dtype)
        if name in _FACTORIES and not list(_tensors(args)):
            return self._made(func, args, options)
        if name in _WRITING_OPERATORS or (name.endswith("_") and not name.endswith("__")):
            target = args[0] if args and isinstance(args[0], Tensor) else like
            return func(*args[:1], *_like(target, args[1:]), **_like(target, options))
        if name not in _VIEWS_LIKE and _are_mixed(list(_tensors((args, options)))):
            args, options = _like(like, (args, options))
        return func(*args, **options)

    def _widened(self, value: Any) -> Any:
        return self._like.dtype if value is torch.float32 else value

    def _made(self, factory: Callable[..., Tensor], args: Any, options: dict[str, Any]) -> Tensor:
        value = factory(*args, **options)
        dtype = self._like.dtype if value.is_floating_point() else value.dtype
        if (value.dtype, value.device) == (dtype, self._like.device):
            return value
        # Made again, since a cast would not bring back the digits of 0.1.
        return factory(*args, **options | {"dtype": dtype, "device": self._like.device})


def _are_mixed(tensors: list[Tensor]) -> bool:
    dtypes = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
    return len(dtypes) > 1 or len({tensor.device for tensor in tensors}) > 1


def _like(like: Tensor, nested: Any) -> Any:
    def converted(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        floats = value.is_floating_point() and like.is_floating_point()
        return moved_to(value, like.device, like.dtype if floats else value.dtype)

    return mapped(converted, nested)
