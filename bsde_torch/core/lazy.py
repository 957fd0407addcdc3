"""Names whose modules are imported when they are first asked for."""

import ast
import importlib
import sys
from collections.abc import Callable, Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any


class Lazy(Mapping[str, Any]):
    """`homes` gives each name a place in this library, such as "schemes.explicit.Explicit"."""

    def __init__(self, homes: Mapping[str, str]) -> None:
        self._homes, self._found = homes, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._found:
            module, _, own = self._homes[name].rpartition(".")
            self._found[name] = getattr(importlib.import_module(f"bsde_torch.{module}"), own)
        return self._found[name]

    def __contains__(self, name: object) -> bool:
        return name in self._homes

    def __iter__(self) -> Iterator[str]:
        return iter(self._homes)

    def __len__(self) -> int:
        return len(self._homes)

    def attribute(self, name: str) -> Any:
        """For a module's `__getattr__`."""
        if name not in self:
            raise AttributeError(f"this module of bsde_torch has no attribute {name!r}")
        return self[name]


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, for what it imports under `TYPE_CHECKING`."""
    module = sys.modules[package]
    tree = ast.parse(Path(str(module.__file__)).read_text(encoding="utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    homes = {
        alias.name: f"{line.module}.{alias.name}".removeprefix("bsde_torch.")
        for line in block.body
        if isinstance(line, ast.ImportFrom) and line.module != package
        for alias in line.names
    }
    exports = Lazy(homes)

    def attribute(name: str) -> Any:
        if name in exports:
            return vars(module).setdefault(name, exports[name])
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute, lambda: list(module.__all__)
