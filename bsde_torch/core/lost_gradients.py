"""Noticing that a constructor turns a trainable tensor into a number, which autograd cannot follow.

Nothing in the finished object shows it, so the constructor is watched while it runs.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from bsde_torch.core.calculus import leaves_behind

Init = TypeVar("Init", bound=Callable[..., None])

# The names of the operations. The last two copy the numbers of a tensor or of a list of them.
_TO_NUMBERS = ("item", "__float__", "tolist", "numpy", "__array__", "tensor", "new_tensor")


class _Watch(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        #: The trainable tensors from which numbers were made.
        self.lost: list[Tensor] = []
        # By id, the tensors that have lost their graph, each with the trainable ones behind it.
        self._detached: dict[int, tuple[Tensor, list[Tensor]]] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        value, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        if not torch.is_grad_enabled():  # the user's way to say that no gradient is wanted
            return value
        given = args[1:] if name == "new_tensor" else args
        flat = (one for arg in given for one in (arg if type(arg) in (list, tuple) else [arg]))
        behind = [source for one in flat if isinstance(one, Tensor) for source in self._behind(one)]
        if name in _TO_NUMBERS:
            self.lost += behind
        elif behind and isinstance(value, Tensor) and not value.requires_grad:
            # Comparisons have no gradient, and zeros_like and its kind read only a shape.
            shaped = name.endswith("_like") or name.startswith("new_")
            if value.is_floating_point() and not shaped:
                self._detached[id(value)] = value, behind
        return value

    def _behind(self, value: Tensor) -> list[Tensor]:
        return [value] if value.requires_grad else self._detached.get(id(value), (value, []))[1]


def noting_lost_gradients(init: Init) -> Init:
    """Wrap a module's `__init__`, so that `_lost_gradients` names the tensors that it cut off."""

    @functools.wraps(init)
    def watched(self: nn.Module, /, *args: Any, **options: Any) -> None:
        with _Watch() as watch:
            init(self, *args, **options)
        if watch.lost:
            arguments = inspect.signature(init).bind(self, *args, **options).arguments
            named = [*arguments.items(), *vars(self).items(), *self.named_parameters()]
            names = {id(value): name for name, value in named}
            lost = (one for found in watch.lost for one in _nameable(found, names))
            labels = (names.get(id(one), f"a tensor of shape {tuple(one.shape)}") for one in lost)
            vars(self)["_lost_gradients"] = tuple(dict.fromkeys(labels))

    return cast(Init, watched)


def _nameable(value: Tensor, names: dict[int, str]) -> list[Tensor]:
    return [value] if id(value) in names or value.is_leaf else leaves_behind(value)
