"""The shapes in the annotations of the public types, checked on every call of some real runs."""

import inspect
from collections import Counter
from functools import cached_property, wraps
from typing import get_args

import pytest
import torch
from jaxtyping import AbstractArray, Float, jaxtyped

from bsde_torch import (
    FBSDE,
    CoupledFBSDE,
    JumpFBSDE,
    ReflectedFBSDE,
    Solution,
    StoppedFBSDE,
    events,
    models,
    solve,
)
from bsde_torch.general.functions import GeneralSolution
from bsde_torch.regressors import Data, Polynomial, Regressor
from bsde_torch.schemes import Additive, Explicit, PathBatch, Scheme, Step
from bsde_torch.solver.simulation import Paths

D, Q, N = 2, 3, 4  # all different, so that no axis can stand in for another


def is_shape(annotation):
    return inspect.isclass(annotation) and issubclass(annotation, AbstractArray)


def require(label, values, annotations):
    with jaxtyped("context"):
        assert isinstance(torch.empty(D, Q, N, N + 1), Float[torch.Tensor, "d q N N_plus_1"])
        for name, annotation in annotations.items():
            if is_shape(annotation):
                found = tuple(values[name].shape)
                assert isinstance(values[name], annotation), f"{label}: {name} has shape {found}"


def function_of(member):
    return getattr(member, "fget", None) or getattr(member, "func", member)


class Enforcer:
    def __init__(self, monkeypatch):
        self.monkeypatch, self.calls = monkeypatch, Counter()

    def checked(self, label, function, annotations):
        names = list(inspect.signature(function).parameters)
        self.calls[label] += 0

        @wraps(function)
        def wrapper(*args, **options):
            values = dict(zip(names, args, strict=False)) | options
            values["return"] = function(*args, **options)
            require(label, values, annotations)
            self.calls[label] += 1
            return values["return"]

        return wrapper

    def on(self, declaring, implementing=None):
        """Hold a class to the shapes that it, or a base class, declares."""
        implementing = implementing or declaring
        for name, declared in list(vars(declaring).items()):
            annotations = getattr(function_of(declared), "__annotations__", {})
            if name.startswith("_") or not any(map(is_shape, annotations.values())):
                continue
            if (member := inspect.getattr_static(implementing, name)) is None:
                continue
            wrapper = self.checked(f"{declaring.__name__}.{name}", function_of(member), annotations)
            if isinstance(member, property | cached_property):
                wrapper = type(member)(wrapper)
                wrapper.__set_name__(implementing, name)
            self.monkeypatch.setattr(implementing, name, wrapper)

    def event(self, kind, function, **options):
        """An event whose function is held to the annotation of the constructor's first argument."""
        first = next(iter(inspect.signature(kind).parameters.values()))
        (t, x), result = get_args(first.annotation)
        annotations = {"t": t, "x": x, "return": (*get_args(result), result)[0]}
        assert all(map(is_shape, annotations.values()))
        return kind(self.checked(kind.__name__, function, annotations), **options)

    def uncalled(self):
        return {label for label, count in self.calls.items() if not count}


@pytest.fixture
def enforce(monkeypatch):
    return Enforcer(monkeypatch)


class Plain(FBSDE):
    solution = None

    def drift(self, t, x):
        return torch.zeros_like(x)

    def diffusion(self, t, x):
        return (torch.eye(D, Q).to(x) + 0.1).expand(len(x), D, Q)

    def exact_step(self, t, x, h, dw):
        return x + dw[:, :D] + 0.1 * dw.sum(1, keepdim=True)

    def driver(self, t, x, y, z):
        return 0.1 * (z[:, -1] - y)

    def terminal(self, x):
        return x.sum(1).sin()


class Contract(Plain, StoppedFBSDE, ReflectedFBSDE):
    def obstacle(self, t, x):
        return x[:, 0]

    def distance(self, t, x):
        return 2 - x[:, 1]

    def boundary(self, t, x):
        return x[:, 0].cos()


def test_models_events_regressors_and_solutions(enforce, monkeypatch):
    for declaring in (FBSDE, ReflectedFBSDE, StoppedFBSDE):
        enforce.on(declaring, Contract)
    enforce.on(Regressor, Polynomial)
    enforce.on(Scheme, Explicit)
    enforce.on(Solution)
    fit = Polynomial.fit

    def checked_fit(self, data, previous):
        require("Data", vars(data), Data.__annotations__)
        return fit(self, data, previous)

    monkeypatch.setattr(Polynomial, "fit", checked_fit)
    terms = [
        enforce.event(events.Reset, lambda t, x: x - 0.1, times=[0.5]),
        enforce.event(events.Wall, lambda t, x: x[:, 0] + 2),
        *(
            enforce.event(kind, lambda t, x: x[:, 0] + 3, times=[0.5])
            for kind in (events.Payment, events.Barrier, events.Cancel, events.Exercise)
        ),
    ]
    solution = solve(Contract([0.0] * D, 1.0, events=terms), N, regressor=Polynomial(2), paths=64)
    x = torch.zeros(5, D)
    solution.y(0.3, x), solution.z(0.3, x), solution.exercise(0.5, x), solution.dates
    paths = solution.simulate(5)
    fields = Paths.__annotations__ | Paths.__base__.__annotations__
    require("Paths", {name: getattr(paths, name) for name in fields}, fields)
    assert enforce.uncalled() == {"Solution.jump_term", "Solution.mean"}


def test_a_mean_field(enforce):
    enforce.on(Solution, GeneralSolution)
    solve(models.PriceImpact(), 2, paths=64).mean(0.5)
    assert "Solution.mean" not in enforce.uncalled()


def test_coupling_and_jumps(enforce):
    class Coupled(Plain, CoupledFBSDE):
        exact_step = None

        def drift(self, t, x, y, z):
            return 0.01 * z[:, :D]

        def diffusion(self, t, x, y):
            return super().diffusion(t, x)

    class Jumping(Plain, JumpFBSDE):
        def jump(self, t, x, mark):
            return mark[:, None].expand_as(x)

        def driver(self, t, x, y, z, jump_term):
            return 0.1 * jump_term

    enforce.on(CoupledFBSDE, Coupled)
    enforce.on(JumpFBSDE, Jumping)
    jumps = {"intensity": 1.0, "marks": torch.distributions.Normal(0.0, 0.1)}
    for model in (Coupled([0.0] * D, 1.0), Jumping([0.0] * D, 1.0, **jumps)):
        solve(model, N, regressor=Polynomial(2), paths=64, nodes=2)
    assert len(enforce.calls) == 4 and not enforce.uncalled()


def test_a_batch_of_paths(enforce):
    class Curious(Additive):
        def loss(self, network, paths):
            require("PathBatch", vars(paths), PathBatch.__annotations__)
            y, z = self.evaluate(network, paths)
            paths.terminal, paths.drift, paths.diffusion, paths.successors(6)
            paths.increments(y[:-1], z), paths.run_forward(y[0], z)
            return super().loss(network, paths)

    enforce.on(PathBatch)
    solve(Plain([0.0] * D, 1.0), N, scheme=Curious(iterations=1, batch=7))
    assert enforce.calls and not enforce.uncalled()


def test_a_step(enforce):
    class Curious(Explicit):
        def target(self, step):
            _ = step.y_mean, step.driver_next
            return super().target(step)

    enforce.on(Step)
    parts = {"scheme": Curious(), "regressor": Polynomial(2), "targets": "quadrature"}
    solve(Plain([0.0] * D, 1.0), N, paths=64, nodes=2, **parts)
    assert enforce.calls and not enforce.uncalled()


def test_a_wrong_shape_is_caught(enforce, monkeypatch):
    monkeypatch.setattr(Plain, "drift", lambda self, t, x: x.new_zeros(len(x), Q))
    enforce.on(FBSDE, Plain)
    with pytest.raises(AssertionError, match=r"FBSDE\.drift: return has shape \(5, 3\)"):
        Plain([0.0] * D, 1.0).drift(torch.tensor(0.0), torch.zeros(5, D))
