"""bsde-compare: several methods on the same problems and paths, error against cost."""

import itertools
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from bsde_torch.analysis.entries import (
    COMPARED,
    Progress,
    budgets_for,
    checked_budgets,
    run_entries,
)
from bsde_torch.analysis.estimated_truth import add_reference, checked_tolerance
from bsde_torch.analysis.time_step import add_time_step
from bsde_torch.cli import app
from bsde_torch.cli.config import (
    GROUPS,
    Settings,
    build,
    chosen_names,
    environment,
    option,
    option_names,
    resolved,
    search_folders,
    settings_of,
)
from bsde_torch.cli.levels import BUDGETS, GROWING, Levels, Problem, problem_of
from bsde_torch.cli.progress import WorkBar
from bsde_torch.cli.runtime import Launcher, Runtime
from bsde_torch.cli.sweep import Sweep
from bsde_torch.core.errors import InputError, Mismatch, unknown
from bsde_torch.report import board_file
from bsde_torch.report.board import Board
from bsde_torch.report.comparison import log_errors, report_comparison
from bsde_torch.report.folder import Results, RunFolder, read_results, strict
from bsde_torch.report.leaderboard import leaderboard, overall_error
from bsde_torch.report.lineup import contestants, same_problem, varied_parts
from bsde_torch.report.tensorboard_log import TensorBoardLog
from bsde_torch.report.text import plain_console

_RIVALS = "rival"  # the group of the methods that `schemes` takes besides the schemes
_LISTS = tuple(f"{group}s" for group in GROUPS)
_SHARED = (
    "seconds", "targets", "paths", "nodes", "steps", "spacing", "p", "seed", "repeats",
    "eval_paths", "trainer", "reference", "start",
)  # fmt: skip


class ComparedLevels(Levels):
    """A method of a comparison, whose errors are logged as soon as it has finished a problem."""

    def run_sparing_the_others(self, progress: Progress, label: str) -> list[BaseException]:
        raised = super().run_sparing_the_others(progress, label)
        if self.log:
            log_errors(self.log, self.results)
        return raised


def compare(config: DictConfig) -> float:
    settings, path = settings_of(config, "compare"), app.run_folder()
    runtime = Launcher(settings["trainer"], "compare").launch()
    header = {"command": "compare", "settings": settings}
    # Each method's own folder refuses a change of `tune` or of a budget that it cannot take.
    growing = (*GROWING, *BUDGETS, *_LISTS, "tune", "folders", "board", "time_step")
    folder = RunFolder(path, header, growing)
    stored = board_file.load(str(settings["board"])) if settings["board"] else []
    planned, tolerance = list[Levels](), checked_tolerance(settings["reference"])
    for key in ("reference", "time_step") if settings["folders"] else ():
        if settings[key]:
            raise InputError(
                f"folders runs nothing, so it cannot take {key}; set it in those runs."
            )
    if settings["folders"]:
        others = _existing(_listed("folders", settings["folders"]))
    else:
        planned, others = _plan(config, settings, path, runtime)
    with folder.locked():
        log = app.open_log()
        _log_by_method(planned, path / (Sweep.current.run_name() if Sweep.current else ""))
        if planned:
            folder.update({"environment": environment(planned[0].study.equation.x0)})
        try:
            with WorkBar(sum(levels.work for levels in planned)) as bar:
                for model in dict.fromkeys(levels.model for levels in planned):
                    own = [levels for levels in planned if levels.model is model]
                    add_reference(model, own, tolerance, bar.piece)
                    add_time_step(own, settings["time_step"], bar.piece)
                run_entries(planned, bar.piece)
        except KeyboardInterrupt:
            if any(levels.results["runs"] for levels in planned):
                _report(folder, [levels.with_crashes for levels in planned] + others, stored, log)
            raise
        fresh = [levels.with_crashes for levels in planned] + others
        _report(folder, fresh, stored, log)
    app.say_where(path)
    runs = folder.results["runs"]
    failed = sum(run["status"] != "ok" for run in runs)
    if failed and planned:
        raise app.Unfinished(
            f"{failed} of {len(runs)} fits failed; the notes under the table say why."
        )
    return overall_error(leaderboard(contestants(fresh)))


def _report(
    folder: RunFolder, fresh: list[Results], stored: list[Results], log: TensorBoardLog
) -> None:
    """Of a stored board, the problems that were run join in, but not the methods that were."""
    names = {results["names"]["scheme"] for results in fresh}
    joining = [
        one
        for one in stored
        if one["names"]["scheme"] not in names and any(same_problem(one, own) for own in fresh)
    ]
    if stored and not joining:
        warnings.warn("board: it has no other method on these problems.", stacklevel=1)
    board = Board(strict(joining + fresh))
    folder.update(_joined(fresh) | {"leaderboard": leaderboard(contestants(joining + fresh))})
    report_comparison(folder, board, log, plain_console())


def _folder_name(names: Iterable[str]) -> str:
    return "+".join(re.sub(r"[^\w.-]", lambda m: f"%{ord(m[0]):02X}", name) for name in names)


def _log_by_method(planned: list[Levels], path: Path) -> None:
    """A method is one run of TensorBoard, with one colour, on all problems."""
    names, runs = [levels.results["names"] for levels in planned], dict[Path, TensorBoardLog]()
    varied = varied_parts(names)
    several = len({levels.results["settings"]["seconds"] for levels in planned} - {None}) > 1
    for levels, own in zip(planned, names, strict=True):
        folder = path / "curves" / _folder_name(own[key] for key in ("scheme", *varied))
        if several and (budget := levels.results["settings"]["seconds"]):
            folder = folder.with_name(f"{folder.name}+{budget:g}s")
        if folder not in runs:
            folder.mkdir(parents=True, exist_ok=True)
            runs[folder] = TensorBoardLog(folder)
        levels.log_to(runs[folder])


def _joined(results: list[Results]) -> Results:
    """The entries `truth` and `runs` of the whole comparison."""
    one_model = len({own["names"]["model"] for own in results}) == 1
    runs = [
        {key: value for key, value in run.items() if key != "fit"} | {"names": own["names"]}
        for own in results
        for run in own["runs"]
    ]
    return {"truth": results[0].get("truth") if one_model else None, "runs": runs}


def _listed(key: str, value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list) or not names:
        raise InputError(f"{key} must be a list with at least one name, got {value!r}.")
    return list(dict.fromkeys(map(str, names)))


def _is_rival(group: str, name: str) -> bool:
    schemes = option_names("scheme", search_folders())
    return group == "scheme" and name not in schemes and name in _names(group)


def _names(group: str) -> list[str]:
    groups = [group, _RIVALS] if group == "scheme" else [group]
    return [name for one in groups for name in option_names(one, search_folders())]


def _members(config: Settings, group: str) -> dict[str, Settings]:
    """A group's members by name, tuned. The one chosen as group=name keeps its overrides."""
    chosen, names = chosen_names().get(group), config[f"{group}s"]
    if names is None:
        names = chosen or _names(group)
    names = _listed(f"{group}s", names)
    for name in names:
        if "/" not in name and name != chosen and name not in _names(group):
            raise unknown(group, name, _names(group))
    return {
        name: (
            config[group]
            if name == chosen
            else option(_RIVALS if _is_rival(group, name) else group, name) or {}
        )
        | config["tune"].get(name, {})
        for name in names
    }


def _tuning(settings: Settings) -> Settings:
    """`tune` sets the budgets of several schemes. One that runs alone is set by its own keys."""
    known = [name for group in GROUPS for name in _names(group)]
    for name, overrides in settings["tune"].items():
        if name not in known or not isinstance(overrides, dict):
            raise unknown("entry of tune", name, known)
    for name in settings["paths"] if isinstance(settings["paths"], dict) else ():
        if name not in _names("scheme"):
            raise unknown("entry of paths", name, _names("scheme"))
    alone = chosen_names().get("scheme") if settings["schemes"] is None else None
    return {name: overrides for name, overrides in settings["tune"].items() if name != alone}


def _plan(
    config: DictConfig, settings: Settings, path: Path, runtime: Runtime
) -> tuple[list[Levels], list[Results]]:
    """The methods to run, and those whose parts do not go together."""
    # Each method's parts are resolved together, so that one may refer to another.
    written: Any = OmegaConf.to_container(config)
    written = settings | {group: written[group] for group in GROUPS} | {"tune": _tuning(settings)}
    planned, refused, rivals = list[Levels](), [], set()
    problems: dict[str, Problem] = {}
    for parts in itertools.product(*(_members(written, group).items() for group in GROUPS)):
        names = {group: name for group, (name, _) in zip(GROUPS, parts, strict=True)}
        own: Settings = {group: part for group, (_, part) in zip(GROUPS, parts, strict=True)}
        whole = resolved(OmegaConf.create(written | own))
        own = {group: whole[group] for group in GROUPS}
        own |= {key: settings[key] for key in _SHARED}
        if isinstance(own["paths"], dict):
            own["paths"] = own["paths"].get(names["scheme"], "auto")
        own |= {"errors": list(COMPARED), "limit_law": False}
        if _is_rival("scheme", names["scheme"]):
            if (names["model"], names["scheme"]) in rivals:
                continue  # it takes no other parts
            rivals.add((names["model"], names["scheme"]))
        if (key := repr(own["model"])) not in problems:
            problems[key] = problem_of(own, runtime)
        try:
            for folder, budget in _by_budget(own, path / "methods" / _folder_name(names.values())):
                at_budget = own | {"seconds": budget}
                planned.append(
                    ComparedLevels(
                        at_budget, names, folder, runtime, "compare method", problems[key]
                    )
                )
        except Mismatch as error:
            results = {"names": names, "settings": own | {"seconds": None}, "runs": []}
            prints = [problems[key][1].traits.fingerprint]
            refused.append(results | {"fingerprint": prints, "refused": str(error)})
    if not planned:
        raise InputError(refused[0]["refused"])
    return planned, refused


def _by_budget(settings: Settings, folder: Path) -> list[tuple[Path, float | None]]:
    """A single budget may be raised in its folder. Those of a list have a folder each."""
    if not isinstance(settings["seconds"], list):
        return [(folder, settings["seconds"])]
    budgets = budgets_for(build("scheme", settings["scheme"]), checked_budgets(settings["seconds"]))
    return [(folder.with_name(f"{folder.name}+{b:g}s") if b else folder, b) for b in budgets]


def _existing(folders: list[str]) -> list[Results]:
    found: dict[Path, Results] = {}
    for name in folders:
        files = {
            path.resolve(): read_results(path) for path in sorted(Path(name).rglob("results.json"))
        }
        usable = {p: r for p, r in files.items() if r["command"] in ("train", "compare method")}
        if not usable:
            raise InputError(f"folders: {name} holds no results of train or compare.")
        found |= usable
    return list(found.values())
