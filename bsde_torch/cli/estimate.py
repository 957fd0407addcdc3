"""bsde-estimate: Y_0 of the continuous equation, with a 95% interval."""

import sys
import time

from omegaconf import DictConfig
from torch import Tensor

from bsde_torch.analysis.snapshots import exercise_region
from bsde_torch.analysis.truth import find_truth
from bsde_torch.checks.probe import check_model, prepare
from bsde_torch.cli import app
from bsde_torch.cli.config import build, chosen_names, environment, settings_of
from bsde_torch.cli.derivatives import differentiate
from bsde_torch.cli.points import estimate_points, given_points
from bsde_torch.cli.runtime import Launcher, Runtime
from bsde_torch.core.deadline import TimeUp, checked_seconds, deadline
from bsde_torch.core.source import code_digest
from bsde_torch.equation.base import Equation
from bsde_torch.estimation.estimate import LEAST_CHECKING
from bsde_torch.estimation.point_search import PointSearch
from bsde_torch.estimation.result import Estimate, first_component
from bsde_torch.estimation.search import Search
from bsde_torch.estimation.system_search import SystemSearch, search_for
from bsde_torch.problem.base import FBSDE
from bsde_torch.report.estimate import log_look, look, progress_line, report_estimate
from bsde_torch.report.folder import Results, RunFolder
from bsde_torch.report.tensorboard_log import TensorBoardLog
from bsde_torch.report.text import plain_console
from bsde_torch.solver.solution import functions_of
from bsde_torch.solver.storage import is_whole

_GROWING = ("max_seconds", "trainer.threads", "sensitivities", "sensitivities_rtol")


def estimate(config: DictConfig) -> float:
    settings, path = settings_of(config, "estimate"), app.run_folder()
    runtime = Launcher(settings["trainer"], "estimate").launch()
    model = build("model", settings["model"])
    started = time.monotonic()
    check_model(model)
    given, sites = (None, None) if settings["points"] is None else given_points(settings, model)
    equation = _prepared(model, runtime, started, settings["max_seconds"], sites and sites.x)
    parts = {key: build(key, settings[key]) for key in ("forward", "regressor")}
    limits = [settings[key] for key in ("rtol", "atol", "max_seconds", "seed")]
    arguments = (equation, *parts.values(), *limits)
    search = PointSearch(sites, *arguments) if sites else search_for(*arguments)
    header = {
        "command": "estimate",
        "settings": settings,
        "names": chosen_names(),
        "resolved": {
            "targets": search.method.targets,
            "forward": type(search.method.forward).__name__,
        },
        "environment": environment(equation.x0),
        "fingerprint": [equation.traits.fingerprint],
        "code": {key: code_digest(part) for key, part in parts.items()},
        "truth": find_truth(model, equation)[1],
    }
    folder = RunFolder(path, header, _GROWING, equation)
    if isinstance(search, PointSearch):
        assert given is not None
        return estimate_points(search, given, folder, started)
    with folder.locked():
        log = app.open_log()
        saved = path / "solution.pt"
        if saved.exists() and not is_whole(saved):
            folder.results.pop("estimate", None)
        differentiate(settings, runtime.device, runtime.dtype, folder)
        if folder.results.get("estimate", {}).get("converged"):
            for index, row in enumerate(folder.results["history"]):
                log_look(log, row, index)
        else:
            _search(search, folder, log, started)
        report_estimate(folder, log, plain_console())
    app.say_where(path)
    found = folder.results["estimate"]
    reasons = [] if found["converged"] else [found["reason"]]
    reasons += folder.results["sensitivities"]["reasons"] if settings["sensitivities"] else []
    if reasons:
        raise app.Unfinished(f"The tolerance was not reached. {reasons[0]}")
    return found["half_width"]


def _prepared(
    model: FBSDE, runtime: Runtime, started: float, seconds: float, starts: Tensor | None
) -> Equation:
    try:
        with deadline(started + max(checked_seconds("max_seconds", seconds), LEAST_CHECKING)):
            return prepare(model, runtime.device, runtime.dtype, starts)
    except TimeUp:
        message = "Time ran out while the model was checked; raise max_seconds."
        raise app.Unfinished(message) from None


def _search(
    search: Search | SystemSearch, folder: RunFolder, log: TensorBoardLog, started: float
) -> None:
    history: list[Results] = []
    saved = None
    earlier = folder.results.get("estimate", {}).get("half_width")

    def store(whole: Estimate) -> None:
        nonlocal saved
        found = first_component(whole)
        if earlier is not None and not found.converged and found.half_width > earlier:
            return  # an interrupted run left a better one
        if found.solution is not None and found.solution is not saved:
            found.solution.save(folder.path / "solution.pt")
            saved = found.solution
        entry = {name: value for name, value in vars(found).items() if name != "solution"}
        entry |= {"z0": found.z0.tolist(), "z0_stderr": found.z0_stderr.tolist()}
        entry["half_width"] = found.half_width
        if found is not whole:
            entry["components"] = {n: getattr(whole, n).tolist() for n in ("y0", "low", "high")}
        folder.update({"estimate": entry, "history": history or [look(found)]})

    def show(found: Estimate) -> None:
        found = first_component(found)
        print(progress_line(found), file=sys.stderr, flush=True)
        history.append(look(found))
        log_look(log, history[-1], len(history) - 1)
        store(search.best())

    store(search.run(show, started))
    if saved is not None and (regions := exercise_region(functions_of(saved))):
        folder.update({"exercise": regions})
