"""The equation as a user writes it."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from bsde_torch.core.devices import moved_like, widest
from bsde_torch.core.errors import InputError, real_number, whole_number
from bsde_torch.core.limits import MAX_DIM
from bsde_torch.core.lost_gradients import noting_lost_gradients

# Each implies those before it. "lipschitz" is for b and σ; H1 to H3 are the paper's.
HYPOTHESES = ("none", "lipschitz", "H1", "H2", "H3")

#: Times closer than this share of the horizon are one: float32 cannot tell them apart.
SAME_TIME = 2e-7
#: Coefficients are read this share of T away from a break, so that `t < c` and `t <= c` agree.
BESIDE = 1e-6

FrozenDriver = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class KnownValue:
    """What `FBSDE.known_value` returns, as in `KnownValue(57.3, uncertainty=0.05)`.

    Attributes:
        y0: The true Y_0; for a system, a list of its components.
        z0: The q components of Z_0, if they are known.
        source: Where the values come from, for the tables.
        uncertainty: How far y0 may be off.
    """

    y0: float | Sequence[float]
    z0: Sequence[float] | None = None
    source: str = "tabulated"
    uncertainty: float = 0.0


class AnyEvent:
    """What `events=` takes. `schedule` makes the `Equation.events` of a model that has one."""

    schedule: ClassVar[Any]


class Declared(NamedTuple):
    """An event, its checked times, and the model's method behind each of its functions."""

    event: Any
    times: tuple[float, ...] | None
    methods: dict[str, str]


def conform(value: Any, like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A method's result in the dtype of `like`, with a constant spread over `shape`."""
    tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    return tensor.expand(shape) if tensor.ndim == 0 else tensor


def as_point(name: str, value: Any) -> Tensor:
    """A number, list, array or tensor as a float64 vector. A tensor keeps its graph."""
    try:
        if isinstance(value, Tensor):
            point = widest(value).clone()
        else:
            point = torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, got {value!r}.") from None
    point = torch.atleast_1d(point.squeeze())
    if point.ndim != 1 or len(point) == 0:
        raise InputError(f"{name} must be a number or a vector, got shape {tuple(point.shape)}.")
    if not point.isfinite().all():
        raise InputError(f"{name} must be finite, got {value!r}.")
    whole_number(f"the length of {name}", len(point), high=MAX_DIM)
    return point


def are_apart(first: float, second: float, horizon: float) -> bool:
    """Whether two times differ by more than their rounding, which may have been to float32."""
    rounded = any(float(np.float32(t)) == t and math.frexp(t)[0] % 2**-16 for t in (first, second))
    return abs(first - second) > (2 * SAME_TIME if rounded else 1e-12) * horizon


def as_times(name: str, value: Any, horizon: float) -> tuple[float, ...]:
    """Times in [0, T], sorted, with those that are the same to rounding taken once."""
    if str(getattr(value, "dtype", type(value).__name__)).endswith("bool"):
        raise InputError(f"{name} must be a list of times, or None for all of them, got {value}.")
    if isinstance(value, Sized) and getattr(value, "ndim", None) != 0 and len(value) == 0:
        return ()
    slack, times = SAME_TIME * horizon, list[float]()
    for t in sorted(as_point(name, value).tolist()):
        if not -slack <= t <= horizon + slack:
            raise InputError(f"{name} must lie in [0, {horizon:g}], the horizon, got {t:g}.")
        t = 0.0 if t <= slack else horizon if t >= horizon - slack else t
        if not times or t - times[-1] > slack:
            times.append(t)
    return tuple(times)


class FBSDE(nn.Module):
    """dX = b dt + σ dW from x0, and −dY = f dt − Z dW with Y_T = Φ(X_T).

    Write `drift`, `diffusion`, `driver` and `terminal`. In each, t is a 0-d tensor and x has
    shape (paths, d). The other methods are optional.

    The solver works on a copy of the model, on the device and in the dtype in use, so later edits
    do not change a solution. Closures and globals cannot be copied. If one changes the equation
    after `solve`, `solution.y` may change and `solution.save` refuses. A float32 tensor outside the
    model is converted at every call, with one `ModelWarning`.

    Before any training, the methods are run on a few coarse paths. A wrong shape, a NaN, a NumPy
    array or an exception is refused. So is a method whose rows depend on one another, as with
    `x.mean(0)`, and one that answers differently when asked twice or on the solver's copy.

    A method that cuts the autograd graph is refused only where its gradient is needed:

    - that of `terminal` by `targets=antithetic`, by any fit with d > 3, by `DeepSplitting` and
      `CrankNicolson`, and by coupling;
    - that of `driver` in y and z by `estimate`, and by the schemes trained by gradient descent;
    - that of `diffusion` by Milstein steps;
    - those of all four in x by `targets=formula`, which `auto` does not choose without them;
    - that of an `Exercise` payoff, a `Cancel` price or an always watched `distance` by any fit.

    Args:
        x0: The start: a number, or a list, array or tensor of d numbers.
        horizon: T.
        breaks: Times at which b, σ or f change abruptly. They become dates of every grid.
        events: A list of objects from `bsde_torch.events`. At one time they act in its order.
            They are read here, so a later edit of them has no effect, and warns.

    Raises:
        InputError: For a start that is not finite, a horizon that is not positive, or a time
            outside [0, T]. The methods are checked later, when the model is first solved.
    """

    x0: Tensor
    #: The strongest of "none", "lipschitz", "H1", "H2", "H3" that holds; None if not declared.
    hypotheses: str | None = None
    #: How many Gaussians `exact_step` takes besides ΔW.
    extra_noise: int = 0

    _user_methods: tuple[str, ...] = (
        "drift", "diffusion", "driver", "terminal", "solution", "exact_step",
    )  # fmt: skip
    # Private, since a model may have a `breaks` of its own with another meaning.
    _declared_breaks: tuple[float, ...] = ()
    _given_events: tuple[Any, ...] = ()
    _events_list: list[Any] | None = None
    # The other kinds of equation set these, and the private methods below.
    _kind = ""
    _coupled = False
    _jumps_type: Any = None
    _equation_type: Any = None
    _time_stride = 1  # the fingerprint reads one in so many of its times
    # The trainable tensors that `__init__` turned into numbers, for `differentiable_y0` to refuse.
    _lost_gradients: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = noting_lost_gradients(cls.__init__)  # type: ignore[method-assign]

    @noting_lost_gradients
    def __init__(self, x0: Any, horizon: float, breaks: Any = None, events: Any = None) -> None:
        super().__init__()
        self.register_buffer("x0", as_point("x0", x0))
        self.horizon = real_number("horizon", horizon, above=0)
        if breaks is not None:
            times = as_times("breaks", breaks, self.horizon)
            self._declared_breaks = tuple(t for t in times if 0 < t < self.horizon)
        self._given_events = _as_events(events)
        self._events_list = events if isinstance(events, list) else None
        # As attributes, the events' functions are checked and adapted like the other methods.
        functions = {
            name: getattr(event, role)
            for event, _, methods in FBSDE._declared_events(self)
            for role, name in methods.items()
        }
        vars(self).update(functions)
        inherited = (vars(base).get("_user_methods", ()) for base in type(self).__mro__)
        self._user_methods = tuple(dict.fromkeys(itertools.chain(*inherited, functions)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "x0" and name in vars(self).get("_buffers", ()):
            vector = isinstance(value, Tensor) and value.ndim == 1 and value.is_floating_point()
            value = value if vector else moved_like(as_point(name, value), self.x0)
        super().__setattr__(name, value)

    def drift(self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"]) -> Float[Tensor, "paths d"]:
        """b, of shape (paths, d)."""
        raise NotImplementedError

    def diffusion(
        self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"]
    ) -> Float[Tensor, "paths d *q_if_full"]:
        """σ, of shape (paths, d) if it is diagonal and (paths, d, q) otherwise."""
        raise NotImplementedError

    def driver(
        self,
        t: Float[Tensor, ""],
        x: Float[Tensor, "paths d"],
        y: Float[Tensor, " paths"],
        z: Float[Tensor, "paths q"],
    ) -> Float[Tensor, " paths"]:
        """f, of shape (paths,), from y of shape (paths,) and z of shape (paths, q)."""
        raise NotImplementedError

    def terminal(self, x: Float[Tensor, "paths d"]) -> Float[Tensor, " paths"]:
        """Φ, of shape (paths,)."""
        raise NotImplementedError

    def solution(
        self, t: Float[Tensor, ""], x: Float[Tensor, "paths d"]
    ) -> Float[Tensor, " paths"]:
        """u in closed form, of shape (paths,). Only the error analysis takes values from it.

        One that does not solve the PDE is an `InputError` in a study, and a `ModelWarning` in
        `solve` and `estimate`. The PDE is not checked at times where u has fewer than ten correct
        digits, as a call's formula may have far below the strike.
        """
        raise NotImplementedError

    def exact_step(
        self,
        t: Float[Tensor, ""],
        x: Float[Tensor, "paths d"],
        h: float,
        dw: Float[Tensor, "paths noise"],
    ) -> Float[Tensor, "paths d"]:
        """X_{t+h} given X_t = x.

        `dw` holds ΔW, followed by `extra_noise` columns that are N(0, h) and independent of it.

        The step is checked against b and σ over very short steps, at several times and in every
        coordinate. That it is exact over a long step is not checked. One that contradicts `drift`
        or `diffusion`, as an inherited one may, is refused: correct it, or set it to None.

        A step that moves X at a fixed time, as for a cash dividend, is refused too: declare the
        move as an `events.Reset`. So is one that draws jumps from its `extra_noise`: declare them
        in a `JumpFBSDE`. Both are followed under an explicit `forward=Exact()`, and the move is
        then made once even if it falls on a date.
        """
        raise NotImplementedError

    def known_value(self) -> KnownValue | None:
        """Y_0 where it is known without a closed form. Only the error analysis reads it."""
        return None

    def _as_plain(self, starts: Tensor | None) -> tuple["FBSDE", Tensor | None]:
        """The model with a scalar Y that the probe is to look at, and where its paths start."""
        return self, starts

    def _arguments(self, method: str) -> Sequence[str]:
        return ["x"] if method == "terminal" else ["t", "x", "y", "z"]

    def _own_calls(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> dict[str, Any]:
        """The arguments of the methods that this kind of equation adds or changes."""
        return {}

    def _completed(self, method: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """A plain equation's arguments, with stand-ins for any more that this kind's take."""
        return args

    def _declared_events(self) -> list[Declared]:
        declared = []
        for place, event in enumerate(self._given_events):
            label = f"events[{place}] ({type(event).__name__})"
            times = event.times
            times = None if times is None else as_times(f"{label}.times", times, self.horizon)
            declared.append(Declared(event, times, {r: f"{label}.{r}" for r in event.roles}))
        return declared


def _as_events(events: Any) -> tuple[Any, ...]:
    listed = () if events is None else events if isinstance(events, Iterable) else [events]
    listed = tuple(listed)
    for one in listed:
        if not isinstance(one, AnyEvent):
            raise InputError(
                "events must be a list of objects such as events.Payment(amount, times), got "
                f"{one!r} in it."
            )
    return listed


def ignored_edit_of_events(model: FBSDE) -> str | None:
    """What has been done to the model's events since `__init__` read them, if anything."""
    given, held = list(model._given_events), vars(model).get("events", model._given_events)
    held = [] if held is None else list(held) if isinstance(held, list | tuple) else [held]
    # An attribute of that name may well be something else.
    if all(isinstance(one, AnyEvent) for one in held) and held != given:
        return "its attribute `events` is not what super().__init__ was given"
    if model._events_list not in (None, given):
        return "its list of events was changed after super().__init__"
    for event, _, methods in FBSDE._declared_events(model):
        for role, name in methods.items():
            if getattr(event, role) != vars(model)[name]:
                return f"{name} was replaced after super().__init__"
    return None


def defines(model: FBSDE, method: str) -> bool:
    """Whether the model has a `method` of its own. Setting it to None withdraws it."""
    bound = getattr(model, method)
    return bound is not None and getattr(bound, "__func__", bound) is not getattr(FBSDE, method)


def has_defaults(model: FBSDE, family: type[FBSDE]) -> bool:
    """Whether the model is `family` with every parameter at its default, as a table requires."""
    if type(model) is not family:
        return False
    for name, parameter in inspect.signature(family).parameters.items():
        value = len(model.x0) if name == "dim" else getattr(model, name)
        same = value == parameter.default
        if not (same.all() if isinstance(same, Tensor) else same):
            return False
    return True
