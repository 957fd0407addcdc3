"""Equations near the one that was fitted, on which its fits, dates and stopping rules are used."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bsde_torch.checks.probe import check_model
from bsde_torch.contracts.base import Event, Outcome
from bsde_torch.core.errors import InputError, Mismatch
from bsde_torch.core.limits import UNROUND
from bsde_torch.equation.base import Equation
from bsde_torch.equation.coupled import equation_of
from bsde_torch.equation.discontinuities import is_discontinuous
from bsde_torch.equation.gradients import typical_states
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import State

_ABRUPT = 0.1  # a relative change of a payoff, beyond which its discontinuity has passed the state


@dataclass(frozen=True, eq=False)
class Variant:
    """An equation, and a start that need not be its model's x0, which the model may read."""

    equation: Equation
    x0: Tensor
    #: By level and date, the states of any fits that have been moved to suit it.
    fits: dict[object, dict[int, State]] = field(default_factory=dict)


def knots(equation: Equation) -> tuple[float, ...]:
    return (0.0, *equation.breaks, equation.horizon)


def stretched(grid: TimeGrid, base: Equation, other: Equation) -> TimeGrid:
    """The grid of `base`, with its dates moved along with the horizon and the breaks."""
    if knots(base) == knots(other):
        return grid
    dates, clocks = (np.interp(t, knots(base), knots(other)) for t in (grid.dates, grid.clocks))
    widths = tuple(np.diff(dates).tolist())
    return TimeGrid(tuple(dates.tolist()), widths, tuple(map(tuple, clocks)))


def variant_of(base: Equation, model: FBSDE) -> Variant:
    """The model is taken to have the structure of `base`, so it is not probed again."""
    check_model(model)
    traits = replace(base.traits, copying=frozenset(model._user_methods))
    other = equation_of(model, traits, base.x0.device, base.x0.dtype)
    if _layout(other) != _layout(base):
        raise Mismatch(
            "it changes the dimension, the events, the number of dates, or whether X jumps"
        )
    if not _is_finite(other) and _is_finite(base):  # as for √(1 − ρ²) beyond ρ = 1
        raise InputError("its b, σ, f or Φ is not finite")
    return Variant(other, other.x0)


def _is_finite(equation: Equation) -> bool:
    t, x = UNROUND * equation.horizon, typical_states(equation, 4)
    y = equation.terminal(x)
    f = equation.driver(t, x, y, x.new_ones(len(x), equation.z_dim))
    return all(v.isfinite().all() for v in (equation.drift(t, x), equation.diffusion(t, x), y, f))


def keep_stopping_rules(base: Equation, other: Equation) -> None:
    """Make the other equation stop where `base` does, for use with fits that cannot follow it."""
    for own, event in zip(base.events, other.events, strict=True):
        if event.party and other.original is not base.original and "outcome" not in vars(event):
            t = own.times[-1] if own.times else base.horizon / 2
            abrupt = is_discontinuous(partial(payoff_of, own, t), typical_states(base))
            clock = partial(np.interp, xp=knots(other), fp=knots(base))
            vars(event)["outcome"] = partial(_by_fitted_rule, own, event, clock, abrupt)


def _layout(equation: Equation) -> list[object]:
    events = [(type(event), event.times and len(event.times)) for event in equation.events]
    return [equation.dim, bool(equation.jumps.intensity), len(equation.breaks), *events]


def payoff_of(choice: Event, t: float, x: Tensor) -> Tensor:
    return getattr(choice, choice.roles[0])(t, x)


def _by_fitted_rule(
    base: Event, choice: Event, clock: partial, abrupt: bool, t: float, x: Tensor, y: Tensor
) -> Outcome:
    """Stop where the fitted equation does, for this one's payoff.

    By the envelope theorem that gives the right derivative. Set against the old continuation value,
    the new payoff would change the rule wherever waiting one step costs less than the bump.
    """
    then, payoff = float(clock(t)), payoff_of(choice, t, x)
    keep = base.outcome(then, x.detach(), y.detach()).keep
    if abrupt:  # the rule must move with a discontinuity, since it is not indifferent there
        old = payoff_of(base, then, x.detach())
        passed = (payoff - old).abs() > _ABRUPT * (old.abs() + y.abs())
        keep = torch.where(passed, type(choice).outcome(choice, t, x, y).keep, keep)
    return Outcome(keep, payoff.where(keep == 0, 0.0))
