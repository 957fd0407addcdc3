"""Modules of earlier releases that now lie elsewhere. Programs and pickles may still name them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "base": "problem.base",
    "calls": "checks.calls",
    "closed_form": "checks.closed_form",
    "equation": "equation.base",
    "exact_steps": "checks.exact_steps",
    "gradients": "equation.gradients",
    "habits": "adapter.guarded",
    "manufactured": "problem.manufactured",
    "noise": "problem.sigma",
    "policy": "policy",
    "probe": "checks.probe",
    "rows": "checks.rows",
    "steered": "equation.steered",
    "structure": "equation.structure",
    "timeline": "checks.timeline",
}


class MovedModules(MetaPathFinder, Loader):
    """The last finder to be asked, so it answers only for modules that have no file."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.rpartition(".")
        moved = package in ("bsde_torch.models", "bsde_torch.problem") and module in _HOMES
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        home = _HOMES[module.__name__.rpartition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"bsde_torch.{home}")
