"""What kind of function u is likely to be, as far as b, σ, f and Φ show."""

from typing import NamedTuple

import torch
from torch import Tensor

from bsde_torch.core.calculus import finite, rms, value_and_gradient
from bsde_torch.core.chart import Chart
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import passes, require_state_gradients, typical_states
from bsde_torch.lattice.surfaces import Surfaces
from bsde_torch.ridge.whitening import Frame, principal_directions

_NEGLIGIBLE = 1e-3  # of the gradient's square
_MOST_FORMULA_DIM = 256  # the quadratic part of a ridge function costs d²
_MOST_RIDGE_RANK, _MOST_SYMMETRIC_RANK = 24, 2  # the network has features for symmetric ones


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
    surface = equation.traits.terminal_is_discontinuous and Surfaces.of(equation).at(
        equation.horizon, logs
    )
    if not surface:
        return 0
    typical = typical_states(equation, 512)
    v = (Chart(typical[0].sign()) if logs else Chart()).of(typical)
    normals = finite(surface.normal_near(v)) @ Frame(v).lift
    left = principal_directions(finite(normals / normals.norm()))[1]
    return int((left > _NEGLIGIBLE).sum())


def suits_formulas(equation: Equation, logs: bool = False, any_shape: bool = False) -> bool:
    """Whether to fit ridge functions to gradients, rather than a network to values.

    A maximum or a norm of many coordinates is no sum of a few ridges, and
    the network has features made for it.
    """
    if equation.dim > _MOST_FORMULA_DIM:
        return False
    if equation.dim > LOW_DIM and not any_shape:
        try:
            shape = shape_of(equation, logs)
        except RuntimeError:  # the model refuses autograd
            return False
        if shape.rank > (_MOST_SYMMETRIC_RANK if shape.symmetric else _MOST_RIDGE_RANK):
            return False
    return passes(require_state_gradients, equation)
