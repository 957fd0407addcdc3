"""One method on one model over a ladder, written to its folder level by level."""

from functools import partial
from pathlib import Path

from bsde_torch.analysis.entries import Entry, Progress, identity, plan_comparison
from bsde_torch.analysis.rival_study import RivalStudy
from bsde_torch.analysis.study import Run, Study, plan_study
from bsde_torch.backward.monitor import Listener, Reading
from bsde_torch.checks.probe import prepare
from bsde_torch.cli.config import Settings, build, environment
from bsde_torch.cli.runtime import Runtime
from bsde_torch.core.team import Team
from bsde_torch.equation.base import Equation
from bsde_torch.problem.base import FBSDE
from bsde_torch.report.folder import Results, RunFolder, differing_keys, flattened, read_results
from bsde_torch.report.study import log_reading
from bsde_torch.report.tensorboard_log import TensorBoardLog
from bsde_torch.solver.solution import Solution
from bsde_torch.solver.storage import read_result
from bsde_torch.training.checkpoint import BUDGET_KEYS
from bsde_torch.training.scheme import TrainedScheme

#: A model, and the same probed and placed. Probing may take seconds, so methods share it.
Problem = tuple[FBSDE, Equation]
# These may differ from a folder's own settings, since they leave finished levels as they are.
GROWING = ("steps", "repeats", "trainer.threads", "trainer.accelerator")
# These may be raised, and each trained fit then goes on from its checkpoint.
BUDGETS = ("seconds", *(f"{part}.{key}" for part in ("scheme", "regressor") for key in BUDGET_KEYS))

_STUDY_KEYS = (
    "steps", "spacing", "seed", "repeats", "paths", "nodes", "errors", "p", "eval_paths",
    "limit_law",
)  # fmt: skip


def _stored(path: Path) -> Results:
    return read_results(path / "results.json") if (path / "results.json").exists() else {}


def _targets(settings: Settings, stored: Results) -> str:
    """A folder goes on with what `auto` came to when it was begun."""
    if not stored or differing_keys(stored["settings"], settings, GROWING):
        return settings["targets"]
    return stored.get("resolved", {}).get("targets", settings["targets"])


def _raised_budgets(settings: Settings, stored: Results) -> list[str]:
    """The keys by which these settings train for longer than the folder's own did."""
    old, new = flattened(stored.get("settings", {})), flattened(settings)
    return [key for key in BUDGETS if old.get(key) and new.get(key) and new[key] > old[key]]


def problem_of(settings: Settings, runtime: Runtime) -> Problem:
    model = build("model", settings["model"])
    return model, prepare(model, runtime.device, runtime.dtype)


def _planned(
    problem: Problem, settings: Settings, stored: Results, team: Team, command: str
) -> Study | RivalStudy:
    keys = {key: build(key, settings[key]) for key in ("scheme", "forward", "regressor", "start")}
    keys |= {key: settings[key] for key in _STUDY_KEYS}
    keys |= {"targets": _targets(settings, stored), "team": team}
    if command == "train":
        return plan_study(*problem, **keys)
    return plan_comparison(*problem, seconds=settings["seconds"], **keys)


class Levels(Entry):
    """Making one checks all the settings, and writes nothing."""

    def __init__(
        self,
        settings: Settings,
        names: dict[str, str],
        path: Path,
        runtime: Runtime,
        command: str,
        problem: Problem | None = None,
    ) -> None:
        problem, self.team = problem or problem_of(settings, runtime), runtime.team
        self.model, stored = problem[0], _stored(path)
        study = _planned(problem, settings, stored, self.team, command)
        header = {
            "command": command,
            "settings": settings | {"steps": study.ladder},
            "names": names,
            "resolved": study.resolved,
            "environment": environment(study.equation.x0, self.team.size),
            **identity(study),
            "truth": study.truth,
        }
        trained = isinstance(study, Study) and isinstance(study.method.scheme, TrainedScheme)
        raised = _raised_budgets(settings, stored) if trained else []
        # The budget of a comparison means nothing to a method that is not trained.
        unused = () if trained else ("seconds",)
        self.folder = RunFolder(path, header, (*GROWING, *raised, *unused), study.equation)
        super().__init__(study, self.folder.results)
        if isinstance(study, Study):
            study.keep_checkpoints(self.folder.checkpoints)
        wanted = sorted({*self.due, *((run["steps"], run["seed"]) for run in self.results["runs"])})
        if raised:  # every fit that the folder holds goes on from its checkpoint
            self.results["runs"] = []
        saves = isinstance(study, Study)
        self.due = self.team.broadcast(
            [k for k in wanted if not self.folder.is_finished(*k, saves)]
        )
        runs = [run for run in self.results["runs"] if (run["steps"], run["seed"]) not in self.due]
        #: Finished runs whose budget has the meaning of an earlier format.
        self._outdated = [
            run for run in runs if isinstance(study, Study) and study.is_outdated(run)
        ]
        if self._outdated and isinstance(study, Study):
            study.reuse_solutions(self._saved)
        later = (run["steps"] for run in self._outdated)
        self.ladder = sorted({*self.ladder, *(steps for steps, _ in self.due), *later})
        #: Where the course of each fit is logged while it runs.
        self.log: TensorBoardLog | None = None
        self._group = "" if command == "train" else f"{names['model']}/"

    def _saved(self, steps: int, seed: int) -> Solution | None:
        assert isinstance(self.study, Study)
        if not self.folder.is_finished(steps, seed, saves=True):
            return None
        result = read_result(self.folder.solution_path(steps, seed), self.study.equation.x0)
        return Solution(self.study.method, steps, result)

    @property
    def work(self) -> int:
        return super().work + sum(run["steps"] for run in self._outdated)

    def run_level(self, steps: int, progress: Progress) -> None:
        for run in (run for run in self._outdated if run["steps"] == steps):
            assert isinstance(self.study, Study)
            report = progress(f"N={steps} seed={run['seed']}, its budget anew", steps)
            self.keep(self.study.brought_up_to_date(run, report), None)
        super().run_level(steps, progress)

    def log_to(self, log: TensorBoardLog) -> None:
        """Begin with the course of the fits that the folder holds already."""
        self.log = log
        for run in self.results["runs"]:
            for reading in run.get("fit", {}).get("training", ()):
                log_reading(log, self._group, run["steps"], run["seed"], Reading(*reading))

    def listener(self, steps: int, seed: int) -> Listener | None:
        return partial(log_reading, self.log, self._group, steps, seed) if self.log else None

    def keep(self, run: Run, solution: Solution | None) -> None:
        if self.team.rank > 0:
            return
        # The solution first: a run in results.json is then always whole.
        if solution is not None:
            solution.save(self.folder.solution_path(run["steps"], run["seed"]))
        runs, study = self.folder.with_run(run), self.study
        rates = study.rates(runs) if isinstance(study, Study) and study.with_budget else {}
        self.folder.update({"runs": runs, "without_driver": self.without_driver()} | rates)
