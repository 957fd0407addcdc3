"""The backward loop of every scheme that regresses a target at each date."""

from bsde_torch import policy
from bsde_torch.backward.base import Level, Method, Scheme
from bsde_torch.backward.date_fitter import DateFitter
from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.backward.value_fits import ValueFitter
from bsde_torch.equation.base import Equation
from bsde_torch.expectations.fields import Field, Fitted, Terminal


class RegressionScheme(Scheme):
    """Write `target`. The successors, the regression and the loop over dates are done here."""

    takes_contracts = takes_coupling = takes_jumps = True

    def solve(self, level: Level) -> Result:
        method, fits = level.method, dict[int, DateFit]()
        fitter: DateFitter = (method.expectation.fitter_type or ValueFitter)(level)
        following: Field = Terminal(method.equation)  # Y_N = Φ
        for k, states in level.training_paths(widen=True).backward(fitter.fits_terminal):
            fitter.guard.finite(k, states)
            if k == 0:
                y0, z0 = fitter.at_x0(following)
            if k > 0 or method.start is not None:
                fits[k] = fitter.fit(k, states, following, fits.get(k + 1))
                fitted = Fitted(fitter.regressor, fits[k].state)
                following = fitted if k < level.steps else Terminal(method.equation, fitted)
            level.report(1 - k / level.steps)
        return Result(y0, z0, fits)

    def default_paths(self, equation: Equation) -> int:
        return policy.defaults(equation).paths

    def check(self, method: Method) -> None:
        method.expectation.check(method.equation)

    def fits_z(self, method: Method) -> bool:
        return method.expectation.fits_z(method.equation.dim)

    def limit(self) -> Scheme | None:
        return self
