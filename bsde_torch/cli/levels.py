"""One method on one model over a ladder, written to its folder level by level."""

from functools import partial
from pathlib import Path

from bsde_torch.analysis.snapshots import value_without_driver
from bsde_torch.analysis.study import plan_study
from bsde_torch.cli.config import Settings, build, environment
from bsde_torch.cli.progress import WorkBar
from bsde_torch.cli.runtime import Runtime
from bsde_torch.report.events import Events
from bsde_torch.report.folder import RunFolder, differing_keys, read_results
from bsde_torch.report.study import log_reading
from bsde_torch.schemes.monitor import Reading

# These may differ from a folder's own settings, since they leave finished levels as they are.
GROWING = ("steps", "repeats", "trainer.threads")


_STUDY_KEYS = (
    "steps", "spacing", "seed", "repeats", "paths", "nodes", "errors", "p", "eval_paths",
    "limit_law",
)  # fmt: skip


def _targets(settings: Settings, path: Path) -> str:
    """A folder goes on with what `auto` came to when it was begun."""
    stored = read_results(path / "results.json") if (path / "results.json").exists() else None
    if stored is None or differing_keys(stored["settings"], settings, GROWING):
        return settings["targets"]
    return stored.get("resolved", {}).get("targets", settings["targets"])


class Levels:
    """Making one checks all the settings, and writes nothing."""

    def __init__(
        self,
        settings: Settings,
        names: dict[str, str],
        path: Path,
        runtime: Runtime,
        with_budget: bool,
    ) -> None:
        model = build("model", settings["model"])
        parts = {
            key: build(key, settings[key]) for key in ("scheme", "forward", "regressor", "start")
        }
        self.study = plan_study(
            model, **parts, **{key: settings[key] for key in _STUDY_KEYS},
            targets=_targets(settings, path), device=runtime.device, dtype=runtime.dtype,
            team=runtime.team, with_budget=with_budget,
        )  # fmt: skip
        method, self.ladder = self.study.method, self.study.ladder
        self.equation = equation = method.equation
        #: Where the course of each fit is logged while it runs.
        self.events: Events | None = None
        self.team = runtime.team
        header = {
            "command": "train" if with_budget else "compare method",
            "settings": settings | {"steps": self.ladder},
            "names": names,
            "resolved": {
                "targets": method.targets,
                "paths": method.paths,
                "eval_paths": self.study.eval_paths,
            },
            "environment": environment(equation.x0, self.team.size),
            "fingerprint": equation.fingerprint(),
            "truth": self.study.truth,
        }
        self.folder = RunFolder(path, header, GROWING)
        wanted = [(steps, seed) for steps in self.ladder for seed in self.study.seeds]
        self.due = self.team.broadcast([key for key in wanted if not self.folder.is_finished(*key)])

    @property
    def work(self) -> int:
        return sum(steps for steps, _ in self.due)

    def open_events(self) -> Events:
        """Begin the folder's events anew, with the course of the fits that it holds already."""
        self.events = Events(self.folder.path)
        for run in self.folder.results["runs"]:
            for reading in run.get("fit", {}).get("training", ()):
                log_reading(self.events, run["steps"], run["seed"], Reading(*reading))
        return self.events

    def run_level(self, steps: int, bar: WorkBar, label: str = "") -> None:
        """Solve and store the seeds of this level that the folder lacks."""
        folder, study = self.folder, self.study
        for seed in (seed for level, seed in self.due if level == steps):
            listener = partial(log_reading, self.events, steps, seed) if self.events else None
            report = bar.piece(f"{label}N={steps} seed={seed}", steps)
            run, solution = study.run(steps, seed, report, listener)
            if self.team.rank > 0:
                continue
            # The solution first: a run in results.json is then always whole.
            if solution is not None:
                solution.save(folder.solution_path(steps, seed))
            linear = folder.results.get("without_driver") or value_without_driver(
                study.method.equation
            )
            runs = folder.with_run(run)
            rates = study.rates(runs) if study.with_budget else {}
            folder.update({"runs": runs, "without_driver": linear} | rates)
