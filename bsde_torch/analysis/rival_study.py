"""Methods for `compare` that give Y_0 and Z_0 alone, on a ladder of their own."""

import math
import time
from collections.abc import Callable
from typing import Any

from torch import Tensor

from bsde_torch.analysis.study import Run, checked_ladder, checked_seeds
from bsde_torch.analysis.truth import find_truth
from bsde_torch.equation.base import Equation
from bsde_torch.problem.base import FBSDE

_WORK = 8  # of one run, in dates of a fit, for the progress bar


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

    def blank_run(self, rung: int, seed: int) -> Run:
        return {"steps": rung, "rung": self._labels[rung], "seed": seed}

    def run(
        self, rung: int, seed: int, report: Callable[[float], None], listener: object = None
    ) -> tuple[Run, None]:
        started, true_z0 = time.perf_counter(), self.truth and self.truth["z0"]
        y0, z0, note = self._rival.run(self.equation, rung, seed)
        run: Run = self.blank_run(rung, seed) | {"status": "ok"}
        run |= {"seconds": time.perf_counter() - started, "y0": y0, "z0": z0.tolist()}
        run["errors"] = {"z0": math.dist(run["z0"], true_z0)} if true_z0 else {}
        if not math.isfinite(y0):
            run["status"], note = "failed", "Its values are not finite."
        return run | ({"reason": note} if note else {}), None
