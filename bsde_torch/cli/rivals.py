"""A rival that needs no fit by date, written to its folder rung by rung."""

import math
import time
from pathlib import Path

from bsde_torch.analysis.rivals import Rival
from bsde_torch.analysis.study import checked_ladder, checked_seeds
from bsde_torch.analysis.truth import find_truth
from bsde_torch.cli.config import Settings, build, environment
from bsde_torch.cli.levels import GROWING
from bsde_torch.cli.progress import WorkBar
from bsde_torch.cli.runtime import Runtime
from bsde_torch.problem.probe import prepare
from bsde_torch.report.folder import RunFolder

_WORK = 8  # of one run, in dates of a fit


class Rungs:
    """What `Levels` is for a scheme."""

    def __init__(
        self, settings: Settings, names: dict[str, str], path: Path, runtime: Runtime
    ) -> None:
        model = build("model", settings["model"])
        self.equation = prepare(model, runtime.device, runtime.dtype)
        self.rival: Rival = build("scheme", settings["scheme"])
        self.labels = self.rival.rungs(self.equation, checked_ladder(settings["steps"], [16]))
        self.ladder = list(self.labels)
        header = {
            "command": "compare method", "settings": settings, "names": names,
            "environment": environment(self.equation.x0),
            "fingerprint": self.equation.fingerprint(),
            "truth": find_truth(model, self.equation)[1],
        }  # fmt: skip
        self.folder = RunFolder(path, header, GROWING)
        done = {(run["steps"], run["seed"]) for run in self.folder.results["runs"]}
        seeds = checked_seeds(settings["seed"], settings["repeats"])
        self.due = [
            (rung, seed) for rung in self.ladder for seed in seeds if (rung, seed) not in done
        ]
        self.work = _WORK * len(self.due)

    def run_level(self, steps: int, bar: WorkBar, label: str = "") -> None:
        truth = self.folder.results["truth"]
        for seed in (seed for rung, seed in self.due if rung == steps):
            bar.piece(f"{label}{self.labels[steps]} seed={seed}", _WORK)
            started = time.perf_counter()
            y0, z0, note = self.rival.run(self.equation, steps, seed)
            run = {"steps": steps, "rung": self.labels[steps], "seed": seed, "status": "ok"}
            run |= {"seconds": time.perf_counter() - started, "y0": y0, "z0": z0.tolist()}
            errors = {"z0": math.dist(z0.tolist(), truth["z0"])} if truth and truth["z0"] else {}
            run |= {"errors": errors} | ({"reason": note} if note else {})
            if not math.isfinite(y0):
                run |= {"status": "failed", "reason": "Its values are not finite."}
            self.folder.update({"runs": self.folder.with_run(run)})
