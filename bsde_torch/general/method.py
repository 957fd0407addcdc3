"""Which methods take a general equation, and the way in which each kind of scheme fits it."""

from typing import Any

from bsde_torch.adapter.guarded import source_of_nan
from bsde_torch.backward.base import Level, Method
from bsde_torch.backward.divergence import NO_SOLUTION
from bsde_torch.backward.functions import Result
from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.core.errors import Diverged, Mismatch
from bsde_torch.core.switches import set_to
from bsde_torch.forward.steps import Exact, Milstein
from bsde_torch.general.by_date import FittedByDate
from bsde_torch.general.functions import GeneralSolution
from bsde_torch.general.passes import Passes
from bsde_torch.general.system import NoFixedPoint, System, in_training
from bsde_torch.general.trained import GeneralFit, OneNetwork
from bsde_torch.training.path_scheme import PathScheme


class GeneralMethod(Method):
    solution_type, is_general = GeneralSolution, True

    def __init__(self, *args: Any, **parts: Any) -> None:
        super().__init__(*args, **parts)
        scheme, kind, system = self.scheme, self.equation.kind, System.of(self.equation)
        if isinstance(scheme, PathScheme):
            own_way = scheme.overrides("evaluate") or scheme.overrides("solve")
        else:
            own_way = type(scheme).solve is not RegressionScheme.solve
        if own_way or (system.is_coupled and not scheme.takes_coupling):
            raise Mismatch(
                f"{type(scheme).__name__} cannot solve an equation with {kind}; use a regression "
                "scheme such as explicit, or a PathScheme with one u(t, x) such as unbiased."
            )
        if isinstance(self.forward, Milstein | Exact) and (
            system.names["diffusion"] or isinstance(self.forward, Exact)
        ):
            name = type(self.forward).__name__.lower()
            raise Mismatch(f"forward={name} does not support {kind}; use forward=euler.")
        if isinstance(scheme, RegressionScheme) and self.targets in ("plain", "cloud"):
            raise Mismatch(f"targets={self.targets} does not support {kind}; use targets=auto.")

    def solve(self, level: Level) -> Result:
        scheme, system = self.scheme, System.of(self.equation)
        try:
            if not isinstance(scheme, PathScheme):
                return Passes(level).run()
            with scheme._last_fit.replaced(scheme), set_to(in_training, True):
                return GeneralFit(scheme, level).train()
        except Diverged as error:
            if isinstance(error, NoFixedPoint) or NO_SOLUTION in str(error):
                raise
            symptom = str(error).partition(". ")[0]
            if (call := source_of_nan(system.model)) and "exploded" not in symptom:
                cause = f"{call}; clamp the argument of any root or logarithm"
            elif system.feeds_back:
                cause = f"X, u and any mean field do not settle. {NO_SOLUTION}; raise steps"
            elif system.reads_hessian:
                cause = "The driver may depend on the Hessian too strongly; move that part into σ"
            else:
                raise
            raise Diverged(f"{symptom}. {cause}.", error.date) from error

    @property
    def needs_passes(self) -> bool:
        return isinstance(self.scheme, RegressionScheme) and System.of(self.equation).is_coupled

    def memory(self, steps: int) -> float:
        equation, system = self.equation, System.of(self.equation)
        if isinstance(self.scheme, PathScheme):
            return super().memory(steps)
        # The gradients of one date's targets, and a quadratic for each component and date.
        numbers = system.size * equation.dim * (4 * self.paths + 6 * steps * equation.dim)
        return super().memory(steps) + equation.x0.element_size() * numbers

    def functions_type(self, result: Result) -> Any:
        return OneNetwork if isinstance(self.scheme, PathScheme) else FittedByDate
