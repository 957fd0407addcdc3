"""What kind of function u is likely to be, as far as b, σ, f and Φ show."""

from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, rms, value_and_gradient
from bsde_torch.core.chart import Chart
from bsde_torch.core.random import Stream
from bsde_torch.core.whitening import Frame, principal_directions
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import typical_states

_NEGLIGIBLE = 1e-3  # of the gradient's square


class Shape(NamedTuple):
    #: How many directions hold all that a quadratic leaves of the gradient.
    rank: int
    #: Whether the function is the same when the coordinates are shuffled.
    symmetric: bool


def shape_of(equation: Equation, logs: bool = False) -> Shape:
    """The shape of Φ + T f (u to first order in T) and of the events, in x or in log x."""
    typical, stream = typical_states(equation, 512), Stream(equation.x0, "probe", "shape")
    # Shuffled within each coordinate, which gives as many distinct states as are needed.
    rows = (stream.uniform(max(512, 4 * equation.dim), equation.dim) * len(typical)).long()
    chart = Chart(typical[0].sign()) if logs else Chart()
    typical, t = chart.of(typical), 0.37 * equation.horizon
    v = typical.gather(0, rows.clamp(max=len(typical) - 1))
    v = torch.cat([v[:1], v[1:] + 0.1 * typical.std(0) * stream.normal(*v[1:].shape)])
    z, features = v.new_zeros(len(v), equation.noise_dim), equation.events.features(chart.back(v))

    def first_order(v: Tensor) -> Tensor:
        x = chart.back(v)
        y = equation.terminal(x)
        return y + equation.horizon * finite(equation.driver(t, x, y, z))

    value, gradient = value_and_gradient(first_order, v)
    shuffled = first_order(v[:, stream.permutation(equation.dim)])
    frame = Frame(v)
    # A boundary bends u along its normal, and so does a discontinuity.
    states = chart.back(v)
    normals = [chart.gradient(value_and_gradient(one, states)[1], states) for one in features]
    normals = [frame.root * (finite(n) @ frame.lift) for n in normals]
    gradient = finite(gradient) @ frame.lift
    parts = [(frame.curved_part(gradient), frame.root * gradient), *((n, n) for n in normals)]
    left = principal_directions(torch.cat([finite(part / whole.norm()) for part, whole in parts]))[
        1
    ]
    symmetric = rms(finite(shuffled - value)) <= 1e-4 * rms(finite(value))
    return Shape(int((left > _NEGLIGIBLE).sum()), symmetric)


def edge_rank(equation: Equation, logs: bool) -> int:
    """How many directions hold the normals of Φ's discontinuities, which no gradient shows."""
    surface = equation.traits.terminal_is_discontinuous and equation.discontinuities(
        equation.horizon, logs
    )
    if not surface:
        return 0
    typical = typical_states(equation, 512)
    v = (Chart(typical[0].sign()) if logs else Chart()).of(typical)
    normals = finite(surface.normal_near(v)) @ Frame(v).lift
    left = principal_directions(finite(normals / normals.norm()))[1]
    return int((left > _NEGLIGIBLE).sum())


def is_affine(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether f is affine in y and z at these times and states, at any scale of them."""
    stream, size = Stream(equation.x0, "probe", "affine"), 100 * torch.finfo(equation.x0.dtype).eps
    unit = rms(finite(equation.terminal(states[-1]))) or 1.0
    for t, x in zip(times, states, strict=True):
        scales = unit * 10 ** (10 * stream.uniform(len(x), 1) - 7)
        one, other = (scales * stream.normal(len(x), equation.z_dim + 1) for _ in range(2))
        driver = equation.driver_at(t, x)
        a, b, c = (driver(v[:, 0], v[:, 1:]) for v in (one, other, 0.3 * one + 0.7 * other))
        allowed = size * (a.abs() + b.abs() + scales[:, 0] / equation.horizon)
        if not ((0.3 * a + 0.7 * b - c).abs() <= allowed).all():
            return False
    return True


def only_discounts(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether an affine f is a + b y, with the same a and b at all these times and states."""
    stream = Stream(equation.x0, "probe", "discounts")
    size = rms(finite(equation.terminal(states[-1]))) or 1.0
    for y in (0.0, size):
        values = [
            equation.driver(
                t, x, torch.full_like(x[:, 0], y), size * stream.normal(len(x), equation.noise_dim)
            )
            for t, x in zip(times, states, strict=True)
        ]
        if not (torch.cat(values) == values[0][0]).all():
            return False
    return True


def is_proportional(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether X keeps its signs, with row i of b and of σ equal to x_i times a function of t."""
    tolerance = max(1e-6, 30 * torch.finfo(equation.x0.dtype).eps)
    for t, x in zip(times, states, strict=True):
        x = torch.cat([equation.starts(1), x])
        if not (x * x[0] > 0).all():
            return False
        for value in (equation.drift(t, x), equation.diffusion(t, x)):
            ratio = value.reshape(*x.shape, -1) / x[:, :, None]
            if not ((ratio - ratio[0]).abs() <= tolerance * ratio[0].abs().max() + 1e-12).all():
                return False
    return True


def is_nonnegative(equation: Equation, times: list[float], states: list[Tensor]) -> bool:
    """Whether f(t, x, 0, 0), what events pay, and Φ at the last states are never negative."""
    amounts = [equation.terminal(states[-1])]
    for t, x in zip(times, states, strict=True):
        y = x.new_zeros(len(x))
        amounts.append(equation.driver(t, x, y, x.new_zeros(len(x), equation.noise_dim)))
        amounts += [link.outcome.paid for link in equation.events.at(t, x).settle(y).links]
    return not (torch.cat(amounts) < 0).any()
