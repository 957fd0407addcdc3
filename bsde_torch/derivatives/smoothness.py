"""Where autograd through the paths gives the right derivative. Elsewhere differences do."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from bsde_torch.contracts.barrier import Barrier
from bsde_torch.contracts.moves import Wall
from bsde_torch.core.calculus import RowFunction, finite, grad_of_sum, leaf
from bsde_torch.core.limits import UNROUND
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.equation.discontinuities import is_discontinuous
from bsde_torch.equation.gradients import typical_states
from bsde_torch.estimation.plan import Plan
from bsde_torch.forward.steps import GaussianStep
from bsde_torch.jumps.poisson import Poisson
from bsde_torch.lattice.rule import Lattice
from bsde_torch.ridge.formula import Formula

#: Entries of a parameter up to which differences are affordable, and so are taken if in doubt.
FEW = 16
#: The relative step of the differences that check autograd, by dtype. Few states straddle a kink.
STEPS = {torch.float64: 1e-7, torch.float32: 1e-3}
# Relative: what curvature and rounding leave of a difference over such a step.
_AGREEMENT = {torch.float64: 1e-4, torch.float32: 3e-2}
_MOST_TIMES, _MOST_DATES = 8, 64  # at which a coefficient and an event are read
_ONE_ON_A_KINK = 8  # of so many states, one may disagree


def _of_events(equation: Equation) -> Iterator[RowFunction]:
    """On every date, if they are not too many: one may have a digital that the others lack."""
    for event in equation.events:
        times = event.times if event.times is not None else (UNROUND * equation.horizon,)
        for t in times[:: 1 + len(times) // _MOST_DATES]:
            yield from (partial(getattr(event, role), t) for role in event.roles)


def is_continuous(equation: Equation) -> bool:
    """Whether a path's payoff is continuous in its start. A wall's normal has no graph."""
    events, x = equation.events, typical_states(equation)
    if any(
        isinstance(one, Wall) or (isinstance(one, Barrier) and (one.times or equation.jumps))
        for one in events
    ):
        return False
    return not (
        equation.traits.discontinuous or any(is_discontinuous(f, x) for f in _of_events(equation))
    )


def follows_discontinuities(plan: Plan) -> bool:
    """Whether each step is cut at them, in a way that moves with the state."""
    equation, kind = plan.method.equation, plan.method.expectation
    if (
        plan.discontinuous
        or equation.jumps
        or any(event.times is None or "move" in event.roles for event in equation.events)
    ):
        return False
    on_a_line = kind is Lattice and equation.dim == equation.noise_dim == 1
    return (
        plan.fitted
        and isinstance(plan.method.forward, GaussianStep)
        and (kind is Formula or on_a_line)
    )


class Trials:
    """Each of a model's functions on some states. The first `payoffs` are Φ and the events'."""

    def __init__(self, base: Equation) -> None:
        x, stream = typical_states(base), Stream(base.x0, "readings")
        # Also far out, where a payoff that is zero on most paths begins.
        far = x * (x / x.mean(0)).abs() ** 3 if base.traits.proportional else x.mean(0).lerp(x, 4.0)
        self.x, self._base = torch.cat([x, far]), base
        self._y = finite(base.terminal(self.x)).detach()
        size = float(self._y.std()) or 1.0
        self._y = self._y + 0.1 * size * stream.normal(len(self.x))
        self._z = (
            size * stream.normal(len(self.x), base.z_dim) / (base.noise_dim * base.horizon) ** 0.5
        )
        self._dw = stream.normal(len(self.x), base.noise_dim + base.extra_noise)
        self.payoffs = 1 + len(list(_of_events(base)))

    def _functions(self, equation: Equation) -> Iterator[RowFunction]:
        yield from (equation.terminal, *_of_events(equation))
        h = self._base.horizon / _MOST_TIMES
        for t in ((k + UNROUND) * h for k in range(_MOST_TIMES)):
            yield from (partial(equation.drift, t), partial(equation.diffusion, t))
            yield partial(equation.driver, t, y=self._y, z=self._z)
            if isinstance(jumps := equation.jumps, Poisson):
                marks = jumps.marks.sample(Stream(self.x, "readings", "marks"), len(self.x))
                yield partial(jumps.landed, equation.time(t), marks=marks)
                yield partial(torch.full_like, fill_value=jumps.intensity)
            if equation.has_exact_step:
                yield partial(equation.exact_step, t, h=h / 2, dw=(h / 2) ** 0.5 * self._dw)

    def __call__(self, equation: Equation, x: Tensor, x0: Tensor | None = None) -> Tensor:
        """Of shape (functions, states). The start counts as one more function, if it is given."""
        values = [function(x).reshape(len(x), -1) for function in self._functions(equation)]
        values += [] if x0 is None else [x0.expand(len(x), -1)]
        return torch.stack(
            [v @ (2 + torch.arange(v.shape[1], device=v.device).to(v).sin()) for v in values]
        )

    def agree(self, slope: Tensor, ahead: Tensor, behind: Tensor) -> bool:
        """Whether autograd's change over a step is the true one, on nearly all states."""
        change, eps = (ahead - behind) / 2, torch.finfo(slope.dtype).eps
        rounding = 100 * eps * finite(ahead).abs().amax(1, keepdim=True)
        slack = _AGREEMENT[slope.dtype] * change.abs() + rounding
        wrong = ((slope - change).abs() > slack) & change.isfinite()
        return bool((wrong.sum(1) <= (change.abs() > slack).sum(1) // _ONE_ON_A_KINK).all())

    def along(self, values: Tensor, inputs: Tensor, direction: Tensor) -> Tensor | None:
        """The derivative of the values in that direction; None if autograd finds no way there."""
        cotangent = leaf(torch.zeros_like(values))
        try:
            (pulled,) = torch.autograd.grad(values, inputs, cotangent, create_graph=True)
            return grad_of_sum(pulled * direction, cotangent, keep_graph=True).detach()
        except RuntimeError:
            return None

    def reach_the_state(self) -> bool:
        """Whether autograd sees all that the functions do with x."""
        base, x = self._base, leaf(self.x)
        step = STEPS[x.dtype] * Stream(x, "readings", "x").normal(*x.shape) * self.x.std(0)
        try:
            slope = self.along(self(base, x), x, step)
            return slope is not None and self.agree(
                slope, self(base, self.x + step), self(base, self.x - step)
            )
        except RuntimeError:  # the model refuses autograd
            return False
