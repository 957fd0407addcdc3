"""Copies of a model, so that neither it nor a solution changes when the other does."""

import copy
import copyreg
import functools
from collections.abc import Callable
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import _SpectralNorm

from bsde_torch.core.devices import moved_to

_MODULE_STORES = ("_buffers", "_parameters", "_modules")
#: A tensor with this attribute stays connected to its placed copy, for derivatives in it.
KEEPS_GRAPH = "_bsde_keeps_graph"


class _Copier:
    """Unlike `copy.deepcopy`, it takes tensors with a graph, and shares what cannot be copied."""

    def __init__(self, move: Callable[[Tensor], Tensor], objects: bool) -> None:
        self._move, self._objects = move, objects
        # The original is kept too, so that its id is not given to another object.
        self._twins: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._twins:
            self._noted(value, self._copied(value))
        return self._twins[id(value)][1]

    def _noted(self, value: Any, twin: Any) -> Any:
        self._twins[id(value)] = value, twin
        return twin

    def _copied(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._move(value)
        if isinstance(value, torch.jit.ScriptModule):
            with torch.no_grad():
                return copy.deepcopy(value)._apply(self._move)
        if isinstance(value, nn.Module):
            return self._module(value)
        if type(value) in (list, dict):
            return self._container(value)
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_fields")):
            return tuple.__new__(type(value), map(self, value))
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self(value.__self__))
        if type(value) is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, FunctionType):
            return self._function(value)
        return self._object(value) if self._objects else value

    def _container(self, value: Any) -> Any:
        twin = self._noted(value, copy.copy(value))
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            twin[key] = self(item)
        return twin

    def _module(self, module: nn.Module) -> nn.Module:
        twin = self._noted(module, object.__new__(type(module)))
        for name, item in vars(module).items():
            vars(twin)[name] = self(dict(item) if name in _MODULE_STORES else item)
        if isinstance(twin, _SpectralNorm):
            twin.training = False  # or each call would refine the norm, and so change the model
        return twin

    def _function(self, function: FunctionType) -> FunctionType:
        """A lambda that closes over `self` is made to close over the copy."""
        cells = function.__closure__ or ()
        own = [isinstance(v := _content(c), nn.Module) and id(v) in self._twins for c in cells]
        if not any(own):
            return function
        closure = tuple(
            CellType(self(cell.cell_contents)) if ours else cell
            for cell, ours in zip(cells, own, strict=True)
        )
        twin = FunctionType(
            function.__code__, function.__globals__, None, function.__defaults__, closure
        )
        twin.__kwdefaults__ = function.__kwdefaults__
        return functools.update_wrapper(twin, function)  # type: ignore[return-value]

    def _object(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | set):
            return value.copy()
        if isinstance(value, type | ModuleType):
            return value
        try:
            if isinstance(value, list | dict):
                return self._container(value)
            slots = copyreg._slotnames(type(value))  # type: ignore[attr-defined]
            twin = copy.copy(value) if slots or hasattr(value, "__dict__") else value
            if twin is not value:
                self._noted(value, twin)
                for name in (*getattr(value, "__dict__", ()), *slots):
                    object.__setattr__(twin, name, self(object.__getattribute__(value, name)))
        except Exception:  # an open file, for one
            return value
        return twin


def _content(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return None


def placed(module: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A copy of a module on a device and dtype. Other objects that it holds are shared."""

    def move(value: Tensor) -> Tensor:
        value = value if getattr(value, KEEPS_GRAPH, False) else value.detach()
        return moved_to(value, device, dtype if value.is_floating_point() else value.dtype, True)

    return _Copier(move, objects=False)(module)


def snapshot(module: Any, objects: bool = True) -> Any:
    """A copy of a module as it is, and of the `objects` that it holds, such as dataclasses."""
    storages: dict[int, Any] = {}  # `deepcopy` keeps views of one tensor as views of one copy
    return _Copier(lambda value: copy.deepcopy(value.detach(), storages), objects)(module)


def substituted(module: Any, substitute: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a module and of its objects, with a substitute for each tensor in them."""
    return _Copier(substitute, objects=True)(module)
