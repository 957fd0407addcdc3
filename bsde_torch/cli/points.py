"""`estimate points=FILE.csv`: u at the file's times and points."""

import math
import sys
import time
from pathlib import Path

from bsde_torch.cli import app
from bsde_torch.cli.config import Settings
from bsde_torch.cli.points_file import PointsFile, read_points
from bsde_torch.core.errors import InputError
from bsde_torch.correction.coverage import Sites
from bsde_torch.estimation.estimate_at import checked_sites
from bsde_torch.estimation.point_search import PointSearch
from bsde_torch.estimation.result import PointEstimates
from bsde_torch.problem.base import FBSDE, SAME_TIME
from bsde_torch.report.folder import RunFolder
from bsde_torch.report.points import report_points
from bsde_torch.report.text import plain_console

_BETWEEN_WRITES = 2.0  # seconds; a large file of results takes a while to write


def given_points(settings: Settings, model: FBSDE) -> tuple[PointsFile, Sites]:
    if not isinstance(settings["points"], str):
        raise InputError(f"points must be the path of a CSV file, got {settings['points']!r}.")
    if settings["sensitivities"]:
        raise InputError("sensitivities are taken at x0 only; ask for them without points.")
    path = Path(settings["points"]).expanduser()
    given, horizon = read_points(path, len(model.x0)), float(model.horizon)
    for line, t in zip(given.lines, given.times, strict=True):
        if not -SAME_TIME <= t / horizon <= 1 + SAME_TIME:
            raise InputError(
                f"{path}, line {line}: t = {t:g} lies outside [0, {horizon:g}], the horizon."
            )
    return given, checked_sites(model, given.times, given.points)


def estimate_points(
    search: PointSearch, given: PointsFile, folder: RunFolder, started: float
) -> float:
    """The largest half-width."""
    asked = {"names": given.names, "times": given.times, "x": given.points}
    stored, written = folder.results.get("points"), -math.inf
    if stored and (stored["times"], stored["x"]) != (given.times, given.points):
        raise InputError(
            f"{folder.path} holds other points. Nothing was changed; choose another hydra.run.dir."
        )

    def store(found: PointEstimates) -> None:
        # An earlier run that was cut short may have come further.
        if not stored or found.converged.sum() >= sum(stored["converged"]):
            entry = {
                name: getattr(found, name).tolist() for name in ("value", "half_width", "converged")
            }
            entry |= {name: getattr(found, name) for name in ("reason", "seconds", "method")}
            folder.update({"points": asked | entry})

    def show(found: PointEstimates) -> None:
        nonlocal written
        done = f"{int(found.converged.sum())} of {len(given.times)} points have converged"
        print(f"{found.seconds:6.1f} s  {done}", file=sys.stderr, flush=True)
        if time.monotonic() - written > _BETWEEN_WRITES:
            store(found)
            written = time.monotonic()

    with folder.locked():
        log = app.open_log()
        if not (stored and all(stored["converged"])):
            found = search.run(show, started)
            if found.solution is not None:
                found.solution.save(folder.path / "solution.pt")
            store(found)
        report_points(folder, log, plain_console())
    app.say_where(folder.path)
    if reason := folder.results["points"]["reason"]:
        raise app.Unfinished(f"The tolerance was not reached. {reason}")
    return max(folder.results["points"]["half_width"])
