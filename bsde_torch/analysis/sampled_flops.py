"""The floating-point operations of a regression scheme's fit.

Counting would slow the fit that is timed, so the first dates are fitted again and scaled up.
"""

from dataclasses import replace

from bsde_torch.backward.base import Method
from bsde_torch.core.errors import Diverged
from bsde_torch.core.flops import Counter
from bsde_torch.core.team import SOLO
from bsde_torch.core.threads import allow_cores, one_core_per_operation
from bsde_torch.solver.solve import fit

# The first dates have no earlier fit to start from, so the pace is that of the next ones.
_SETTLED, _SAMPLED = 2, 6


class _Enough(BaseException):
    pass


@one_core_per_operation()
def sampled_flops(method: Method, steps: int) -> int | None:
    counter, by_dates = Counter(), dict[int, int]()
    allow_cores(1)  # the counter sees its own thread only

    def report(fraction: float) -> None:
        by_dates.setdefault(round(fraction * steps), counter.flops)
        # A coupled equation takes an unknown number of passes.
        if _SAMPLED <= max(by_dates) < steps and not method.equation.unsteered.feeds_back:
            raise _Enough

    try:
        with counter:
            fit(replace(method, team=SOLO), steps, 0, report)
    except _Enough:
        first, last = max((k for k in by_dates if k <= _SETTLED), default=0), max(by_dates)
        each = (by_dates[last] - by_dates.get(first, 0)) / (last - first)
        return round(by_dates[last] + each * (steps - last))
    except Diverged:
        return None
    return counter.flops
