"""What kind of function u is likely to be, as far as b, σ, f and Φ show."""

from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, rms, value_and_gradient
from bsde_torch.core.random import Stream
from bsde_torch.core.whitening import Frame, principal_directions
from bsde_torch.problem.equation import Equation
from bsde_torch.problem.gradients import stretched_states, typical_states

_NEGLIGIBLE = 1e-3  # of the gradient's square


class Shape(NamedTuple):
    #: How many directions hold all that a quadratic leaves of the gradient.
    rank: int
    #: Whether the function is the same when the coordinates are shuffled.
    symmetric: bool


def shape_of(equation: Equation) -> Shape:
    """The shape of Φ + T f, which is u to first order in T."""
    typical, stream = typical_states(equation, 512), Stream(equation.x0, "probe", "shape")
    # Shuffled within each coordinate, which gives as many distinct states as are needed.
    rows = (stream.uniform(max(512, 4 * equation.dim), equation.dim) * len(typical)).long()
    x, t = typical.gather(0, rows.clamp(max=len(typical) - 1)), 0.37 * equation.horizon
    x = torch.cat([x[:1], x[1:] + 0.1 * typical.std(0) * stream.normal(*x[1:].shape)])
    z = x.new_zeros(len(x), equation.noise_dim)

    def first_order(x: Tensor) -> Tensor:
        y = equation.terminal(x)
        return y + equation.horizon * finite(equation.driver(t, x, y, z))

    value, gradient = value_and_gradient(first_order, x)
    shuffled = first_order(x[:, stream.permutation(equation.dim)])
    frame = Frame(x)
    gradient = finite(gradient) @ frame.lift
    left = principal_directions(frame.curved_part(gradient))[1]
    rank = int((left > _NEGLIGIBLE * float((frame.root * gradient).square().sum())).sum())
    return Shape(rank, rms(finite(shuffled - value)) <= 1e-4 * rms(finite(value)))


def is_affine(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether f is affine in y and z at these times and states, at any scale of them."""
    stream, size = Stream(equation.x0, "probe", "affine"), 100 * torch.finfo(equation.x0.dtype).eps
    unit = rms(finite(equation.terminal(states[-1]))) or 1.0
    for t, x in zip(times, states, strict=True):
        scales = unit * 10 ** (10 * stream.uniform(len(x), 1) - 7)
        one, other = (scales * stream.normal(len(x), equation.noise_dim + 1) for _ in range(2))
        driver = equation.driver_at(t, x)
        a, b, c = (driver(v[:, 0], v[:, 1:]) for v in (one, other, 0.3 * one + 0.7 * other))
        allowed = size * (a.abs() + b.abs() + scales[:, 0] / equation.horizon)
        if not ((0.3 * a + 0.7 * b - c).abs() <= allowed).all():
            return False
    return True


def only_discounts(equation: Equation, times: list[float]) -> bool:
    """Whether an affine f is a + b y at these times, with the same a and b at all states."""
    x, stream = stretched_states(equation), Stream(equation.x0, "probe", "discounts")
    size = rms(finite(equation.terminal(x))) or 1.0
    z = size * stream.normal(len(x), equation.noise_dim)
    values = (
        equation.driver(t, x, torch.full_like(z[:, 0], y), z) for t in times for y in (0, size)
    )
    return all(bool((value == value[0]).all()) for value in values)
