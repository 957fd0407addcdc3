"""The paper's scheme linearised around a fit.

With δ_k = Y^N_k − ŷ_k, to first order δ_k = E_k[r_k + γ_k δ_{k+1}]. So δ_0 is the mean of
Σ Γ_k r_k along fresh paths, where Γ is the running product of the γ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, finite, leaf, value_and_gradient
from bsde_torch.forward.dates import Place
from bsde_torch.problem.base import FrozenDriver
from bsde_torch.schemes.chaos import EVEN, chaos_terms
from bsde_torch.solver.solution import DiscreteFunctions


@dataclass(frozen=True)
class Point:
    """States with the fit's Y and Z there, and its coefficients for the chaos terms."""

    x: Tensor
    y: Tensor
    z: Tensor
    chaos: Tensor


@dataclass(frozen=True)
class Terms:
    residual: Tensor  # r_k
    growth: Tensor  # γ_k = 1 + h f_y + f_z·ΔW
    z: Tensor  # the Z around which the driver was linearised
    unhedged: Tensor  # E_k[(this + δ_{k+1}) ΔW]/h is the error of that Z
    controls: Tensor  # columns with mean zero given the past


def driver_slopes(driver: FrozenDriver, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """f, f_y and f_z."""
    y, z = leaf(y), leaf(z)
    value = driver(y, z)
    if not value.requires_grad:
        return value, torch.zeros_like(y), torch.zeros_like(z)
    f_y, f_z = torch.autograd.grad(value.sum(), (y, z), materialize_grads=True)
    return value.detach(), finite(f_y), finite(f_z)


class Linearised:
    def __init__(self, functions: DiscreteFunctions) -> None:
        self.functions, self.equation = functions, functions.equation
        self.steps, self.chain, self.grid = functions.steps, functions.chain, functions.grid
        #: With quadrature the residual is a function of the state, and has no noise of its own.
        self.by_quadrature = functions.method.targets == "quadrature"

    def start(self, paths: int) -> Point:
        x = self.equation.starts(paths)
        return Point(x, *self.functions.at_x0(paths), x[:, :0])

    def step(self, k: int, point: Point, noise: Tensor) -> tuple[Point, Terms]:
        equation, h, x, y, z = self.equation, self.grid.widths[k], point.x, point.y, point.z
        x_next, dw = self.chain.move(k, x)(noise), noise[:, : equation.noise_dim]
        if k + 1 < self.steps:
            following = Point(x_next, *self.functions.at_date(k + 1, x_next))
        else:
            following = Point(x_next, equation.terminal(x_next), z, x[:, :0])
        if self.by_quadrature:
            target, z = self._by_finer_rule(k, point)
        # f_z multiplies ΔW, so it is taken where it cannot depend on the future.
        driver = equation.driver_at(self.grid.clock(k), x)
        here, f_y, f_z = driver_slopes(driver, y, z)
        ahead, f_y_ahead = value_and_gradient(lambda y: driver(y, z), following.y)
        tilt = dot(f_z, dw)
        growth = 1 + h * finite(f_y_ahead) + tilt
        if self.by_quadrature:
            return following, Terms(target - y, growth, z, torch.zeros_like(y), x[:, :0])

        length, terms = chaos_terms(z, dw, h)
        hedge, bend = length * terms[:, EVEN], torch.zeros_like(y)
        if point.chaos.shape[1]:
            # The first polynomial is already in z.
            bend = dot(point.chaos[:, :EVEN], terms[:, :EVEN]) + point.chaos[:, -1] * terms[:, -1]
        increment = following.y - y - hedge - bend
        unhedged = increment + h * here
        residual = increment + h * (ahead - f_y * (hedge + bend)) + tilt * unhedged
        controls = torch.column_stack([bend, terms * length[:, None], terms])
        return following, Terms(residual, growth, z, unhedged, controls)

    def _by_finer_rule(self, k: int, point: Point) -> tuple[Tensor, Tensor]:
        """Y_k and Z_k from the next fit, by a rule other than the fit's, whose error would hide."""
        if k == 0:
            return point.y, point.z
        functions = self.functions
        steps = functions.steps_from(Place(k, 0.0), point.x, functions.rule(k) + 1)
        pairs = [(functions.method.scheme.target(step), step.z) for step in steps]
        return torch.cat([y for y, _ in pairs]), torch.cat([z for _, z in pairs])
