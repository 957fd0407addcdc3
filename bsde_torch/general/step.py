"""A backward step of all components at once, as the rows that a scheme's `target` is written for.

Row m·i + j is component j at state i. The means over the successors are those of a plain step
for each fitted component, so every value of `targets` and every regressor serves unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bsde_torch.core.calculus import autograd_on, finite, leaf
from bsde_torch.core.devices import factorised
from bsde_torch.expectations import Step
from bsde_torch.expectations.fields import Field, Fitted
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place
from bsde_torch.general.frozen import Frozen, Guided
from bsde_torch.general.system import AT_THE_FRINGE, hessian_of, jacobian, times_sigma
from bsde_torch.problem.base import FrozenDriver
from bsde_torch.ridge.formula import Formula
from bsde_torch.ridge.function import gaussian_means

_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Components:
    """u at one date. With a `mixing` (1 + r, m), it is an affine function of its r `parts`."""

    parts: Sequence[Field]
    mixing: Tensor | None = None

    def values(self, own: Sequence[Tensor]) -> Tensor:
        """From the parts' values, with the components on a new last axis."""
        stacked = torch.stack(list(own), -1)
        return stacked if self.mixing is None else stacked @ self.mixing[1:] + self.mixing[0]

    def slopes(self, own: Sequence[Tensor]) -> Tensor:
        """From derivatives of the parts, with the components before their last axis."""
        stacked = torch.stack(list(own), -2)
        return stacked if self.mixing is None else self.mixing[1:].T @ stacked

    def value(self, x: Tensor) -> Tensor:
        return self.values([part.value(x) for part in self.parts])

    def guess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.guess(x) for part in self.parts), strict=True)
        return self.values(values), self.slopes(gradients)

    def hessian(self, x: Tensor) -> Tensor:
        def own(part: Field) -> Tensor:
            return hessian_of(lambda x: part.value(x)[:, None], x).flatten(1)

        return self.slopes([own(part) for part in self.parts]).unflatten(-1, x.shape[1:] * 2)


class SystemStep(Step):
    def __init__(
        self,
        kind: type[Step],
        chain: Guided,
        place: Place,
        states: Tensor,
        following: Components,
        draws: Tensor,
        size: int,
    ) -> None:
        system, grid = chain.equation_at(place.k).system, chain.grid
        self.system = system
        self.states = states
        self.following = following
        self._means = chain.means
        self.from_states = lambda x: SystemStep(kind, chain, place, x, following, draws, size)
        self.equation = Frozen(system, following.guess, chain.means.at(grid.time(*place)))
        plain = Chain(self.equation, chain.forward, grid)
        self.parts = [kind(plain, place, states, part, draws, size) for part in following.parts]
        first, self.smooth = self.parts[0], None
        self.t, self.t_next, self.h = first.t, first.t_next, first.h

    equation: Frozen

    def _by_row(self, value: Tensor, axis: int) -> Tensor:
        return value.repeat_interleave(self.system.size, axis)

    def by_state(self, rows: Tensor) -> Tensor:
        """With the first axis split into states and components."""
        return rows.unflatten(0, (len(self.states), -1))

    @cached_property
    def x(self) -> Tensor:  # type: ignore[override]
        return self._by_row(self.states, 0)

    @cached_property
    def successors(self) -> Any:
        return self.parts[0].successors

    @property
    def dw(self) -> Tensor:
        dw = self.parts[0].dw
        return dw if dw.shape[1] == 1 else self._by_row(dw, 1)

    @cached_property
    def x_next(self) -> Tensor:
        return self._by_row(self.parts[0].x_next, 1)

    @cached_property
    def y_next(self) -> Tensor:
        for part in self.parts[1:]:
            part.x_next = self.parts[0].x_next
        return self.following.values([part.y_next for part in self.parts]).flatten(1)

    @cached_property
    def gradient_next(self) -> Tensor:
        return self.following.slopes([part.gradient_next for part in self.parts]).flatten(1, 2)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """E_k[Y_{k+1}] and Z_k, with the axis m."""
        field, first = self.following, self.parts[0]
        states = [part.state for part in field.parts if isinstance(part, Fitted)]
        if not (isinstance(first, Formula) and states):
            values, z = zip(*((part.y_mean, part.z) for part in self.parts), strict=True)
            return field.values(values), field.slopes(z)
        # The same, with one product by σ for all.
        mean, sigma, _ = first.law
        values, gradients = zip(*gaussian_means(states, mean, sigma, self.h), strict=True)
        return field.values(values), times_sigma(field.slopes(gradients), sigma)

    @cached_property
    def y_mean(self) -> Tensor:
        return self._moments[0].flatten()

    @cached_property
    def z(self) -> Tensor:
        return self._moments[1].flatten(0, 1)

    @cached_property
    def _hessian_next(self) -> Any:
        if not self.system.reads_hessian:
            return None
        return self.following.hessian(self.parts[0].x_next.flatten(0, 1))

    @cached_property
    def hessian(self) -> Any:
        """E_k[∇²Y_{k+1}], (states, m, d, d), as in Fahim, Touzi and Warin 2011."""
        if not self.system.reads_hessian:
            return None
        if formulas := [part for part in self.parts if isinstance(part, Formula)]:
            flat = self.following.slopes([part.hessian().flatten(1) for part in formulas])
            return flat.unflatten(-1, self.states.shape[1:] * 2)
        return self._average(self._hessian_next.unflatten(0, (-1, len(self.states))))

    @cached_property
    def driver(self) -> FrozenDriver:
        def driver(y: Tensor, z: Tensor) -> Tensor:
            each, known = y.view(-1, len(self.states), self.system.size), self.equation.mean
            count = len(each) if "y" in self.system.names["driver"] else 1

            def repeated(value: Any) -> Any:
                if count == 1 or value is None:
                    return value
                return value.expand(count, *value.shape).flatten(0, 1)

            x, z, hessian = map(repeated, (self.states, self.by_state(z), self.hessian))
            f = self.system.driver(self.t, x, each[:count].flatten(0, 1), z, hessian, known)
            return f.reshape(count, -1).expand(len(each), -1).reshape(y.shape)

        return driver

    @cached_property
    def _at_successors(self) -> tuple[Tensor, Tensor, Tensor]:
        x, mean = self.parts[0].x_next.flatten(0, 1), self._means.at(self.t_next)
        y, gradient = self.y_next.view(len(x), -1), self.gradient_next.view(len(x), -1, x.shape[1])
        return (
            x,
            y,
            self.system.local(self.t_next, x, lambda _: (y, gradient), mean, AT_THE_FRINGE).z,
        )

    @cached_property
    def z_next(self) -> Tensor:
        return self._at_successors[2].reshape(*self.y_next.shape, -1)

    @cached_property
    def driver_next(self) -> Tensor:
        mean = self._means.at(self.t_next)
        f = self.system.driver(self.t_next, *self._at_successors, self._hessian_next, mean)
        return f.reshape(self.y_next.shape)

    def mean(self, values: Tensor) -> Tensor:
        average = self._average(values)
        if values.ndim != 2 or not isinstance(self.parts[0], Formula):
            return average
        # The components of Y_{k+1} are control variates, since their own means are known.
        sampled, size = self._average(self.y_next), self.system.size
        spread, along = (
            v.detach().view(-1, size) for v in (self.y_next - sampled, values - average)
        )
        # Where the rows cannot tell them apart, as at date 0, each keeps its own with the slope 1.
        unit, rest, missed = spread.abs().mean(0), finite(along - spread), self.y_mean - sampled
        spread = finite(spread / unit)
        weights = spread.clamp(-10, 10).T  # so that no wild row rules the slopes
        (inverse,) = factorised(lambda m: [torch.linalg.pinv(m, rtol=1e-4)], weights @ spread)
        slopes = finite(inverse @ (weights @ rest) / unit[:, None])
        return average + missed + (self.by_state(missed) @ slopes).flatten()

    def elsewhere(self, x: Tensor) -> Step:
        return self.from_states(x[:: self.system.size])

    def root(self, mean: Tensor, h: float, z: Tensor) -> Tensor:
        """Of y = mean + h f(y, z) by Newton's method, and NaN where none is found."""

        def gap(y: Tensor, mean: Tensor = mean, z: Tensor = z) -> Tensor:
            return y - self.by_state(mean + h * self.driver(y.flatten(), z))

        y, eps = self.by_state(mean.detach()), torch.finfo(mean.dtype).eps
        for _ in range(_NEWTON_STEPS):
            with autograd_on():
                miss = gap(point := leaf(y), mean.detach(), z.detach())
                slope = finite(jacobian(miss, point))
            (inverse,) = factorised(lambda matrix: [torch.linalg.inv_ex(matrix)[0]], slope)
            change = (inverse @ miss.detach()[..., None])[..., 0]
            y = y - change
            # The error is now about the square of this change, and one more step follows.
            if (found := change.abs() <= eps ** (1 / 3) * (y.abs() + y.abs().mean(0))).all():
                break
        y = y - (inverse @ gap(y)[..., None])[..., 0]  # which also gives the slope in the states
        return y.where(found, torch.nan).flatten()
