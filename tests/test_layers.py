"""The shape of the source: see docs/architecture.md."""

import ast
import graphlib
import importlib
import subprocess
import sys

import pytest
from helpers import ROOT

from bsde_torch import moved, schemes

CORE = [
    "core", "problem", "adapter", "equation", "policy", "checks", "forward", "regressors",
    "expectations", "backward", "schemes.explicit", "solver",
]  # fmt: skip
ROOMS = [
    "lattice", "ridge", "contracts", "events", "jumps", "schemes.implicit", "training", "schemes",
    "general", "models", "correction", "estimation", "derivatives", "analysis", "report", "cli",
]  # fmt: skip
LAYERS = CORE + ROOMS
#: These packages export their names on demand, so to import one is to import none of its modules.
LAZY = ("__init__", "models", "regressors", "schemes")
#: It waits until it is called, since Lightning is slow to load.
DEFERRED = ("training.path_scheme", "training.lightning_module")


def layer(module):
    return module if module in LAYERS else module.partition(".")[0]


@pytest.fixture(scope="module")
def trees():
    source, found = ROOT / "bsde_torch", {}
    for path in source.rglob("*.py"):
        name = ".".join(path.relative_to(source).with_suffix("").parts).removesuffix(".__init__")
        found[name] = ast.parse(path.read_text())
    return {name: tree for name, tree in found.items() if name not in (*LAZY, "moved")}


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "relative imports would slip past this test"
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return []


@pytest.fixture(scope="module")
def imports(trees):
    """By module, those of ours that it imports: also in functions, and for type checkers."""

    def home(name):
        own = name.removeprefix("bsde_torch.")
        if own in trees or own in LAZY:
            return own
        package, _, attribute = own.rpartition(".")
        if package in ("", *LAZY):
            found = getattr(importlib.import_module(name.rpartition(".")[0]), attribute)
            return found.__module__.removeprefix("bsde_torch.")
        return package

    return {
        name: {
            home(one)
            for node in ast.walk(tree)
            for one in imported(node)
            if one.startswith("bsde_torch.") and one != "bsde_torch.__version__"
        }
        - set(LAZY)
        for name, tree in trees.items()
    }


def reached(imports, *starts):
    found, left = set(), list(starts)
    while left:
        if (name := left.pop()) not in found:
            found.add(name)
            left += imports[name]
    return found


def test_imports_run_one_way(imports):
    assert "backward.regression" in imports["schemes.explicit"]
    for name, others in imports.items():
        for other in others:
            assert LAYERS.index(layer(other)) <= LAYERS.index(layer(name)), (name, other)


def test_no_imports_run_in_a_circle(imports):
    graph = {name: {o for o in own if (name, o) != DEFERRED} for name, own in imports.items()}
    graphlib.TopologicalSorter(graph).prepare()  # raises a CycleError that names the circle


def test_only_the_commands_import_hydra(trees):
    for name, tree in trees.items():
        names = [one.partition(".")[0] for node in ast.walk(tree) for one in imported(node)]
        assert "hydra" not in names or layer(name) == "cli", name


def test_the_core_imports_none_of_our_modules_in_a_function(trees):
    for name, tree in trees.items():
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        hidden = [one for own in functions for node in ast.walk(own) for one in imported(node)]
        assert layer(name) not in CORE or not any(n.startswith("bsde_torch") for n in hidden), name


def test_training_on_gbm_needs_no_contracts_jumps_estimate_or_derivatives(imports):
    needed = reached(imports, "cli.main", "cli.app", "cli.train", "cli.sweep", "models.pricing")
    assert "analysis.study" in needed
    assert {"contracts", "jumps", "estimation", "derivatives"}.isdisjoint(map(layer, needed))


def test_a_plain_solve_loads_the_core_alone():
    program = """
import sys
from bsde_torch import models, solve
solve(models.GBM(), 2, paths=64)
for name, module in list(sys.modules.items()):
    if name.startswith("bsde_torch.") and not name.startswith("bsde_torch.models"):
        print(name.removeprefix("bsde_torch."), len(open(module.__file__, "rb").readlines()))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    lines = {name: int(count) for name, count in map(str.split, done.stdout.decode().splitlines())}
    assert {layer(name) for name in lines} == {*CORE, "schemes", "moved"}
    assert [name for name in lines if name.startswith("schemes.")] == ["schemes.explicit"]
    assert sum(lines.values()) < 9000


def test_each_file_of_schemes_is_a_published_method(trees):
    homes = {getattr(schemes, name).__module__ for name in schemes.__all__}
    assert {f"bsde_torch.{name}" for name in trees if name.startswith("schemes.")} <= homes


def test_modules_and_names_that_have_moved_are_found_where_they_were():
    for old, new in moved.MODULES.items():
        found = importlib.import_module(f"bsde_torch.{old}")
        assert found is importlib.import_module(f"bsde_torch.{new}")
    for old, names in moved.NAMES.items():
        for name, new in names.items():
            home = importlib.import_module(f"bsde_torch.{new.rpartition('.')[0]}")
            assert getattr(importlib.import_module(f"bsde_torch.{old}"), name) is getattr(
                home, name
            )
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("bsde_torch.problem.never_there")
    with pytest.raises(AttributeError, match="NeverThere"):
        schemes.NeverThere  # noqa: B018
