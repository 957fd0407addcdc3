"""One method on one model over a ladder, written to its folder level by level."""

from pathlib import Path

from bsde_torch.analysis.snapshots import value_without_driver
from bsde_torch.analysis.study import Study, checked_ladder
from bsde_torch.cli.config import Settings, build, environment, optional
from bsde_torch.cli.progress import WorkBar
from bsde_torch.cli.runtime import Runtime
from bsde_torch.core.errors import whole_number
from bsde_torch.core.limits import MAX_REPEATS
from bsde_torch.forward.resolution import warn_of_missed_features
from bsde_torch.problem.probe import prepare
from bsde_torch.report.folder import RunFolder, differing_keys, read_results
from bsde_torch.solver.solve import check_level, choose_method

# These may differ from a folder's own settings, since they leave finished levels as they are.
GROWING = ("steps", "repeats", "trainer.threads")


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
        equation = prepare(model, runtime.device, runtime.dtype)
        scheme, forward, regressor = [
            build(key, settings[key]) for key in ("scheme", "forward", "regressor")
        ]
        paths, nodes = optional(settings["paths"]), optional(settings["nodes"])
        method = choose_method(
            equation, scheme, forward, regressor, _targets(settings, path), paths, nodes,
            build("start", settings["start"]), runtime.team, settings["spacing"],
        )  # fmt: skip
        self.ladder = checked_ladder(settings["steps"], method)
        for steps in (self.ladder[-1], self.ladder[0]):
            check_level(method, steps, settings["seed"])
        warn_of_missed_features(equation, method.grid(self.ladder[0]))
        repeats = whole_number("repeats", settings["repeats"], high=MAX_REPEATS)
        self.seeds = range(settings["seed"], settings["seed"] + repeats)
        self.study = Study(
            model,
            method,
            settings["errors"],
            settings["p"],
            optional(settings["eval_paths"]),
            with_budget,
        )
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
        wanted = [(steps, seed) for steps in self.ladder for seed in self.seeds]
        self.due = self.team.broadcast([key for key in wanted if not self.folder.is_finished(*key)])

    @property
    def work(self) -> int:
        return sum(steps for steps, _ in self.due)

    def run_level(self, steps: int, bar: WorkBar, label: str = "") -> None:
        """Solve and store the seeds of this level that the folder lacks."""
        folder, study = self.folder, self.study
        for seed in (seed for level, seed in self.due if level == steps):
            run, solution = study.run(
                steps, seed, bar.piece(f"{label}N={steps} seed={seed}", steps)
            )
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
