"""Modules and names of earlier releases that now lie elsewhere. Programs may still import them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from bsde_torch.core.lazy import Lazy


def _each(old: str, new: str, modules: str) -> dict[str, str]:
    return {f"{old}.{name}": f"{new}.{name}" for name in modules.split()}


def _in(module: str, names: str) -> dict[str, str]:
    return {name: f"{module}.{name}" for name in names.split()}


MODULES = {
    **_each("models", "problem", "base manufactured"),
    **_each("schemes", "backward", "base divergence functions monitor regression value_fits"),
    **_each("schemes", "estimation", "averaged discounting"),
    **_each(
        "schemes.training", "training", "checkpoint checks coefficients landings loop networks"
    ),
    **_each("schemes.training", "training", "path_fit path_scheme paths scheme value"),
    **_each("events", "contracts", "barrier base boundary choices moves payment"),
    **_each("equation", "contracts", "bridge passage schedule step_events"),
    **_each("equation", "estimation", "linear_drift steered"),
    **_each("problem", "contracts", "reflected stopped"),
    **_each("problem", "jumps", "marks quantisation"),
    **_each("forward", "correction", "importance noise"),
    **_each("estimation", "correction", "curvature linearised remainder"),
    "core.whitening": "ridge.whitening",
    "equation.poisson": "jumps.poisson",
    "estimation.bundle": "correction.walk",
    "estimation.correction": "correction.at_x0",
    "expectations.formula": "ridge.formula",
    "expectations.jumping": "jumps.expectation",
    "expectations.lattice": "lattice.rule",
    "expectations.stratified": "lattice.stratified",
    "forward.brownian": "analysis.brownian",
    "problem.jumps": "jumps.model",
    "regressors.by_date": "training.by_date",
    "regressors.payoff_net": "contracts.payoff_net",
    "regressors.ridge": "ridge.function",
    "regressors.ridge_fit": "ridge.regressor",
    "regressors.ridge_values": "ridge.values",
    "schemes.descent": "training.descent",
    "schemes.fronts": "backward.value_fits",
    "schemes.gradient_fits": "ridge.gradient_fits",
    "schemes.training": "training",
    "schemes.training.record": "backward.functions",
    "solver.lightning_module": "training.lightning_module",
}
for _old in ("models", "problem"):
    MODULES |= _each(_old, "checks", "calls closed_form exact_steps probe rows timeline")
    MODULES |= _each(_old, "equation", "gradients structure") | _each(_old, "estimation", "steered")
    MODULES |= {f"{_old}.equation": "equation.base", f"{_old}.habits": "adapter.guarded"}
    MODULES |= {f"{_old}.noise": "problem.sigma", f"{_old}.policy": "policy"}

#: By today's module, the names that have left it.
NAMES = {
    "analysis.rivals": _in("analysis.rival_study", "RivalStudy"),
    "checks.findings": _in("contracts.checks", "pays_nothing_negative"),
    "contracts.base": _in("equation.events", "Span"),
    "correction.at_x0": _in("correction.sums", "EffectiveSizes"),
    "equation.discontinuities": _in("lattice.surfaces", "Surface excess find_surface located"),
    "equation.structure": _in("ridge.shape", "Shape edge_rank shape_of")
    | _in("contracts.checks", "is_nonnegative")
    | _in("estimation.assumptions", "only_discounts"),
    "estimation.steered": _in("correction.coverage", "driver_pull"),
    "expectations": _in("ridge.formula", "Formula")
    | _in("lattice.rule", "Lattice")
    | _in("jumps.expectation", "MarkSample expected"),
    "forward.chain": _in("analysis.follower", "Follower"),
    "forward.resolution": _in("correction.resolving", "Resolved resolving_grid"),
    "forward.starts": _in("correction.coverage", "Sites"),
    "forward.steps": _in("estimation.steps", "ExponentialEuler LogEuler"),
    "jumps.poisson": _in("equation.jumps", "NoJumps jumps_of"),
    "policy": _in("analysis.defaults", "eval_paths ladder")
    | _in("ridge.shape", "suits_formulas")
    | _in("training.descent", "descent_paths"),
    "report.leaderboard": _in("report.lineup", "contestants varied_parts"),
    "problem.base": _in("contracts.base", "NEVER"),
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package == "bsde_torch" and module in MODULES:
            return ModuleSpec(name, self)
        if package == "bsde_torch" and module in NAMES:
            spec = PathFinder.find_spec(name, path)
            if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
                spec.loader = _WithFormerNames(name, spec.origin)
            return spec
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = MODULES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"bsde_torch.{home}")


class _WithFormerNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = Lazy(NAMES[self.name.partition(".")[2]]).attribute
