"""One step of the forward equation."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from bsde_torch.core.calculus import rms
from bsde_torch.core.errors import Mismatch
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.gradients import require_gradient, typical_states
from bsde_torch.problem.noise import covariance_diagonal, is_diagonal, push, self_derivative

Move = Callable[[Tensor], Tensor]


class ForwardStep(nn.Module):
    """Calling it with (equation, t, x, h) gives the map from noise to the next state.

    The noise has shape (..., paths, noise_dim) and variance h, and begins with ΔW. The
    coefficients are computed once, however many successors are drawn.
    """

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        raise NotImplementedError

    def check(self, equation: Equation) -> None:
        """Raise InputError if this step does not suit the equation."""

    def noise_dim(self, equation: Equation) -> int:
        return equation.noise_dim

    def strong_order(self, equation: Equation) -> float:
        """The order of the error along paths, capped at 1."""
        return 1.0


def affine_move(centre: Tensor, sigma: Tensor) -> Move:
    if is_diagonal(sigma):
        return lambda dw: torch.addcmul(centre, sigma, dw)
    return lambda dw: centre + push(sigma, dw)


def euler_law(equation: Equation, t: float, x: Tensor, h: float) -> tuple[Tensor, Tensor]:
    """The mean of an Euler step, and σ."""
    return torch.add(x, equation.drift(t, x), alpha=h), equation.diffusion(t, x)


def euler_move(equation: Equation, t: float, x: Tensor, h: float) -> Move:
    return affine_move(*euler_law(equation, t, x, h))


class Euler(ForwardStep):
    """X + b h + σ ΔW."""

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        return euler_move(equation, t, x, h)

    def strong_order(self, equation: Equation) -> float:
        return 1.0 if equation.traits.additive else 0.5


class Milstein(ForwardStep):
    """Euler plus ½ Σ_ij ∇σ_i σ_j (ΔW_i ΔW_j − h δ_ij), for noise that commutes."""

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        euler = euler_move(equation, t, x, h)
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
            raise Mismatch(f"forward=milstein cannot take {equation.kind}; use forward=euler.")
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
            return euler_move(equation, t, x, h)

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


class LogEuler(ForwardStep):
    """Euler's step for log X."""

    def _read_at(self, equation: Equation, x: Tensor) -> Tensor:
        return x

    def forward(self, equation: Equation, t: float, x: Tensor, h: float) -> Move:
        at = self._read_at(equation, x)
        sigma = equation.diffusion(t, at)
        sigma = sigma / (at if is_diagonal(sigma) else at[:, :, None])
        mean = h * (equation.drift(t, at) / at - covariance_diagonal(sigma) / 2)
        log_move = affine_move(mean, sigma.expand(len(x), *sigma.shape[1:]))
        return lambda dw: x * log_move(dw).exp()


class Lognormal(LogEuler):
    """The same where b and σ are proportional to x. It is exact while they hold."""

    def _read_at(self, equation: Equation, x: Tensor) -> Tensor:
        return equation.starts(1)


def has_exact_paths(equation: Equation) -> bool:
    return equation.has_exact_step or equation.traits.constant


def is_exact(forward: ForwardStep, equation: Equation) -> bool:
    built_in = isinstance(forward, Euler | Milstein)
    return isinstance(forward, Exact) or (built_in and equation.traits.constant)
