"""Methods for `compare` that give Y_0 and Z_0 alone, on a ladder of their own."""

import math
import time
from collections.abc import Callable
from typing import Any

from torch import Tensor

from bsde_torch.analysis.picard import Picard
from bsde_torch.analysis.study import Run, checked_ladder, checked_seeds
from bsde_torch.analysis.truth import find_truth
from bsde_torch.core.errors import InputError, Mismatch, as_list, real_number, whole_number
from bsde_torch.equation.base import Equation
from bsde_torch.estimation.search import Search
from bsde_torch.problem.base import FBSDE

_USUAL_DEPTHS, _MOST_DEPTH = (2, 3, 4), 8  # the cost grows faster than exponentially with the depth
_WORK = 8  # of one run, in dates of a fit, for the progress bar


def _listed(name: str, values: Any) -> list[Any]:
    if not (values := as_list(values)):
        raise InputError(f"{name} must hold at least one number.")
    return values


class Rival:
    def rungs(self, equation: Equation, steps: list[int]) -> dict[int, str]:
        """The label of each rung of the ladder, by the number that stands for its N."""
        raise NotImplementedError

    def run(self, equation: Equation, rung: int, seed: int) -> tuple[float, Tensor, str | None]:
        """Y_0, Z_0, and anything that the leaderboard should say of them."""
        raise NotImplementedError


class RivalStudy:
    """What a `Study` is for a scheme. The number of a rung stands in the place of N."""

    def __init__(
        self, model: FBSDE, equation: Equation, rival: Rival, steps: Any, seed: int, repeats: int
    ) -> None:
        self.equation, self._rival = equation, rival
        self._labels = rival.rungs(self.equation, checked_ladder(steps, [16]))
        self.ladder, self.seeds = list(self._labels), checked_seeds(seed, repeats)
        self.truth = find_truth(model, self.equation)[1]
        self.resolved: dict[str, Any] = {}

    def label(self, rung: int) -> str:
        return self._labels[rung]

    def work(self, rung: int) -> int:
        return _WORK

    def run(
        self, rung: int, seed: int, report: Callable[[float], None], listener: object = None
    ) -> tuple[Run, None]:
        started, true_z0 = time.perf_counter(), self.truth and self.truth["z0"]
        y0, z0, note = self._rival.run(self.equation, rung, seed)
        run: Run = {"steps": rung, "rung": self._labels[rung], "seed": seed, "status": "ok"}
        run |= {"seconds": time.perf_counter() - started, "y0": y0, "z0": z0.tolist()}
        run["errors"] = {"z0": math.dist(run["z0"], true_z0)} if true_z0 else {}
        if not math.isfinite(y0):
            run["status"], note = "failed", "Its values are not finite."
        return run | ({"reason": note} if note else {}), None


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
        return {rung: f"rtol {rtol:g}" for rung, rtol in enumerate(self.rtols, 1)}

    def run(self, equation: Equation, rung: int, seed: int) -> tuple[float, Tensor, str | None]:
        rtol = self.rtols[rung - 1]
        found = Search(equation, None, None, rtol, 0.0, self.max_seconds, seed).run()
        return found.y0, found.z0, found.reason or None
