"""What the probe and the plan may take for granted of the bumped models too.

A volatility may be constant, or a step exact, for the given values alone. So the model is probed
once more with all its parameters moved.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bsde_torch.checks.fingerprint import changed_part
from bsde_torch.checks.probe import prepare
from bsde_torch.core.devices import to_numpy
from bsde_torch.core.errors import InputError, Mismatch
from bsde_torch.core.random import Stream
from bsde_torch.derivatives.parameters import FIRST_BUMP, SHORTER, Family
from bsde_torch.derivatives.variants import knots, variant_of
from bsde_torch.equation.base import Equation
from bsde_torch.equation.traits import Traits
from bsde_torch.estimation.assumptions import Assumption, check
from bsde_torch.estimation.plan import Plan
from bsde_torch.problem.base import BESIDE

Offsets = Mapping[str, np.ndarray]

_CHECKED_PATHS = 256  # as many as the plan's own check takes


class Nearby:
    """`equation` is the given one, with only the traits that hold under the `offsets` too."""

    def __init__(self, equation: Equation, family: Family, offsets: Offsets) -> None:
        self.equation, self._family = equation, family
        # Each by another share, so that entries that were equal are no longer.
        shares = Stream(equation.x0, "nearby").uniform
        offsets = {n: one * (1 + to_numpy(shares(len(one)))) / 2 for n, one in offsets.items()}
        #: The parameters that move the horizon, a break or an event's time.
        self._timing = [name for name, one in offsets.items() if self._moves_times(name, one)]
        for name in self._timing:
            _refuse_if(self._loses_times(()), name)
        others = {name: one for name, one in offsets.items() if name not in self._timing}
        self._near = self._probed(others) if others else None
        if self._near and self._loses_times(_abrupt_times(self._near.traits)):
            for name, one in others.items():
                _refuse_if(self._loses_times(_abrupt_times(self._probed({name: one}).traits)), name)
        if self._near:
            self.equation = equation.with_traits(_shared(equation.traits, self._near.traits))

    def _moves_times(self, name: str, offsets: np.ndarray) -> bool:
        try:
            variant = variant_of(self.equation, self._family.model({name: offsets}))
        except Exception:  # the probe of it says why
            return False
        return knots(variant.equation) != knots(self.equation)

    def _probed(self, offsets: Offsets) -> Equation:
        x0 = self.equation.x0
        for divisor in (*SHORTER, *(-one for one in SHORTER)):
            try:
                model = self._family.model({name: one / divisor for name, one in offsets.items()})
                return prepare(model, x0.device, x0.dtype)
            except Exception as error:
                cause = error
        raise InputError(
            f"No model can be used for values near those of {', '.join(offsets)}: {cause}"
        ) from cause

    def _loses_times(self, kept: tuple[float, ...]) -> bool:
        """Whether the model changes abruptly at a time that is neither a break nor `kept`."""
        known, slack = np.array([*kept, *knots(self.equation)]), BESIDE * self.equation.horizon
        return any(np.abs(known - t).min() > slack for t in _abrupt_times(self.equation.traits))

    def check(self, plan: Plan) -> None:
        """Raise `Refuted` for an assumption whose failure would cost more than time."""
        for name in self._timing:
            _refuse_if(plan.time.rearranged, name)
        made = {
            Assumption.EXACT_STEPS: plan.single and plan.affine,
            Assumption.AFFINE: not plan.fitted,
        }
        if self._near and (assumed := frozenset(one for one in made if made[one])):
            chain = replace(plan.sampled, equation=self._near).chain(plan.coarsest)
            for leg in chain.sample(Stream(self._near.x0, "nearby paths"), _CHECKED_PATHS):
                check(assumed, chain, leg.k, leg.x, leg.x_next)


def require_separate_models(equation: Equation, family: Family, offsets: Offsets) -> None:
    """Differences would be zero or noise, if they are not."""
    for name, own in offsets.items():
        with suppress(Exception):  # each entry was tried alone
            family.model({name: own})
    stored = [equation.traits.fingerprint]
    if part := changed_part(stored, equation):
        raise InputError(
            f"Making a model for other values changed the first one ({part}). Keep the parameters "
            "in the model, and not in a global or in an object that several models read."
        )
    try:
        part = changed_part(stored, variant_of(equation, family.model({})).equation)
    except Mismatch:
        part = "its dimension or dates"
    if part:
        raise InputError(
            f"The same values gave two different models ({part}). Draw any random numbers once, "
            "outside the function that makes the model."
        )


def _abrupt_times(traits: Traits) -> tuple[float, ...]:
    return (*traits.timeline.breaks, *traits.step_extras.cuts)


def _refuse_if(refused: bool, name: str) -> None:
    if refused:
        raise InputError(
            f"There is no derivative in {name}: it moves a time, and the model changes abruptly "
            "at times that it does not declare. List them in `breaks`."
        )


def _shared(own: Traits, near: Traits) -> Traits:
    timeline, other = own.timeline, near.timeline
    if len(other.breaks) > len(timeline.breaks) or set(other.varying) - set(timeline.varying):
        # What the bump alone makes vary is as large for the derivative as the bump is small.
        timeline = replace(other, values=other.values / (1.0 if timeline.varying else FIRST_BUMP))
    return replace(
        own,
        constant=own.constant and near.constant,
        additive=own.additive and near.additive,
        separable=own.separable and near.separable,
        proportional=own.proportional and near.proportional,
        discontinuous=tuple(dict.fromkeys([*own.discontinuous, *near.discontinuous])),
        timeline=timeline,
    )
