"""Modules of earlier releases that now lie elsewhere. Programs and pickles may still name them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_OF_MODELS = {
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
_HOMES = {
    **{
        f"{package}.{old}": new
        for package in ("models", "problem")
        for old, new in _OF_MODELS.items()
    },
    "estimation.bundle": "correction.walk",
    "estimation.correction": "correction.at_x0",
    "estimation.curvature": "correction.curvature",
    "estimation.linearised": "correction.linearised",
    "estimation.remainder": "correction.remainder",
}


class MovedModules(MetaPathFinder, Loader):
    """The last finder to be asked, so it answers only for modules that have no file."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == "bsde_torch" and module in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        home = _HOMES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"bsde_torch.{home}")
