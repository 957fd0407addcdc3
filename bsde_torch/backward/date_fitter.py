"""The seam for the fit of one date: from states and the next date's function to a `DateFit`."""

from torch import Tensor

from bsde_torch.backward.base import Level, checked_target
from bsde_torch.backward.divergence import DivergenceGuard
from bsde_torch.backward.functions import DateFit
from bsde_torch.expectations.fields import Field
from bsde_torch.expectations.quadrature import node_counts, quadrature_axes
from bsde_torch.expectations.step import Step
from bsde_torch.forward.dates import Place


class DateFitter:
    """`ValueFitter` fits the values of the targets. An expectation may bring one of its own."""

    #: Whether it fits Φ too, at date N.
    fits_terminal = False

    def __init__(self, level: Level) -> None:
        self.level, self.method = level, level.method
        self.equation, self.team = self.method.equation, self.method.team
        self.regressor = self.method.evaluator()
        self.guard, self.monitor = DivergenceGuard(level), level.monitor()

    def fit(self, k: int, states: Tensor, following: Field, previous: DateFit | None) -> DateFit:
        """Y_k on the states. `following` is Y_{k+1}, and `previous` its fit if it has one."""
        raise NotImplementedError

    def step(
        self, k: int, x: Tensor, following: Field, nodes: int, draws: int = 1, key: object = None
    ) -> Step:
        """Step k from the states x. `key` tells its random numbers from those of other calls."""
        kind, level = self.method.expectation, self.level
        noise = kind.draw(level.chain, level.stream(k, key), draws, len(x))
        make = self.equation.jumps.in_fit(kind, level, k, key)
        size = nodes or self.method.points(level.steps)
        return make(level.chain, Place(k, 0.0), x, following, noise, size)

    def at_x0(self, following: Field) -> tuple[float, Tensor]:
        """Every path starts at x0, so Y_0 and Z_0 are means and need no fit."""
        x = self.equation.starts(self.equation.jumps.copies_of_x0)
        draws = max(2, self.team.share(self.method.paths) // len(x) ** 2)
        step = self.step(0, x, following, self.rules(cheap=True)[-1], draws, "x0")
        y, z = checked_target(self.method.scheme, step), self.method.scheme.hedge(step)
        self.guard(0, y, z)
        return float(self.team.mean(y.mean())), self.team.mean(z.mean(0))

    def rules(self, cheap: bool) -> list[int]:
        """The nodes an axis of the quadrature rules to choose from; [0] for a sample."""
        if not self.method.expectation.exact:
            return [0]
        if self.method.nodes:
            return [self.method.nodes]
        return node_counts(quadrature_axes(self.equation, self.method.forward), cheap)
