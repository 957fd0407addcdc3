"""A model as the solvers see it: on one device and dtype, and without its answer."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from bsde_torch.adapter.guarded import guarded
from bsde_torch.core import limits
from bsde_torch.core.calculus import RowFunction, finite, value_and_gradient
from bsde_torch.core.devices import has_double
from bsde_torch.equation.events import events_of
from bsde_torch.equation.jumps import jumps_of
from bsde_torch.equation.traits import Traits
from bsde_torch.problem.base import FBSDE, FrozenDriver, as_times, conform, defines
from bsde_torch.problem.manufactured import Manufactured
from bsde_torch.problem.sigma import pull

#: From states to a function's values and gradients there.
Guess = Callable[[Tensor], tuple[Tensor, Tensor]]

_MOST_TIMES = 1024  # that are kept as tensors, since making one is an operation on a GPU


class Equation:
    """b, σ, f and Φ of a probed model. Times may be floats."""

    #: Whether X depends on a guess of u, which `under` takes.
    feeds_back = False
    #: Subclasses of `Method` and `ClosedForm`, to take their places. See `general/`.
    method_type: Any = None
    closed_form_type: Any = None

    def __init__(
        self,
        model: FBSDE,
        traits: Traits,
        device: torch.device,
        dtype: torch.dtype,
        ending: tuple[float, RowFunction] | None = None,
    ) -> None:
        self.original, self._ending = model, ending
        self.model: FBSDE = guarded(model, device, dtype, traits.copying)
        self.name = type(model).__name__
        self.traits = traits
        self.x0 = self.model.x0
        #: What others have worked out about it, by class. Its copies share that.
        self.memo: dict[type, Any] = {}
        self._times: dict[float, Tensor] = {}
        self.horizon = ending[0] if ending else float(model.horizon)
        self._terminal: RowFunction = ending[1] if ending else self.model.terminal
        self.events = events_of(self.model, self.time, self.diffusion, traits.nonnegative)
        nouns = dict.fromkeys([model._kind, *(event.noun for event in self.events)])
        #: What sets this equation apart from a plain one, in words.
        self.kind = " and ".join(filter(None, nouns))
        times = (*model._declared_breaks, *self.events.times)
        times = as_times("breaks", times, float(model.horizon))
        self.breaks = tuple(t for t in times if 0 < t < self.horizon)
        self.dim, self.noise_dim = len(self.x0), traits.noise_dim
        self.jumps = jumps_of(self.model)
        #: The columns of Z, with any jump term.
        self.z_dim = self.noise_dim + self.jumps.columns
        self.has_exact_step = defines(model, "exact_step")
        self.extra_noise = model.extra_noise
        self.sigma_size = self.dim * (1 if traits.diagonal else self.noise_dim)

    @property
    def has_dear_steps(self) -> bool:
        """Whether a state needs many successors, since Y has kinks or discontinuities."""
        return bool(self.events or self.jumps)

    @property
    def large_chunks(self) -> bool:
        return limits.pays_by_operation(self.x0.device)

    @property
    def chunk(self) -> int:
        """Rows to handle at once: few enough for the cache, many enough to hide Python's cost."""
        rows = min(16384, 2**19 // self.dim, 2**23 // self.sigma_size)
        rows = rows * (16 if self.large_chunks else 1) // self.jumps.cost
        return max(32, 2 ** round(math.log2(max(rows, 1))))

    def adjusted(self, defaults: Any) -> Any:
        """The `policy.Defaults` of this kind of equation."""
        return defaults

    def to(self, dtype: torch.dtype) -> "Equation":
        if dtype == self.x0.dtype:
            return self
        return type(self.unsteered)(self.original, self.traits, self.x0.device, dtype, self._ending)

    def with_traits(self, traits: Traits) -> "Equation":
        return type(self.unsteered)(
            self.original, traits, self.x0.device, self.x0.dtype, self._ending
        )

    def stopped(self, horizon: float, terminal: RowFunction) -> "Equation":
        """The same coefficients up to another horizon, with another Φ."""
        x0, ending = self.x0, (horizon, terminal)
        return type(self.unsteered)(self.original, self.traits, x0.device, x0.dtype, ending)

    def under(self, guess: Guess) -> "Equation":
        """The equation of one step, given the next date's u."""
        return self

    def given(self, y: Tensor, z: Tensor) -> "Equation":
        """The model's own equation for one step, from states whose Y and Z are these."""
        return self.unsteered

    @property
    def unsteered(self) -> "Equation":
        """The equation whose X is the model's own."""
        return self

    def in_double(self) -> "Equation":
        """This equation in float64, where the device has it."""
        return self.to(torch.float64) if has_double(self.x0.device) else self

    def time(self, t: float) -> Tensor:
        if t not in self._times and len(self._times) < _MOST_TIMES:
            self._times[t] = self.x0.new_full((), t)
        return self._times[t].detach() if t in self._times else self.x0.new_full((), t)

    @cached_property
    def start(self) -> Tensor:
        """x0 after the events of time 0."""
        return self.events.at(0.0, self.x0[None]).x[0]

    def starts(self, paths: int) -> Tensor:
        return self.start.repeat(paths, 1)

    def conformed(self, value: Any, like: Tensor) -> Tensor:
        return conform(value, like, like.shape)

    def drift(self, t: float, x: Tensor) -> Tensor:
        return conform(self.model.drift(self.time(t), x), x, x.shape)

    def diffusion(self, t: float, x: Tensor) -> Tensor:
        return conform(self.model.diffusion(self.time(t), x), x, x.shape)

    def terminal(self, x: Tensor) -> Tensor:
        return conform(self._terminal(x), x, x.shape[:1])

    def terminal_guess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Φ and its gradient."""
        value, gradient = value_and_gradient(self.terminal, x)
        return value, finite(gradient)

    def driver(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        others = self.jumps.driver_arguments(z, self.noise_dim)
        return conform(self.model.driver(self.time(t), x, y, *others), x, y.shape)

    def exact_step(self, t: float, x: Tensor, h: float, dw: Tensor) -> Tensor:
        t, h = self.traits.step_extras.around(t, h, float(self.model.horizon))
        return conform(self.model.exact_step(self.time(t), x, h, dw), x, x.shape)

    def z_from_gradient(
        self, t: float, x: Tensor, gradient: Tensor, y: Tensor | None = None
    ) -> Tensor:
        return pull(self.diffusion(t, x), gradient)

    def with_jump_term(self, t: float, x: Tensor, y: Tensor, z: Tensor, u: RowFunction) -> Tensor:
        """Z in full, where y and z are those of the continuation value u at the states x."""
        return self.jumps.with_jump_term(
            self.time(t), x, y, z, partial(self.events.after_jump, t, u)
        )

    def driver_at(self, t: float, x: Tensor) -> FrozenDriver:
        """f(t, x, ·, ·) for y of shape (paths,) or (successors, paths), and z of (paths, q)."""
        model = self.model
        if isinstance(model, Manufactured) and type(model).driver is Manufactured.driver:
            source = model.source(self.time(t), x)
            return lambda y, z: source + _over_successors(model.nonlinearity, y, z)
        return lambda y, z: _over_successors(lambda y, z, x: self.driver(t, x, y, z), y, z, x)

    def settled(self, t: float, x: Tensor, continuation: Guess) -> tuple[Tensor, Tensor]:
        """Y and Z before the events of time t, from a function that gives them after."""
        return self.events.settled(self, t, x, continuation)

    def hamiltonian(self, t: float, x: Tensor) -> FrozenDriver:
        """All that y and z add to −∂u/∂t, up to a term that is affine in them."""
        return self.driver_at(t, x)

    def feedback(self, t: float, x: Tensor, h: float, dw: Tensor, x_next: Tensor) -> Tensor | float:
        """The weight with which an error in the next date's u reaches this date's through X."""
        return 0.0

    def check(self, x: Tensor) -> None:
        """The part of the probe that is this kind's own, on the states x."""


def _over_successors(function: Callable[..., Tensor], y: Tensor, *rows: Tensor) -> Tensor:
    if y.ndim == 1:
        return function(y, *rows)
    if len(y) <= 2:
        return torch.stack([function(one, *rows) for one in y])
    return function(y.flatten(), *(row.repeat(len(y), 1) for row in rows)).reshape(y.shape)
