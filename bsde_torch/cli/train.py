"""bsde-train: solve for a ladder of N, and set the measured orders against the theory."""

import math
from dataclasses import replace

from omegaconf import DictConfig

from bsde_torch.analysis.study import Study
from bsde_torch.cli import app
from bsde_torch.cli.config import chosen_names, settings_of
from bsde_torch.cli.levels import Levels
from bsde_torch.cli.progress import WorkBar
from bsde_torch.cli.runtime import Launcher
from bsde_torch.core.team import SOLO
from bsde_torch.report.leaderboard import leaderboard, overall_error
from bsde_torch.report.lineup import contestants
from bsde_torch.report.study import log_level, report_study
from bsde_torch.report.text import plain_console
from bsde_torch.solver import storage
from bsde_torch.solver.discrete import DiscreteFunctions


def train(config: DictConfig) -> float:
    settings, path = settings_of(config, "train"), app.run_folder()
    launcher = Launcher(settings["trainer"], "train")
    # Checked in this process first, so that bad input starts no others.
    levels = Levels(settings, chosen_names(), path, launcher.on_cpu, "train")
    if launcher.needs_fabric:
        levels = Levels(settings, chosen_names(), path, launcher.launch(), "train")
    if levels.team.rank > 0:
        with WorkBar(levels.work, shown=False) as bar:
            for steps in levels.ladder:
                levels.run_level(steps, bar.piece)
        return math.nan

    folder = levels.folder
    with folder.locked():
        log, stored = app.open_log(), {run["steps"] for run in folder.results["runs"]}
        levels.log_to(log)
        ladder = sorted(stored.union(levels.ladder))
        extra = ladder[-1] * settings["limit_law"]
        with WorkBar(levels.work + extra) as bar:
            for steps in ladder:
                levels.run_level(steps, bar.piece)
                log_level(log, folder.results, steps)
            if extra:
                bar.piece("limit law", extra)
            _add_pictures(levels)
        report_study(folder, log, plain_console())
    app.say_where(path)
    failed = [run for run in folder.results["runs"] if run["status"] != "ok"]
    if failed:
        raise app.Unfinished(
            f"{len(failed)} of {len(folder.results['runs'])} fits failed. {failed[0]['reason']}"
        )
    return overall_error(leaderboard(contestants([folder.results])))


def _add_pictures(levels: Levels) -> None:
    """Worked out from the saved solutions, so that a resumed run draws the same ones."""
    folder, study, seed = levels.folder, levels.study, levels.study.seeds[0]
    assert isinstance(study, Study)
    method = replace(study.method, team=SOLO)
    runs = [run for run in folder.results["runs"] if run["status"] == "ok" and run["seed"] == seed]
    solved = [
        DiscreteFunctions(
            method,
            run["steps"],
            storage.read_result(folder.solution_path(run["steps"], seed), method.equation.x0),
        )
        for run in (runs if study.with_limit_law else runs[-1:])
    ]
    folder.update(study.rates(folder.results["runs"]) | study.pictures(solved))
