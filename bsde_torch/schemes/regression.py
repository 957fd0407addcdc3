"""The backward loop of every scheme that regresses a target at each date."""

from functools import partial

from torch import Tensor

from bsde_torch import policy
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import require_state_gradients, require_terminal_gradient
from bsde_torch.expectations.fields import Fitted, Terminal
from bsde_torch.schemes.base import Level, Method, Scheme
from bsde_torch.schemes.functions import Result
from bsde_torch.schemes.gradient_fits import fit_gradients, fit_terminal
from bsde_torch.schemes.value_fits import ValueFits


class RegressionScheme(Scheme):
    """Write `target`. The successors, the regression and the loop over dates are done here."""

    takes_contracts = takes_coupling = takes_jumps = True

    def solve(self, level: Level) -> Result:
        method, work = level.method, ValueFits(level)
        on_gradients, fits = method.expectation.on_gradients, work.fits

        def reading(k: int) -> tuple[float, Tensor]:
            return fits[k].residual, work.following.value(method.equation.starts(1))

        for k, states in level.training_paths(widen=True).backward(from_horizon=on_gradients):
            work.guard.finite(k, states)
            if k == level.steps:
                fits[k] = method.terminal_fit or fit_terminal(level, states)
                work.following = Terminal(method.equation, Fitted(work.regressor, fits[k].state))
                continue
            if k == 0:
                y0, z0 = work.at_x0()
            if k > 0 or method.start is not None:
                fits[k] = (
                    fit_gradients(level, k, states, work.following, fits[k + 1].state)
                    if on_gradients
                    else work.fit_date(k, states)
                )
                work.following = Fitted(work.regressor, fits[k].state)
                if on_gradients:  # the other fits report as they train
                    work.monitor(1, fits[k].loss, partial(reading, k))
            level.report(1 - k / level.steps)
        return Result(y0, z0, fits)

    def default_paths(self, equation: Equation) -> int:
        return policy.regression_paths(equation)

    def check(self, method: Method) -> None:
        if method.expectation.on_gradients:
            require_state_gradients(method.equation)
        elif method.expectation.reads_gradients(method.equation.dim):
            require_terminal_gradient(method.equation)

    def fits_z(self, method: Method) -> bool:
        return method.expectation.fits_z(method.equation.dim)

    def limit(self) -> Scheme | None:
        return self
