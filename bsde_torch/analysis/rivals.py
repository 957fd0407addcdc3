"""The rivals that `compare` offers: multilevel Picard, and `estimate`."""

from typing import Any

from torch import Tensor

from bsde_torch.analysis.picard import Picard
from bsde_torch.analysis.rival_study import Rival
from bsde_torch.core.errors import InputError, Mismatch, as_list, real_number, whole_number
from bsde_torch.equation.base import Equation
from bsde_torch.estimation.search import Search

_USUAL_DEPTHS, _MOST_DEPTH = (2, 3, 4), 8  # the cost grows faster than exponentially with the depth


def _listed(name: str, values: Any) -> list[Any]:
    if not (values := as_list(values)):
        raise InputError(f"{name} must hold at least one number.")
    return values


class MultilevelPicard(Rival):
    """`depths` are by default the comparison's `steps` if those are small enough to be depths."""

    def __init__(self, depths: Any = None, width: int | None = None) -> None:
        given = [] if depths is None else _listed("picard's depths", depths)
        self.depths = [whole_number("picard's depth", n, high=_MOST_DEPTH) for n in given]
        self.width = None if width is None else whole_number("picard's width", width, 2, 1000)

    def rungs(self, equation: Equation, steps: list[int]) -> dict[int, str]:
        if equation.kind:
            raise Mismatch(f"picard cannot solve an equation with {equation.kind}.")
        depths = self.depths or (steps if max(steps) <= _USUAL_DEPTHS[-1] + 1 else _USUAL_DEPTHS)
        return {depth: f"depth {depth}" for depth in depths}

    def run(self, equation: Equation, rung: int, seed: int) -> tuple[float, Tensor, str | None]:
        return *Picard(equation, rung, self.width or 2 * rung + 2, seed).run(), None


class Estimator(Rival):
    """`estimate` with its own choices, at each of `rtols`."""

    def __init__(self, rtols: Any = (1e-2, 1e-3, 1e-4), max_seconds: float = 30.0) -> None:
        self.rtols = [real_number("estimate's rtol", v, above=0) for v in _listed("rtols", rtols)]
        self.max_seconds = real_number("estimate's max_seconds", max_seconds, above=0)

    def rungs(self, equation: Equation, steps: list[int]) -> dict[int, str]:
        if equation.method_type:
            raise Mismatch(f"estimate is no rival on an equation with {equation.kind}.")
        return {rung: f"rtol {rtol:g}" for rung, rtol in enumerate(self.rtols, 1)}

    def run(self, equation: Equation, rung: int, seed: int) -> tuple[float, Tensor, str | None]:
        rtol = self.rtols[rung - 1]
        found = Search(equation, None, None, rtol, 0.0, self.max_seconds, seed).run()
        return found.y0, found.z0, found.reason or None
