"""One method on one model, run level by level, and the loop that runs a comparison's entries."""

import errno
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from bsde_torch.analysis.claims import jump_errors
from bsde_torch.analysis.rival_study import Rival, RivalStudy
from bsde_torch.analysis.snapshots import value_without_driver
from bsde_torch.analysis.study import Run, Study, plan_study
from bsde_torch.backward.base import unreported
from bsde_torch.backward.monitor import Listener
from bsde_torch.checks.fingerprint import fingerprints
from bsde_torch.core import flops
from bsde_torch.core.errors import InputError, as_list, first_line, real_number
from bsde_torch.core.source import code_digest
from bsde_torch.equation.base import Equation
from bsde_torch.forward.starts import draw_starts
from bsde_torch.problem.base import FBSDE
from bsde_torch.solver.solution import Solution
from bsde_torch.training.scheme import TrainedScheme

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STARTS = 256  # that are drawn to see how far they reach
#: The absolute errors that a comparison measures besides the relative ones.
COMPARED = ("y0", "z0", "y_strong", "z_strong")
#: Begins a piece of work with a label and a size, and returns what takes the fraction done.
Progress = Callable[[str, int], Callable[[float], None]]


def silent(label: str, size: int) -> Callable[[float], None]:
    return unreported


def checked_budgets(seconds: Any) -> list[float | None]:
    if seconds is None:
        return [None]
    budgets = sorted(real_number("seconds", one, above=0) for one in as_list(seconds))
    if not budgets or len(set(budgets)) < len(budgets):
        raise InputError(f"seconds must be one or more numbers, none repeated, got {seconds}.")
    return [*budgets]


def budgets_for(scheme: Any, budgets: Sequence[float | None]) -> Sequence[float | None]:
    """A method that is not trained is fitted once."""
    return budgets if isinstance(scheme, TrainedScheme) else [None]


def identity(study: Study | RivalStudy) -> dict[str, Any]:
    """The entries of the results by which an edit of the user's code is noticed."""
    equation = study.equation
    if isinstance(study, RivalStudy):
        return {"fingerprint": [equation.traits.fingerprint]}
    start, x0 = study.method.start, equation.x0
    starts = x0[None] if start is None else draw_starts(start, x0, _STARTS)
    parts = ("scheme", "forward", "regressor")
    code = {key: code_digest(getattr(study.method, key)) for key in parts}
    return {"fingerprint": fingerprints(equation, starts), "code": code}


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
        self._crashes: list[Run] = []

    @property
    def work(self) -> int:
        return sum(self.study.work(steps) for steps, _ in self.due)

    @property
    def with_crashes(self) -> dict[str, Any]:
        """The results, with the fits that raised. Those are not stored, so they run again."""
        return self.results | {"runs": self.results["runs"] + self._crashes}

    def run_level(self, steps: int, progress: Progress) -> None:
        for seed in (seed for level, seed in self.due if level == steps):
            self._run_shown(steps, seed, progress)

    def _run_shown(self, steps: int, seed: int, progress: Progress, label: str = "") -> None:
        title = f"{label}{self.study.label(steps)} seed={seed}"
        self.run_seed(steps, seed, progress(title, self.study.work(steps)))

    def run_seed(self, steps: int, seed: int, report: Callable[[float], None]) -> None:
        self.keep(*self.study.run(steps, seed, report, self.listener(steps, seed)))

    def run_sparing_the_others(self, progress: Progress, label: str) -> list[BaseException]:
        """All levels. An exception costs the seed that raised it, and is returned."""
        raised = []
        for steps, seed in sorted(self.due):
            try:
                self._run_shown(steps, seed, progress, label)
            except BaseException as error:  # a method's own code may even call sys.exit
                if isinstance(error, KeyboardInterrupt) or getattr(error, "errno", 0) in NO_ROOM:
                    raise
                raised.append(error)
                failed = {"status": "failed", "reason": first_line(error)}
                self._crashes.append(self.study.blank_run(steps, seed) | failed)
        return raised

    def listener(self, steps: int, seed: int) -> Listener | None:
        return None

    def keep(self, run: Run, solution: Solution | None) -> None:
        self.results["runs"].append(run)
        self.results["without_driver"] = self.without_driver()

    def without_driver(self) -> dict[str, float]:
        return self.results.get("without_driver") or value_without_driver(self.study.equation)


def run_entries(entries: Iterable[Entry], progress: Progress = silent) -> list[BaseException]:
    """Run them all, and return what was raised."""
    raised, linear = [], dict[str, Any]()
    for entry in entries:
        model, budget = entry.results["names"]["model"], entry.results["settings"].get("seconds")
        if linear.get(model):  # worked out once for a model
            entry.results.setdefault("without_driver", linear[model])
        label = "{model} {scheme} ".format(**entry.results["names"])
        with flops.counted():
            raised += entry.run_sparing_the_others(progress, label + f"{budget} s " * bool(budget))
        linear[model] = entry.results.get("without_driver")
    return raised
