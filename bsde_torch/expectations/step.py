"""One backward step: the successors of some states, and expectations over them.

Each way to take E_k is a subclass, which owns its successors, its mean and its Z.
"""

import copy
import math
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bsde_torch.core.calculus import RowFunction
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.events import Arrival, QuietStep
from bsde_torch.equation.gradients import require_terminal_gradient
from bsde_torch.expectations.fields import Field
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.forward.steps import Move
from bsde_torch.problem.base import FrozenDriver
from bsde_torch.regressors.base import Regressor


class Successors(NamedTuple):
    """Standard normal points (successors, paths or 1, noise_dim), with weights that sum to 1.

    The weights have shape (successors,), or (successors, paths).
    """

    noise: Tensor
    weights: Tensor


class Step:
    """From time `t` and states `x` (paths, d), over a length `h` to `t_next`.

    Values at the successors have shape (successors, paths), like `y_next`. Everything is
    computed when first asked for.
    """

    #: The value of `targets` that asks for this expectation.
    name: ClassVar[str]
    #: Whether the successors are a rule with no randomness.
    exact: ClassVar[bool] = False
    #: Whether `nodes` sets the size of its rule.
    takes_nodes: ClassVar[bool] = False
    #: Whether a state has so few successors that a path's own step serves as well.
    sparse: ClassVar[bool] = False
    #: Whether it has one alone, whose noise must be regressed out inside a driver.
    is_single: ClassVar[bool] = False
    #: Whether they come in mirrored pairs, whose noise Hermite polynomials can explain.
    paired: ClassVar[bool] = False
    #: Whether the fits are ridge functions, fitted to the gradients of the targets.
    on_gradients: ClassVar[bool] = False
    #: Whether it gives u between dates too, also where quadrature could.
    serves_between_dates: ClassVar[bool] = False
    #: Its own `DateFitter`, and its own subclass of `DiscreteFunctions`.
    fitter_type: ClassVar[Any] = None
    functions_type: ClassVar[Any] = None
    #: Where the driver ties rows together, its own way to solve y = mean + h f(y, z).
    root: Any = None

    def __init__(
        self,
        chain: Chain,
        place: Place,
        x: Tensor,
        following: Field,
        draws: Tensor,
        size: int = 0,
        hedge: Tensor | None = None,
    ) -> None:
        """`draws` (count, paths or 1, noise_dim) are standard normal, and make the successors
        random. `size` is the number of nodes of a rule, and `hedge` a guess of Z.
        """
        grid, (k, share) = chain.grid, place
        self._chain, self._place, self._following = chain, place, following
        self._draws, self._size, self._hedge = draws, size, hedge
        self.equation = chain.equation.under(following.guess)
        self.x, self.h, self._span = x, (1 - share) * grid.widths[k], chain.span(k, share)
        self.t, self.t_next = grid.clock(k, share), grid.clock(k, 1.0)
        #: A regression, for the noise of a single successor.
        self.smooth: RowFunction | None = None

    @classmethod
    def draw(cls, chain: Chain, stream: Stream, count: int, paths: int) -> Tensor:
        """The `draws` for `count` independent means at each of so many states."""
        return stream.normal(count, paths, chain.noise_dim)

    @classmethod
    def points(cls, method: Any, steps: int) -> int:
        """The `size` in a method's fit, for a randomised rule."""
        return 0

    @classmethod
    def between_dates(cls, method: Any, steps: int) -> tuple[int, int]:
        """The `size` and the count of draws there. They are fixed: stored solutions use them."""
        return cls.points(method, steps), 32

    @classmethod
    def own_regressor(cls, method: Any) -> Regressor | None:
        return None

    @classmethod
    def lacks(cls, equation: Equation, scheme: Any, forward: Any, regressor: Any) -> str | None:
        """What it needs and these parts lack, if anything."""
        return None

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        """Whether targets=auto may choose it."""
        return True

    @classmethod
    def check(cls, equation: Equation) -> None:
        """Raise InputError if the model lacks a gradient that a fit would read."""
        if cls.reads_gradients(equation.dim):
            require_terminal_gradient(equation)

    @classmethod
    def cost(cls, chain: Chain, size: int) -> int:
        """About how many successors a state has for each draw."""
        return 2

    @classmethod
    def is_noise_free(cls, dim: int) -> bool:
        """Whether a mean has so little noise that it counts as a function of the state."""
        return False

    @classmethod
    def fits_z(cls, dim: int) -> bool:
        """Whether its Z is worth a regression of its own. If not, Z is σ*∇Y."""
        return True

    @classmethod
    def reads_gradients(cls, dim: int) -> bool:
        """Whether it, or the regressor that goes with it, differentiates Φ."""
        return dim > LOW_DIM or not cls.fits_z(dim) or cls.paired

    @cached_property
    def successors(self) -> Successors:
        return Successors(self._draws, self.x.new_full(self._draws.shape[:1], 1 / len(self._draws)))

    @cached_property
    def _noise(self) -> Tensor:
        return self.successors.noise * math.sqrt(self.h)

    @cached_property
    def move(self) -> Move:
        """From noise to the states that it leads to, before any event."""
        return self._chain.forward(self.equation, self.t, self.x, self.h)

    @cached_property
    def _events(self) -> QuietStep:
        return self.equation.events.over(self._span, self.x)

    @cached_property
    def time_inside(self) -> Tensor | float:
        """The mean share of the step before a watched barrier ends it."""
        return math.prod(bridge.time_inside() for _, bridge in self._events.bridges())

    def passage(self, noise: Tensor) -> Arrival:
        """Of the paths that take this step under their own noise."""
        return self._events.to(self.move(noise))

    @property
    def dw(self) -> Float[Tensor, "successors #paths q"]:
        """ΔW, of shape (successors, paths or 1, q)."""
        return self._noise[..., : self.equation.noise_dim]

    @cached_property
    def x_next(self) -> Float[Tensor, "successors paths d"]:
        """X at the successors, of shape (successors, paths, d)."""
        return self.move(self._noise)

    @cached_property
    def y_next(self) -> Float[Tensor, "successors paths"]:
        """Y_{k+1} at the successors, with the events of this step and of its end applied."""
        passage = self._events.to(self.x_next)
        return passage.settle(self._following.values(passage.x)).value

    @cached_property
    def gradient_next(self) -> Float[Tensor, "successors paths d"]:
        """∇Y_{k+1} at the successors."""
        return self._next_with_gradient[1]

    @cached_property
    def _next_with_gradient(self) -> tuple[Tensor, Tensor]:
        """Y and ∇Y at the successors, just before the events of the next date."""
        x, following = self.x_next.flatten(0, 1).detach(), self._following.value_and_gradient
        value, gradient = self.equation.events.value_and_gradient(self._span.end, x, following)
        return value.reshape(-1, len(self.x)), gradient.reshape(self.x_next.shape)

    @cached_property
    def y_mean(self) -> Float[Tensor, " paths"]:
        """E_k[Y_{k+1}], of shape (paths,)."""
        return self.expect(self.y_next)

    @cached_property
    def z(self) -> Float[Tensor, "paths q"]:
        """E_k[Y_{k+1} ΔW]/h, of shape (paths, q)."""
        return self.expect(self._centred()[..., None] * self.dw) / self.h

    def _centred(self) -> Tensor:
        """Y_{k+1} less something that leaves Z as it is, and takes out noise."""
        return self.y_next - self.mean(self.y_next)

    @cached_property
    def driver(self) -> FrozenDriver:
        """f(t, x, y, z) as a function of y and z. y may have a row for each successor."""
        return self.equation.driver_at(self.t, self.x)

    @cached_property
    def z_next(self) -> Float[Tensor, "successors paths q"]:
        """σ*∇Y_{k+1} at the successors."""
        x, gradient = self.x_next.flatten(0, 1), self.gradient_next.flatten(0, 1)
        z = self.equation.z_from_gradient(self.t_next, x, gradient)
        return z.unflatten(0, (-1, len(self.x)))

    @cached_property
    def driver_next(self) -> Float[Tensor, "successors paths"]:
        """f at the next date and the successors, with `z_next` for Z."""
        x, z, y = self.x_next.flatten(0, 1), self.z_next.flatten(0, 1), self.y_next
        return self.equation.driver(self.t_next, x, y.flatten(), z).reshape(y.shape)

    def _average(self, values: Tensor) -> Tensor:
        weights = self.successors.weights
        if weights.ndim == 2:
            return (weights.view(*weights.shape, *[1] * (values.ndim - 2)) * values).sum(0)
        return values[0] if len(weights) == 1 else torch.tensordot(weights, values, 1)

    def mean(
        self, values: Float[Tensor, "successors paths *rest"]
    ) -> Float[Tensor, " paths *rest"]:
        """The mean over the successors: an unbiased sample of E_k[values]."""
        return self._average(values)

    def expect(
        self, values: Float[Tensor, "successors paths *rest"]
    ) -> Float[Tensor, " paths *rest"]:
        """E_k[values], to go inside the driver: with one successor, its noise is regressed out."""
        mean = self.mean(values)
        return mean if self.smooth is None else self.smooth(mean)

    def controls(self) -> Tensor:
        """Columns with mean zero that explain some of the noise of a mean, (paths, count)."""
        return self.x[:, :0]

    def strays(self) -> Tensor:
        """By state, whether the step reads the next fit where that has left its own bounds."""
        return torch.zeros_like(self.x[:, 0], dtype=torch.bool)

    def truncated(self) -> "Step":
        """The step with the next fit held within those bounds."""
        return self

    def truncated_z(self) -> Tensor:
        """Its Z alone, which needs no successors."""
        return self.z

    def elsewhere(self, x: Tensor) -> "Step":
        """The same step from other states, with the same successors."""
        twin = type(self)(self._chain, self._place, x, self._following, self._draws, self._size)
        twin.successors = self.successors
        return twin

    def taken(self, y_next: Tensor, z: Tensor) -> "Step":
        """The step as one path took it: with this Y_{k+1} for certain, and this Z_k."""
        twin = Step(self._chain, self._place, self.x, self._following, self._draws[:1])
        twin._events = self._events
        twin.driver, twin.y_next, twin.y_mean, twin.z = self.driver, y_next[None], y_next, z
        return twin

    def hedged(self, z: Tensor) -> "Step":
        """The step with this Z_k in the place of its own."""
        shared = self.driver, self.y_mean  # computed first, so that the copy has the successors
        twin = copy.copy(self)
        (twin.driver, twin.y_mean), twin.z = shared, z
        return twin
