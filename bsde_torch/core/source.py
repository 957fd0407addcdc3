"""A digest of the code behind a user's scheme, regressor or network, to notice an edit."""

import ast
import functools
import hashlib
import inspect
import sys
import textwrap
from collections.abc import Iterator
from types import FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor

# Their code changes with their version, which is no reason to refuse a folder.
_LIBRARIES = {"bsde_torch", "torch", "lightning", "numpy", "scipy", *sys.stdlib_module_names}
_CONSTANTS = (bool, int, float, str, type(None))


def code_digest(part: Any) -> str | None:
    """Of the user's classes and functions that `part` holds, and of all that their code names.

    Comments and layout do not count. None if it holds none of the user's code.
    """
    texts = sorted(set(_texts(part, {})))
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16] if texts else None


def _package(value: Any) -> str:
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return str(module).partition(".")[0]


def _is_users(value: Any) -> bool:
    return _package(value) == "__main__" or _package(value) not in _LIBRARIES


def _texts(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if id(value) in seen or isinstance(value, (*_CONSTANTS, Tensor, ModuleType)):
        return
    seen[id(value)] = value
    if isinstance(value, type | FunctionType):
        for one in filter(_is_users, getattr(value, "__mro__", [value])):
            yield from _definition(one, seen)
        members: Any = [getattr(value, "__wrapped__", None)]
    elif isinstance(value, MethodType):
        members = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        members = [value.func, value.args, value.keywords]
    elif isinstance(value, list | tuple | dict):
        members = value.values() if isinstance(value, dict) else value
    elif _is_users(type(value)) or callable(value) or _package(type(value)) == "bsde_torch":
        members = [type(value), *getattr(value, "__dict__", {}).values()]
    else:
        members = []
    for member in members:
        yield from _texts(member, seen)


def _definition(code: Any, seen: dict[int, Any]) -> Iterator[str]:
    """The text of a class or a function, and the texts of the globals that it names."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
    except (OSError, TypeError, SyntaxError):  # it has no file, or is part of a longer expression
        yield code.__qualname__
        # A class of a notebook: its methods are all that shows an edit.
        for method in vars(code).values() if isinstance(code, type) else ():
            if isinstance(method, FunctionType):
                own = method.__code__
                constants = [value for value in own.co_consts if _is_constant(value)]
                yield f"{own.co_qualname} {own.co_code.hex()} {own.co_names} {constants}"
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
            node.body = node.body[1:] or [ast.Pass()]
    yield ast.unparse(tree)
    for node in ast.walk(tree):
        if (value := _named(node, sys.modules.get(code.__module__))) is not None:
            if _is_constant(value):
                yield f"{ast.unparse(node)} = {value!r}"
            yield from _texts(value, seen)


def _named(node: ast.AST, module: ModuleType | None) -> Any:
    """What `name` or `users_module.name` stands for at the top level of a module, if anything."""
    if isinstance(node, ast.Name):
        return getattr(module, node.id, None)
    if isinstance(node, ast.Attribute):
        owner = _named(node.value, module)
        if isinstance(owner, ModuleType) and _is_users(owner):
            return getattr(owner, node.attr, None)
    return None


def _is_constant(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_constant, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _CONSTANTS)
