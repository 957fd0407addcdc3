"""One method on one model, run level by level, and the loop that runs a comparison's entries."""

from collections.abc import Callable, Iterable
from typing import Any

from bsde_torch.analysis.claims import jump_errors
from bsde_torch.analysis.rival_study import Rival, RivalStudy
from bsde_torch.analysis.snapshots import value_without_driver
from bsde_torch.analysis.study import Run, Study, plan_study
from bsde_torch.backward.base import unreported
from bsde_torch.backward.monitor import Listener
from bsde_torch.core.errors import first_line, real_number
from bsde_torch.equation.base import Equation
from bsde_torch.problem.base import FBSDE
from bsde_torch.solver.solution import Solution
from bsde_torch.training.scheme import TrainedScheme

#: The absolute errors that a comparison measures besides the relative ones.
COMPARED = ("y0", "z0", "y_strong", "z_strong")
#: Begins a piece of work with a label and a size, and returns what takes the fraction done.
Progress = Callable[[str, int], Callable[[float], None]]


def silent(label: str, size: int) -> Callable[[float], None]:
    return unreported


def plan_comparison(
    model: FBSDE, equation: Equation, scheme: Any, seconds: float | None, **keys: Any
) -> Study | RivalStudy:
    """Check one method of a comparison. `keys` are those of `plan_study`."""
    if seconds is not None:
        seconds = real_number("seconds", seconds, above=0)
        if isinstance(scheme, TrainedScheme):
            scheme = scheme.with_seconds(seconds)
    if isinstance(scheme, Rival):
        return RivalStudy(model, equation, scheme, keys["steps"], keys["seed"], keys["repeats"])
    keys |= {"errors": [*COMPARED, *jump_errors(equation)], "limit_law": False}
    return plan_study(model, equation, scheme=scheme, with_budget=False, **keys)


class Entry:
    """Keeps its results in memory, laid out as in results.json. The commands store them."""

    def __init__(self, study: Study | RivalStudy, results: dict[str, Any]) -> None:
        self.study, self.ladder, self.results = study, study.ladder, results
        #: The (N, seed) that are still to be run.
        self.due = [(steps, seed) for steps in self.ladder for seed in study.seeds]

    @property
    def work(self) -> int:
        return sum(self.study.work(steps) for steps, _ in self.due)

    def run_level(self, steps: int, progress: Progress, label: str = "") -> None:
        for seed in (seed for level, seed in self.due if level == steps):
            title = f"{label}{self.study.label(steps)} seed={seed}"
            report = progress(title, self.study.work(steps))
            self.keep(*self.study.run(steps, seed, report, self.listener(steps, seed)))

    def listener(self, steps: int, seed: int) -> Listener | None:
        return None

    def keep(self, run: Run, solution: Solution | None) -> None:
        self.results["runs"].append(run)
        self.results["without_driver"] = self.without_driver()

    def without_driver(self) -> dict[str, float]:
        return self.results.get("without_driver") or value_without_driver(self.study.equation)


def run_entries(
    entries: Iterable[Entry], progress: Progress = silent
) -> tuple[list[dict[str, Any]], list[Exception]]:
    """The results of each entry, and what was raised: one method's fault spares the others."""
    results, raised, linear = [], [], dict[str, Any]()
    for entry in entries:
        model = entry.results["names"]["model"]
        if linear.get(model):  # worked out once for a model
            entry.results.setdefault("without_driver", linear[model])
        label, crashes = "{model} {scheme} ".format(**entry.results["names"]), []
        for steps in entry.ladder:
            try:
                entry.run_level(steps, progress, label)
            except OSError:
                raise
            except Exception as error:
                raised.append(error)
                reason = first_line(error)
                # Not kept by the entry, so that it runs again once it is mended.
                crashes.append({"steps": steps, "seed": -1, "status": "failed", "reason": reason})
        linear[model] = entry.results.get("without_driver")
        results.append(entry.results | {"runs": entry.results["runs"] + crashes})
    return results, raised
