"""One step of the forward equation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bsde_torch.core.calculus import rms
from bsde_torch.core.chart import Chart
from bsde_torch.core.errors import Mismatch, unwritten
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import require_gradient, typical_states
from bsde_torch.equation.superlinear import tamed
from bsde_torch.problem.sigma import is_diagonal, push, self_derivative

Move = Callable[[Tensor], Tensor]


class ForwardStep(nn.Module):
    """Calling it with (equation, t, x, h) gives the map from noise to the next state.

    The noise has shape (..., paths, noise_dim) and variance h, and begins with ΔW. The
    coefficients are computed once, however many successors are drawn.
    """

    #: Whether it is a `GaussianStep` in log |x|.
    logs = False

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        raise unwritten(self, "forward", "equation, t, x, h")

    def check(self, equation: Equation) -> None:
        """Raise InputError if this step does not suit the equation."""

    def noise_dim(self, equation: Equation) -> int:
        return equation.noise_dim

    def _spread(self, equation: Equation, x: Tensor, dw: Tensor) -> Tensor:
        """The states moved by the noise of time 0 alone."""
        return x + push(equation.diffusion(0.0, x), dw)

    def strong_order(self, equation: Equation) -> float:
        """The order of the error along paths, capped at 1."""
        return 1.0


class Gaussian(NamedTuple):
    """The law of mean + σ ΔW, in the coordinates of a chart."""

    mean: Tensor
    sigma: Tensor
    chart: Chart = Chart()

    def move(self, dw: Tensor) -> Tensor:
        if is_diagonal(self.sigma):
            return self.chart.back(torch.addcmul(self.mean, self.sigma, dw))
        return self.chart.back(self.mean + push(self.sigma, dw))

    def rows(self, chosen: Tensor) -> "Gaussian":
        shared = self.sigma.stride(0) == 0
        sigma = self.sigma[: len(chosen)] if shared else self.sigma[chosen]
        signs = self.chart.signs
        return Gaussian(self.mean[chosen], sigma, Chart(None if signs is None else signs[chosen]))


class GaussianStep(ForwardStep):
    """A step that is Gaussian in x or in log x, so that a ridge function's mean is a formula."""

    def law(self, equation: Equation, t: float, x: Tensor, h: float) -> Gaussian:
        raise NotImplementedError

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        return self.law(equation, t, x, h).move


def euler_law(equation: Equation, t: float, x: Tensor, h: float) -> Gaussian:
    return Gaussian(torch.add(x, equation.drift(t, x), alpha=h), equation.diffusion(t, x))


class Euler(GaussianStep):
    """X + b h + σ ΔW."""

    def law(self, equation: Equation, t: float, x: Tensor, h: float) -> Gaussian:
        return euler_law(equation, t, x, h)

    def strong_order(self, equation: Equation) -> float:
        return 1.0 if equation.traits.additive else 0.5


class Tamed(Euler):
    """Euler's step, with the drift's move cut short where it would overshoot a point of rest.

    Under a drift that grows faster than linearly, Euler's paths explode from far enough out
    (Hutzenthaler, Jentzen and Kloeden 2011). Here each coordinate's move is divided by hλ where
    that is above 1, with λ the rate at which its drift falls as the move begins. Elsewhere the step
    is Euler's, and so are the orders. It reads b three times.
    """

    def law(self, equation: Equation, t: float, x: Tensor, h: float) -> Gaussian:
        # A change of drift is left as it is, or the driver would not make up for it.
        own, (mean, sigma, _) = equation.unsteered, euler_law(equation, t, x, h)
        b = own.drift(t, x)
        return Gaussian(mean - h * (b - tamed(partial(own.drift, t), x, b, h)), sigma)


def default_step(equation: Equation) -> ForwardStep:
    return Tamed() if equation.traits.superlinear else Euler()


class Milstein(ForwardStep):
    """Euler plus ½ Σ_ij ∇σ_i σ_j (ΔW_i ΔW_j − h δ_ij), for noise that commutes."""

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        euler = euler_law(equation, t, x, h).move
        if equation.traits.additive:
            return euler
        slopes = noise_slopes(equation, t, x)
        if equation.traits.separable:
            return lambda dw: euler(dw) + 0.5 * slopes * (dw * dw - h)
        mean = h * slopes.diagonal(dim1=-2, dim2=-1).sum(-1)
        return lambda dw: (
            euler(dw) + 0.5 * (torch.einsum("ndij,...ni,...nj->...nd", slopes, dw, dw) - mean)
        )

    def check(self, equation: Equation) -> None:
        if equation.feeds_back:
            raise Mismatch(f"forward=milstein does not support {equation.kind}; use forward=euler.")
        if equation.traits.additive:
            return
        exact = equation.in_double()
        t, x = exact.horizon / 2, typical_states(exact)
        require_gradient(f"{exact.name}.diffusion", "x", lambda x: exact.diffusion(t, x), x)
        if equation.traits.separable:
            return
        slopes = noise_slopes(exact, t, x[: max(2, 2**22 // (exact.dim * exact.noise_dim**2))])
        if rms(slopes - slopes.mT) > 1e-6 * rms(slopes):
            raise Mismatch(
                f"forward=milstein needs commuting noise, and the noise of {exact.name} does "
                "not commute, so order 1 would take Lévy areas; use forward=euler."
            )


def noise_slopes(equation: Equation, t: float, x: Tensor) -> Tensor:
    return self_derivative(lambda x: equation.diffusion(t, x), x, equation.traits.separable)


class Exact(ForwardStep):
    """The model's own `exact_step`."""

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        if not equation.has_exact_step:
            return euler_law(equation, t, x, h).move

        def move(noise: Tensor) -> Tensor:
            noise = noise.expand(*noise.shape[:-2], len(x), -1)  # states may share their nodes
            starts = x.expand(*noise.shape[:-1], -1)
            ends = equation.exact_step(t, starts.flatten(0, -2), h, noise.flatten(0, -2))
            return ends.reshape(starts.shape)

        return move

    def check(self, equation: Equation) -> None:
        if not has_exact_paths(equation):
            raise Mismatch(
                f"forward=exact needs an exact step, and {equation.name} has no `exact_step` "
                "method; write one, or use forward=euler."
            )

    def noise_dim(self, equation: Equation) -> int:
        return equation.noise_dim + equation.extra_noise


def require_followed(equation: Equation, forward: object) -> None:
    """Refuse an exact step that does more than b and σ say, unless the user has asked for it."""
    if (extras := equation.traits.step_extras.description) and not isinstance(forward, Exact):
        raise Mismatch(
            f"{equation.name}.exact_step {extras}, or pass forward=Exact() to follow the step."
        )


def has_exact_paths(equation: Equation) -> bool:
    return equation.has_exact_step or equation.traits.constant


def is_exact(forward: ForwardStep, equation: Equation) -> bool:
    built_in = isinstance(forward, Euler | Milstein)
    return isinstance(forward, Exact) or (built_in and equation.traits.constant)
