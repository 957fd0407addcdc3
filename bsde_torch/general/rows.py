"""A general equation as the scalar one that a `PathScheme`'s loss is written for.

Each path gives a row to each component of Y, and the row's state gains a last coordinate that
holds the component's number. So u(t, x) is a scalar, and any loss or network serves unchanged.
b, σ and the Hessian come from a frozen copy of the network.
"""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from bsde_torch.core.calculus import autograd_on, finite, grad_of_sum, leaf
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.general.frozen import Means, at_rest
from bsde_torch.general.system import AT_THE_FRINGE, Local, System, jacobian, times_sigma


class Rows(Equation):
    """Component j has the value (u_j − centre_j)/unit_j here, so that a loss weighs all alike."""

    def __init__(self, system: System, means: Means) -> None:
        vars(self).update(vars(system.equation))
        self.system, self.means, self.size, plain = system, means, system.size, system.equation
        self.extra = int(self.size > 1)
        # A diagonal σ stays so with a Brownian motion more, which moves nothing.
        self.extra_noise = self.extra * plain.traits.diagonal
        self.dim, self.x0 = plain.dim + self.extra, pad(plain.x0, (0, self.extra))
        self.noise_dim = self.z_dim = plain.noise_dim + self.extra_noise
        self.centre, self.unit = plain.x0.new_zeros(self.size), plain.x0.new_ones(self.size)
        #: The frozen network. Until there is one, Y is Φ and Z is 0.
        self.network: nn.Module | None = None

    def states(self, x: Tensor) -> Tensor:
        return x[..., : self.dim - self.extra]

    def which(self, x: Tensor) -> Tensor:
        """The component of each row, with a last axis of length 1."""
        return (x[..., -1:].detach() * self.extra).round().long().clamp(0, self.size - 1)

    def are_grouped(self, x: Tensor) -> bool:
        """Whether each m rows in turn are all the components at one state."""
        if x.ndim < 2 or x.shape[-2] % self.size:
            return False
        return not self.extra or torch.equal(x, self.folded(self.states(x)[..., :: self.size, :]))

    def folded(self, x: Tensor) -> Tensor:
        """From states (..., paths, d) to rows (..., paths × m, d + 1)."""
        if not self.extra:
            return x
        shape = (*x.shape[:-1], self.size, -1)
        numbers = torch.arange(self.size, device=x.device, dtype=x.dtype)[:, None]
        return torch.cat([x[..., None, :].expand(shape), numbers.expand(shape)], -1).flatten(-3, -2)

    def all_terminals(self, states: Tensor) -> Tensor:
        return (self.system.terminal(states, self.means.values[-1]) - self.centre) / self.unit

    def terminal(self, x: Tensor) -> Tensor:
        return self.all_terminals(self.states(x)).gather(1, self.which(x))[:, 0]

    @autograd_on()
    def _derivatives(self, t: Any, states: Tensor, twice: bool) -> list[Tensor]:
        assert self.network is not None
        x = leaf(self.folded(states))
        times = (
            x.new_full(x.shape[:1], t)
            if isinstance(t, float)
            else t.repeat_interleave(len(x) // len(t))
        )
        y = self.network(times, x)
        found = [y, self.states(grad_of_sum(y, x, keep_graph=twice))]
        found += [self.states(jacobian(found[1], x))] if twice else []
        found = [v.detach().unflatten(0, (len(states), -1)) for v in found]
        return [finite((v.mT * self.unit).mT) if v.ndim == 3 else v for v in found]

    def _guess(self, t: Any, states: Tensor) -> tuple[Tensor, Tensor]:
        y, gradient = self._derivatives(t, states, twice=False)
        return self.centre + self.unit * y, gradient

    def guess(self, t: Any) -> Guess:
        """The frozen u, in the model's own units. t may hold a time for each block of rows."""
        return partial(self._guess, t) if self.network else at_rest(self.system, self.means)(t)

    def hessian(self, t: Any, states: Tensor) -> Tensor:
        if self.network is None:
            return states.new_zeros(len(states), self.size, *states.shape[1:] * 2)
        return finite(self._derivatives(t, states, twice=True)[2] * self.unit[:, None, None])

    def _alone(self, name: str, t: float, x: Tensor, *others: Tensor) -> Tensor:
        along = Along.of_rows(self, x.new_tensor([t]), self.means.at(t)[None], x[None])
        return along(name, x[None], *(value[None] for value in others))[0]

    def drift(self, t: float, x: Tensor) -> Tensor:
        return self._alone("drift", t, x)

    def diffusion(self, t: float, x: Tensor) -> Tensor:
        return self._alone("diffusion", t, x)

    def driver(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self._alone("driver", t, x, y, z)


class Along:
    """The coefficients at `states` (dates, paths, d), for the rows of `Coefficients`.

    Given `which` (paths, 1), a path has one row only. The driver then takes its other components
    from the frozen network.
    """

    def __init__(
        self, equation: Rows, times: Tensor, means: Tensor, states: Tensor, which: Tensor | None
    ) -> None:
        self.equation, self.system, self.which = equation, equation.system, which
        self.times, self.x, self.shape = times, states.flatten(0, 1), states.shape[:2]
        self.means = means.repeat_interleave(states.shape[1], 0)

    @classmethod
    def of_rows(cls, equation: Rows, times: Tensor, means: Tensor, x: Tensor) -> "Along":
        if equation.are_grouped(x):
            return cls(equation, times, means, equation.states(x)[:, :: equation.size], None)
        return cls(equation, times, means, equation.states(x), equation.which(x).flatten(0, 1))

    def __call__(self, name: str, x: Tensor, *others: Tensor) -> Tensor:
        value = getattr(self, name)(*(rows.flatten(0, 1) for rows in others))
        return value.unflatten(0, x.shape[:2])

    @cached_property
    def _local(self) -> Local:
        return self.system.for_x(
            self.times, self.x.detach(), self.equation.guess(self.times), self.means
        )

    @cached_property
    def b(self) -> Tensor:
        return self.system.drift(self.times, self.x, self._local, self.means)

    @cached_property
    def sigma(self) -> Tensor:
        return self._local.sigma

    @cached_property
    def _hessian(self) -> Tensor | None:
        return self.equation.hessian(self.times, self.x) if self.system.reads_hessian else None

    def _by_row(self, value: Tensor) -> Tensor:
        return value.repeat_interleave(self.equation.size, 0) if self.which is None else value

    def drift(self) -> Tensor:
        return self._by_row(pad(self.b, (0, self.equation.extra)))

    def diffusion(self) -> Tensor:
        return self._by_row(
            pad(self.sigma, (0, 0) * (self.sigma.ndim - 2) + (0, self.equation.extra))
        )

    def z_from_gradient(self, gradient: Tensor) -> Tensor:
        own = self.equation.states(gradient).unflatten(0, (len(self.x), -1))
        return pad(times_sigma(own, self.sigma).flatten(0, 1), (0, self.equation.extra_noise))

    def driver(self, y: Tensor, z: Tensor) -> Tensor:
        equation, which, unit = self.equation, self.which, self.equation.unit
        y, z = (
            v.unflatten(0, (len(self.x), -1)) for v in (y, z[:, : self.system.equation.noise_dim])
        )
        y, z = equation.centre + unit * y, unit[:, None] * z
        if which is not None:
            guess = equation.guess(self.times)
            others = self.system.local(
                self.times, self.x.detach(), guess, self.means, AT_THE_FRINGE
            )
            own = torch.arange(equation.size, device=y.device) == which
            y, z = y.where(own, others.y), z.where(own[..., None], others.z)
        f = self.system.driver(self.times, self.x, y, z, self._hessian, self.means) / unit
        return (f if which is None else f.gather(1, which)).flatten()
