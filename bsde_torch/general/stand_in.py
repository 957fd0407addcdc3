"""The checks of a general model, and the plain model that stands in for it in the probe.

The stand-in mixes the components into one, and lets X move as if Y were Φ and Z were 0. So the
probe finds the scales, the discontinuities and the fingerprint as it does for any other model.
No fit is made of it. The way to the fingerprint is part of the stored formats.
"""

import itertools
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bsde_torch.adapter.extrapolation import IN_THE_CHECKS, tolerating
from bsde_torch.adapter.guarded import guarded
from bsde_torch.checks.calls import call_checked
from bsde_torch.checks.rows import check_rows
from bsde_torch.core.errors import InputError, first_line
from bsde_torch.core.lazy import Lazy
from bsde_torch.core.limits import LOW_DIM, UNROUND, require_memory
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.forward.starts import draw_starts
from bsde_torch.general.bound import Bound, Namesake, arguments, call
from bsde_torch.problem.base import FBSDE, conform, defines
from bsde_torch.problem.sigma import push

OF_X = ("drift", "diffusion")
_STARTS = 512  # from the initial law, for the probe's paths
# These import the solvers, which a model's module must not.
_LATER = Lazy(
    {"method": "general.method.GeneralMethod", "closed form": "general.closed_form.Truth"}
)


def _pattern(count: int, like: Tensor) -> Tensor:
    """Unequal numbers from 1 to 2, of which the first is 1."""
    return 1 + (torch.arange(count, device=like.device, dtype=like.dtype) * 0.618034).frac()


def kind_of(bound: Bound) -> str:
    features = {
        "several components": bound.size is not None,
        "coupling": bound.names_any(OF_X, "y", "z"),
        "the Hessian": bound.names_any(["driver"], "hessian"),
        "a mean field": "observed" in bound.names,
        "a random start": bound.initial is not None,
    }
    return " and ".join(name for name, has in features.items() if has) or "named arguments"


class General(Equation):
    """The stand-in's coefficients. `System` has the model's own."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.method_type, self.closed_form_type = _LATER["method"], _LATER["closed form"]
        self.bound: Bound = args[0].bound
        if self.bound.names_any(OF_X, "y", "z", "mean"):
            additive = self.traits.additive and not self.bound.names["diffusion"]
            self.traits = replace(self.traits, constant=False, additive=additive)

    def adjusted(self, defaults: Any) -> Any:
        # Formulas give the Hessian too, and their fits learn d numbers from each state.
        paths = 2048 if self.dim <= LOW_DIM else 4096
        return defaults._replace(paths=paths, formula_dim=1)


class StandIn(Namesake):
    _equation_type, _time_stride = General, 8  # each of its calls makes several
    _user_methods = (*FBSDE._user_methods, "feedback")

    def __init__(self, model: FBSDE, bound: Bound, noise_dim: int) -> None:
        super().__init__(model.x0, model.horizon, breaks=model._declared_breaks)
        self.bound, self.noise_dim, self._kind = bound, noise_dim, kind_of(bound)
        if not defines(model, "solution"):
            self.solution = None  # type: ignore[assignment]

    def _mixed(self, value: Tensor, x: Tensor) -> Tensor:
        value = value.reshape(len(x), -1)
        return (value * _pattern(value.shape[1], x)).mean(1)

    def _at_rest(self, method: str, t: Tensor, x: Tensor) -> Any:
        bound, y = self.bound, None
        if "y" in bound.names[method]:
            y = call(bound, "terminal", None, x, mean=bound.first_mean).reshape(len(x), -1)
        z = x.new_zeros(()).expand(len(x), bound.size or 1, self.noise_dim)
        z = z.clone() if "z" in bound.names[method] else z
        return call(bound, method, t, x, y=y, z=z, mean=bound.first_mean.clone())

    def _spread(self, x: Tensor, y: Tensor, z: Tensor) -> dict[str, Tensor]:
        weights = _pattern(self.bound.size or 1, x)
        known = {"y": y[:, None] * weights, "z": z[:, None] * weights[:, None]}
        if "hessian" in self.bound.names["driver"]:
            known["hessian"] = x.new_zeros(len(x), len(weights), x.shape[1], x.shape[1])
        return known | {"mean": self.bound.first_mean.clone()}

    def drift(self, t: Tensor, x: Tensor) -> Any:
        return self._at_rest("drift", t, x)

    def diffusion(self, t: Tensor, x: Tensor) -> Any:
        return self._at_rest("diffusion", t, x)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self._mixed(call(self.bound, "driver", t, x, **self._spread(x, y, z)), x)

    def terminal(self, x: Tensor) -> Tensor:
        mean = self.bound.first_mean.clone()
        return self._mixed(call(self.bound, "terminal", None, x, mean=mean), x)

    def solution(self, t: Tensor, x: Tensor) -> Tensor:
        return self._mixed(self.bound.solution(t, x), x)

    def feedback(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """One number from all the methods, with none of their arguments at rest."""
        bound, total = self.bound, torch.zeros_like(y) + _summary(self.bound.initial)
        for method in bound.names:
            known = self._spread(x, y, z)
            mean = known["mean"]
            known["mean"] = mean + 0.1 * _pattern(len(mean), x) * mean.abs().where(mean != 0, 1.0)
            if "hessian" in known:
                way = _pattern(x.shape[1], x) / self.x0.abs().where(self.x0 != 0, 1.0)
                known["hessian"] = known["y"][..., None, None] * (
                    way.outer(way) + way.square().diag()
                )
            value = conform(call(bound, method, t, x.clone(), **known), x, x.shape)
            if method == "diffusion":
                value = push(value, _pattern(self.noise_dim, x).expand(len(x), -1))
            total = total + self._mixed(value.nan_to_num(0.0, 0.0, 0.0), x).asinh()
        return total

    def _own_calls(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> dict[str, Any]:
        return {"feedback": (t, x, y, z)}


def _summary(law: Any) -> float:
    """A number that changes with the parameters of a law, and of those that it is made of."""
    if isinstance(law, Tensor | int | float):
        values = torch.as_tensor(law).detach().cpu().double().flatten().nan_to_num(0.0, 0.0, 0.0)
        return float((values * _pattern(len(values), values)).sum().asinh())
    names = [*getattr(law, "arg_constraints", ()), "base_dist", "transforms", "loc", "scale"]
    names += ["mixture_distribution", "component_distribution"]
    found = (getattr(law, name) for name in dict.fromkeys(names) if hasattr(law, name))
    parts = law if isinstance(law, list) else found
    return sum((1 + place / 7) * _summary(part) for place, part in enumerate(parts))


@tolerating(IN_THE_CHECKS)
def stand_in(model: Any) -> tuple[FBSDE, Tensor | None]:
    """And the starts of the probe's paths. Refuses a wrong model, by the name of its method."""
    name = type(model).__name__
    others = ["events"] * bool(model._declared_events()) + ["jumps"] * bool(model._jumps_type)
    if others:
        raise InputError(f"{name} is a GeneralFBSDE with {others[0]}, which cannot be solved.")
    if model._coupled:
        raise InputError(f"{name} must subclass GeneralFBSDE or CoupledFBSDE, and not both.")
    if defines(model, "exact_step"):
        raise InputError(f"{name} is a GeneralFBSDE, which takes no exact_step; set it to None.")
    bound = Bound(model)
    exact = guarded(bound, torch.device("cpu"), torch.float64, bound._user_methods)
    trial = _Trial(exact)
    trial.run()
    bound.first_mean = trial.known["mean"]
    starts = None if bound.initial is None else draw_starts(bound.initial, exact.x0, _STARTS)
    return StandIn(model, bound, trial.known["z"].shape[-1]), starts


class _Trial:
    """Each method on a few states, which also shows the sizes q of the noise and k of the mean."""

    def __init__(self, model: Any) -> None:
        self.model, self.size, dim = model, model.size or 1, len(model.x0)
        count = next(n for n in itertools.count(11, 2) if n not in (dim, self.size))
        require_memory(80.0 * count * self.size * dim, "Z of a few paths", "size or d")
        self.t, self.x = model.x0.new_tensor(UNROUND * model.horizon), model.x0.repeat(count, 1)
        self.known: dict[str, Any] = {"y": self.x.new_ones(count, self.size), "mean": self.x[0, :0]}
        self.stream = Stream(self.x, "probe", "general")

    def run(self) -> None:
        model, known, x = self.model, self.known, self.x
        like_y = (len(x), self.size) if model.size else (len(x),)
        known["z"] = self._noise_of_its_size()
        known["y"] = self._checked("terminal", like_y).reshape(len(x), -1)
        if "observed" in model.names:
            known["mean"] = self._checked("observed", (len(x), len(known["mean"]))).mean(0)
        sigma = self._checked("diffusion", None)
        # The rows can be told apart only on states and arguments that differ.
        noise = self.stream.normal(len(x), sigma.shape[-1], std=0.1 * model.horizon**0.5)
        self.x = x = x + push(sigma, noise)
        known["y"] = y = self._checked("terminal", like_y).reshape(len(x), -1)
        known["z"] = y.std(0)[:, None] * self.stream.normal(*known["z"].shape).abs()
        if "hessian" in model.names["driver"]:
            require_memory(80.0 * y.numel() * x.shape[1] ** 2, "The Hessians", "size or d")
            known["hessian"] = x.new_zeros(*y.shape, x.shape[1], x.shape[1])
        for method, shape in (("drift", x.shape), ("driver", like_y)):
            self._checked(method, shape)
        for method in model.names:
            check_rows(model, method, *arguments(model, method, self.t, x, **known))

    def _noise_of_its_size(self) -> Tensor:
        """σ may read a z whose last axis is its own, so sizes are tried until one comes back."""
        x, first = self.x, None
        for width in (x.shape[1], *range(1, 2 * x.shape[1] + 17)):
            self.known["z"] = x.new_zeros(len(x), self.size, width)
            try:
                self._first_mean()
                found = self._checked("diffusion", None).shape[-1]
            except InputError as error:
                first = first or error
                if not self.model.names_any(["diffusion", "observed"], "z"):
                    break
            else:
                return x.new_zeros(len(x), self.size, found)
        assert first is not None
        raise first

    def _first_mean(self) -> None:
        if "observed" not in self.model.names:
            return
        label = f"{type(self.model).__name__}.observed"
        try:
            value = call(self.model, "observed", self.t, self.x, **self.known)
        except Exception as error:
            raise InputError(f"{label} raised {first_line(error)}; {self._shapes()}") from error
        if not isinstance(value, Tensor) or value.ndim != 2 or len(value) != len(self.x):
            came = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"{label} must return shape (paths, k), got {came} for {len(self.x)} paths; give "
                "one column as value[:, None], and leave the mean over paths to the solver."
            )
        self.known["mean"] = value.mean(0).nan_to_num(1.0, 1.0, 1.0)

    def _checked(self, method: str, shape: tuple[int, ...] | None) -> Tensor:
        given = arguments(self.model, method, self.t, self.x, **self.known)
        try:
            return call_checked(self.model, method, shape, *given)
        except InputError as error:
            if not any(word in str(error) for word in (" raised ", " return shape ")):
                raise
            raise InputError(f"{error} {self._shapes()}") from error

    def _shapes(self) -> str:
        m = f", {self.size}" if self.model.size else ""
        return (
            f"With size={self.model.size}, y has shape (paths{m or ','}), z (paths{m}, q), hessian "
            f"(paths{m}, d, d) and mean (k,)."
        )
