"""A model as the solvers see it: on one device and dtype, and without its answer."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.adapter.guarded import guarded
from bsde_torch.core import limits
from bsde_torch.core.calculus import RowFunction, finite, rms, value_and_gradient
from bsde_torch.core.chart import Chart
from bsde_torch.core.devices import has_double
from bsde_torch.equation.discontinuities import Surface, find_surface
from bsde_torch.equation.linear_drift import LinearDrift
from bsde_torch.equation.poisson import jumps_of
from bsde_torch.equation.schedule import Schedule
from bsde_torch.equation.traits import Traits
from bsde_torch.problem.base import FBSDE, FrozenDriver, as_times, conform, defines
from bsde_torch.problem.manufactured import Manufactured
from bsde_torch.problem.sigma import covariance_diagonal, pull

#: From states to a function's values and gradients there.
Guess = Callable[[Tensor], tuple[Tensor, Tensor]]

_MOST_TIMES = 1024  # that are kept as tensors, since making one is an operation on a GPU


class Equation:
    """b, σ, f and Φ of a probed model. Times may be floats."""

    #: Whether X depends on a guess of u, which `under` takes.
    feeds_back = False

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
        self._surfaces: dict[tuple[float, bool], Surface | None] = {}
        self._times: dict[float, Tensor] = {}
        self.horizon = ending[0] if ending else float(model.horizon)
        self._terminal: RowFunction = ending[1] if ending else self.model.terminal
        self.events = Schedule(self.model, self.time, self.diffusion, traits.nonnegative)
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

    @cached_property
    def linear_drift(self) -> LinearDrift:
        t, x0 = 0.37 * self.horizon, self.start.detach()
        variances = covariance_diagonal(self.diffusion(t, x0[None]).detach())[0]
        return LinearDrift(partial(self.drift, t), x0, (variances * self.horizon).sqrt() / 2)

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
        passage = self.events.at(t, x)
        y, z = continuation(passage.x)
        if not self.events.actions(t):
            return y, z

        def paid(x: Tensor) -> Tensor:
            """What is paid, less any rebate: beyond a barrier there is nothing to hedge."""
            total = torch.zeros_like(y)
            for action, _, outcome in self.events.at(t, x).settle(y.detach()).links[::-1]:
                total = outcome.of(total)
                if not action.event.party:
                    total = total.where(outcome.keep > 0, 0.0)
            return total

        settlement, slope = passage.settle(y), finite(value_and_gradient(paid, x)[1])
        z = z.where(settlement.keep[:, None] > 0, 0.0)
        return settlement.value, z + pad(
            self.z_from_gradient(t, x, slope), (0, z.shape[1] - self.noise_dim)
        )

    def discontinuities(self, t: float, logs: bool) -> Surface | None:
        """Of Y just before t, in x or in log |x|, as far as they are due to Φ or to t's events."""
        own = self.events.lists(t) or (t >= self.horizon and self.traits.terminal_is_discontinuous)
        return self._surface(t, logs) if own or self._is_always_discontinuous else None

    @cached_property
    def _is_always_discontinuous(self) -> bool:
        """Whether a choice that is always open has a payoff with a discontinuity."""
        choices = any(event.party and event.times is None for event in self.events)
        return choices and any(self._surface(s * self.horizon, False) for s in (0.13, 0.87))

    def _surface(self, t: float, logs: bool) -> Surface | None:
        at_end = t >= self.horizon
        if (t, logs) not in self._surfaces:
            exact = self.in_double()  # the normals come from small differences
            x, chart = self.traits.typical.to(exact.x0), Chart(self.start.sign() if logs else None)
            far = None if at_end else 10 * (rms(finite(exact.terminal(x))) or 1.0)
            v = chart.of(x[:128])
            v = torch.cat([v.mean(0).lerp(v, stretch) for stretch in (1.5, 3.0)])
            found = find_surface(partial(exact._before_events, t, chart, far), v)
            function = partial(self._before_events, t, chart, far)
            self._surfaces[t, logs] = found and found.of(function, self.x0)
        return self._surfaces[t, logs]

    def _before_events(self, t: float, chart: Chart, far: float | None, v: Tensor) -> Tensor:
        """Y in columns: for Φ, or for continuation values so `far` out that each choice shows."""
        passage = self.events.abrupt(t, chart.back(v.flatten(0, -2)))
        least = 0.0 if self.traits.nonnegative else -(far or 0.0)
        y = self.terminal(passage.x)[None] if far is None else v.new_tensor([[least], [far]])
        values = [passage.settle(one.expand(len(passage.x))).value for one in y]
        return torch.stack(values, 1).view(*v.shape[:-1], -1)

    def hamiltonian(self, t: float, x: Tensor) -> FrozenDriver:
        """All that y and z add to −∂u/∂t, up to a term that is affine in them."""
        return self.driver_at(t, x)

    def feedback(self, t: float, x: Tensor, h: float, dw: Tensor, x_next: Tensor) -> Tensor | float:
        """The weight with which an error in the next date's u reaches this date's through X."""
        return 0.0

    def check(self, x: Tensor) -> None:
        """The part of the probe that is this kind's own, on the states x."""
        self.events.check(x)


def _over_successors(function: Callable[..., Tensor], y: Tensor, *rows: Tensor) -> Tensor:
    if y.ndim == 1:
        return function(y, *rows)
    if len(y) <= 2:
        return torch.stack([function(one, *rows) for one in y])
    return function(y.flatten(), *(row.repeat(len(y), 1) for row in rows)).reshape(y.shape)
