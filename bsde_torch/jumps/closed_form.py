"""A model's `solution` under jumps: its jump term, and its PDE."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.core.calculus import finite
from bsde_torch.jumps.poisson import Poisson

# U is a mean over marks. It is taken by several rules, whose spread tells how well. They grow
# while a miss could be their own: each size is tried only after the one before has failed.
_RULES, _RULE_SIZES, _RULE_ERRORS = 8, (64, 1024), 5.0


class JumpClosedForm(ClosedForm):
    _left = "(∂_t + L)u + U + f"
    _slip = "the jumps are not compensated, so any compensator belongs in `drift`"

    def jump_term(self, t: float, x: Tensor, points: int, key: int = 0) -> Tensor:
        """U after the events of t, from a rule of so many marks."""
        equation, jumps = self.equation, self.equation.jumps
        assert isinstance(jumps, Poisson)
        u = partial(equation.events.after_jump, t, partial(self.u, t))
        return jumps.jump_term(equation.time(t), x, u, jumps.fixed_rule(points, key))

    def settled_jump_term(self, t: float, x: Tensor, points: int, key: int = 0) -> Tensor:
        """U before the events of t, as a solution gives it: zero where they end the equation."""
        passage = self.equation.events.at(t, x)
        running = passage.settle(self.u(t, passage.x)).keep > 0
        return self.jump_term(t, passage.x, points, key).where(running, 0.0)

    def _other_terms(
        self, t: float, x: Tensor, u: Tensor, z: Tensor
    ) -> Iterator[tuple[list[Tensor], Tensor | float]]:
        driver = partial(self.equation.driver, t, x, u)
        for points in _RULE_SIZES:
            each = torch.stack([self.jump_term(t, x, points, key) for key in range(_RULES)])
            sums = torch.stack([one + driver(torch.column_stack([z, one])) for one in each])
            terms = [each.mean(0), driver(torch.column_stack([z, each.mean(0)]))]
            yield terms, _RULE_ERRORS * finite(sums.std(0)) / _RULES**0.5
