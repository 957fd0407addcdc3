"""The terms r_k and γ_k of a smooth equation, with their gradient in the states.

Differentiating Σ Γ_k r_k along its paths gives all q components of the correction of Z at once.
Weighting the sum by ΔW/h would have q times the variance.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import attached, dot, grad_of_sum, leaf
from bsde_torch.core.errors import InputError
from bsde_torch.core.random import Stream
from bsde_torch.correction.linearised import Position, Terms
from bsde_torch.equation.gradients import typical_states
from bsde_torch.expectations import Antithetic, Step
from bsde_torch.expectations.fields import Field, Terminal
from bsde_torch.expectations.hermite import EVEN, hermite_terms
from bsde_torch.forward.dates import Place
from bsde_torch.forward.steps import Move
from bsde_torch.ridge.formula import Formula
from bsde_torch.solver.discrete import DiscreteFunctions

_MOST_LOST = 0.02
_OFF_KINKS = 0.75  # the share of states at which autograd must agree with a finite difference


def with_gradient(field: Field, x: Tensor) -> tuple[Tensor, Tensor]:
    """A field's values and gradients, both with a graph if x has one."""
    if not x.requires_grad:
        return field.value_and_gradient(x)
    y = field.value(x := x.view_as(x))
    return y, grad_of_sum(y, x, keep_graph=True)


def slope_in_noise(move: Move, noise: Tensor, gradient: Tensor, keep_graph: bool) -> Tensor:
    """∂Y/∂ΔW, for a Y that has this gradient at the end of the move. For Euler it is σ*∇Y."""
    ends = move(noise := leaf(noise))
    if not ends.requires_grad:
        return torch.zeros_like(noise)
    return torch.autograd.grad(
        ends, noise, gradient, retain_graph=True, create_graph=keep_graph, materialize_grads=True
    )[0]


def seldom_lost(values: Tensor, instead: Tensor | float = 0.0) -> Tensor:
    """With a few NaNs replaced: the noise of one pair can leave an implicit rule without a root."""
    lost = values.isnan()
    return values.where(~lost | (lost.float().mean() > _MOST_LOST), instead)


class Pairs(Antithetic):
    """Antithetic pairs, whose values, gradients and Z all keep their graph."""

    @cached_property
    def _next_with_gradient(self) -> tuple[Tensor, Tensor]:
        y, gradient = with_gradient(self._following, self.x_next.flatten(0, 1))
        return y.view(-1, len(self.x)), gradient.view(self.x_next.shape)

    @cached_property
    def z(self) -> Tensor:
        return mean_slope(self, self.gradient_next)


def mean_slope(step: Step, gradient: Tensor) -> Tensor:
    """E_k[∂Y/∂ΔW] from the gradients of Y at the successors."""
    noise = step.successors.noise * step.h**0.5
    slope = slope_in_noise(step.move, noise, gradient, step.x.requires_grad)
    return step.mean(slope[..., : step.equation.noise_dim])


def shifted(step: Step, change: Tensor, gradient: Tensor) -> Step:
    """The step, had Y_{k+1} been larger at the successors by a change with this gradient."""
    change, twin = attached(change, gradient, step.x_next), copy.copy(step)
    twin.y_next, twin.gradient_next = step.y_next + change, step.gradient_next + gradient
    twin.y_mean, twin.z = step.y_mean + change.mean(0), step.z + mean_slope(step, gradient)
    for derived in ("z_next", "driver_next"):
        vars(twin).pop(derived, None)
    return twin


class Pathwise:
    """A scheme linearised around any functions, one for each date, of which the last is Φ.

    γ_k is 1 + h f_y + f_z·ΔW under every scheme. What that misses of another rule than the paper's
    is of second order, and is measured with the remainder.
    """

    def __init__(self, method: Method, steps: int, field: Callable[[int], Field]) -> None:
        self.method, self.equation, self.steps, self.field = method, method.equation, steps, field
        self.chain = method.chain(steps)
        self.grid = self.chain.grid

    def position(self, x: Tensor) -> Position:
        """Only the states are carried along: each step reads the functions itself."""
        zeros = x.new_zeros(len(x))
        return Position(x, zeros, x[:, :0], x[:, :0], zeros + 1)

    def successors(self, k: int, x: Tensor, noise: Tensor) -> Step:
        """The step from x to a mirrored pair for each noise, of shape (pairs, paths, noise_dim)."""
        draws = noise / self.grid.widths[k] ** 0.5
        step = Pairs(self.chain, Place(k, 0.0), x, self.field(k + 1), draws)
        if k + 1 == self.steps and x.requires_grad and not self.method.scheme.z_is_gradient:
            # ∇Φ may be discontinuous, and then only the weights ΔW/h give Z its true gradient.
            weighted = step.mean(step.y_next[..., None] * step.dw) / step.h
            step.z = step.z.detach() + (weighted - weighted.detach())
        return step

    def control(self, k: int, step: Step) -> Tensor | float:
        """Of mean zero, and close to the noise that the pairs leave in the mean of Y_{k+1}."""
        return 0.0

    def slopes(self, step: Step) -> tuple[Tensor, Tensor]:
        """f_y and f_z at the step's means, with their graph if the states have one."""
        keep = step.x.requires_grad
        y, z = (v.view_as(v) if v.requires_grad else leaf(v) for v in (step.y_mean, step.z))
        if not (f := step.driver(y, z)).requires_grad:
            return torch.zeros_like(y), torch.zeros_like(z)
        f_y, f_z = torch.autograd.grad(f.sum(), (y, z), create_graph=keep, materialize_grads=True)
        # Not `finite`, whose look at the values would be one more read for each step.
        return f_y.nan_to_num(0.0, 0.0, 0.0), f_z.nan_to_num(0.0, 0.0, 0.0)

    def step(self, k: int, here: Position, noise: Tensor) -> tuple[Position, Terms]:
        # The pair takes a neighbour's noise, or the slopes would depend on the ΔW that they weigh.
        x, step = here.x, self.successors(k, here.x, noise.roll(1, 0)[None])
        residual = self.method.scheme.target(step) - self.control(k, step) - self.field(k).value(x)
        f_y, f_z = self.slopes(step)
        growth = 1 + step.h * f_y + dot(f_z, noise[:, : self.equation.noise_dim])
        return here._replace(x=step.move(noise)), Terms.plain(seldom_lost(residual), growth)

    @cached_property
    def graph_bytes(self) -> int:
        """What one step of one path keeps for the gradient. It measures the step's cost too."""

        def kept(paths: int) -> int:
            saved: list[Tensor] = []
            x = leaf(self.equation.starts(paths))

            def note(value: Tensor) -> Tensor:
                saved.append(value.detach())
                return saved[-1]

            with saved_tensors_hooks(note, lambda value: value):
                if self.steps > 1:
                    self.step(1, self.position(x), self._some_noise(paths))
                else:  # date 0 has no fit, and so no residual
                    self.method.scheme.target(self.successors(0, x, self._some_noise(paths)[None]))
            storages = (value.untyped_storage() for value in saved)
            return sum({one.data_ptr(): one.nbytes() for one in storages}.values())

        return max((kept(16) - kept(8)) // 8, 1)

    def _some_noise(self, paths: int) -> Tensor:
        return self.chain.noise(0, Stream(self.equation.x0, "probe", "pathwise"), paths)


def is_differentiable(method: Method) -> bool:
    """Whether autograd gives the gradients of r_k and γ_k, through the model and the scheme."""
    equation = method.equation.in_double()
    method = replace(method, equation=equation, base=None)
    level = Pathwise(method, len(equation.breaks) + 8, lambda k: Terminal(equation))
    x, k = typical_states(equation), level.steps // 2
    noise, step = level._some_noise(len(x)), 1e-5 if x.dtype == torch.float64 else 1e-2
    direction = Stream(x, "probe", "direction").normal(*x.shape) * x.std(0)

    def terms(x: Tensor) -> Tensor:
        return torch.stack(level.step(k, level.position(x), noise)[1][:2])

    try:
        values = terms(point := leaf(x))
        slopes = torch.stack(
            [dot(grad_of_sum(v, point, keep_graph=True), direction) for v in values]
        )
        changes = (terms(x + step * direction) - terms(x - step * direction)) / (2 * step)
    except (RuntimeError, InputError):
        return False
    rounding = 100 * torch.finfo(x.dtype).eps / step * (1 + equation.terminal(x).abs())
    agree = (slopes - changes).abs() <= 0.02 * changes.abs() + rounding
    return bool(agree.all(0).sum() >= _OFF_KINKS * len(x))


class AroundFit(Pathwise):
    def __init__(self, functions: DiscreteFunctions) -> None:
        super().__init__(functions.method, functions.steps, functions.function)
        self.functions = functions

    def successors(self, k: int, x: Tensor, noise: Tensor) -> Step:
        if not self.method.expectation.on_gradients or k + 1 == self.steps:
            return super().successors(k, x, noise)
        draws = noise / self.grid.widths[k] ** 0.5
        return Formula(self.chain, Place(k, 0.0), x, self.field(k + 1), draws)

    def control(self, k: int, step: Step) -> Tensor | float:
        """The Hermite terms that the fit has coefficients for."""
        functions, x, keep = self.functions, step.x, step.x.requires_grad
        if self.method.expectation.on_gradients or functions.fits_z or self.steps == 1:
            return 0.0
        if k == 0:  # which has no fit, and x0 may lie far from the states of date 1
            x = step.move(self.chain.noise(0, Stream(x, "controls"), len(x)))
        x = x.view_as(x) if keep else leaf(x)
        outputs = functions.regressor.predict(functions.fits[max(k, 1)].state, x)
        if not (coefficients := outputs[:, 1:] if keep else outputs[:, 1:].detach()).shape[1]:
            return 0.0
        gradient = grad_of_sum(outputs[:, 0], x, keep_graph=keep)
        z = self.equation.z_from_gradient(step.t, step.x, gradient)
        terms = [hermite_terms(z, dw, step.h)[1][:, :EVEN] for dw in step.dw[: len(step.dw) // 2]]
        return dot(coefficients[:, :EVEN], torch.stack(terms).mean(0))
