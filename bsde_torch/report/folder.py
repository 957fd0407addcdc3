"""A run's folder: results are added atomically, and never mixed with other settings."""

import json
import math
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any

from bsde_torch import schemes
from bsde_torch.checks.fingerprint import changed_part
from bsde_torch.core.errors import InputError
from bsde_torch.core.files import check_format, write_atomically
from bsde_torch.equation.base import Equation
from bsde_torch.solver.storage import is_whole
from bsde_torch.training.settings import default_of

FORMAT = 3
Results = dict[str, Any]
_ADVICE = "Nothing was changed; choose another hydra.run.dir."
_STUDIES = ("train", "compare", "compare method")
# Keys that older folders lack: the commands that take each, and the value that they ran with.
_LATER_KEYS = {
    "spacing": (_STUDIES, "even"),
    "trainer.num_nodes": ((*_STUDIES, "estimate"), 1),
    "points": (("estimate",), None),
    "reference": (("compare", "compare method"), None),
    "start": (("compare",), None),
    "board": (("compare",), None),
    "time_step": (("compare",), False),
}


def strict(value: Any) -> Any:
    """The value with None for every NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def flattened(settings: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(settings, dict):
        return {prefix[:-1]: settings}
    return {
        name: value
        for key, item in settings.items()
        for name, value in flattened(item, f"{prefix}{key}.").items()
    }


def _with_usual_batch(flat: dict[str, Any]) -> dict[str, Any]:
    """`auto` counts as the number that older folders and boards hold."""
    name = str(flat.get("scheme._target_")).removeprefix("bsde_torch.schemes.")
    if flat.get("scheme.batch") != "auto" or name not in schemes.__all__:
        return flat
    return flat | {"scheme.batch": default_of(getattr(schemes, name), "batch")}


def differing_keys(first: Any, second: Any, ignored: Collection[str] = ()) -> list[str]:
    a, b = map(_with_usual_batch, (flattened(first), flattened(second)))
    keys = (key for key in sorted(a.keys() | b.keys()) if a.get(key) != b.get(key))
    return [key for key in keys if key not in ignored and key.partition(".")[0] not in ignored]


def read_results(path: Path) -> Results:
    advice = "Remove it or use another folder."
    try:
        results = json.loads(path.read_bytes())
    except ValueError:
        raise InputError(f"{path} is damaged: it is not JSON. {advice}") from None
    check_format(path, results, "results file", FORMAT)
    if not all(key in results for key in ("command", "settings", "runs")):
        raise InputError(f"{path} is damaged: entries are missing. {advice}")
    for key, (commands, default) in _LATER_KEYS.items():
        if results["command"] in commands:
            *groups, name = key.split(".")
            reduce(dict.__getitem__, groups, results["settings"]).setdefault(name, default)
    return results


def _holds_numbers(results: Results) -> bool:
    has_interval = results.get("estimate", {}).get("half_width") is not None
    has_interval = has_interval or any(results.get("points", {}).get("half_width", ()))
    return has_interval or any(run["status"] == "ok" for run in results["runs"])


class RunFolder:
    """Opening one changes nothing on disk. `growing` names the settings that may differ."""

    def __init__(
        self,
        path: Path,
        header: Results,
        growing: Collection[str],
        equation: Equation | None = None,
    ) -> None:
        self.path, self.file = path, path / "results.json"
        self.results: Results = {"format": FORMAT, **strict(header), "runs": []}
        if self.file.exists():
            stored = read_results(self.file)
            self._refuse_other_work(stored, growing)
            edited = equation and self._edited_part(stored, equation)
            if not edited:
                self.results = stored | self.results | {"runs": stored["runs"]}
            elif _holds_numbers(stored):  # else the edit may be what mends its failures
                raise InputError(f"{edited} has changed since {path} was made. {_ADVICE}")

    def _edited_part(self, stored: Results, equation: Equation) -> str | None:
        if part := changed_part(stored.get("fingerprint", []), equation):
            return f"The model's code ({part})"
        code = stored.get("code", {}).items()
        return next(
            (f"The {key}'s code" for key, old in code if self.results["code"][key] != old), None
        )

    def _refuse_other_work(self, stored: Results, growing: Collection[str]) -> None:
        if stored["command"] != self.results["command"]:
            raise InputError(f"{self.path} holds the results of {stored['command']}. {_ADVICE}")
        keys = differing_keys(stored["settings"], self.results["settings"], growing)
        if keys:
            old, new = flattened(stored["settings"]), flattened(self.results["settings"])
            changes = ", ".join(f"{key} ({old.get(key)} -> {new.get(key)})" for key in keys)
            raise InputError(f"{self.path} holds results with other settings: {changes}. {_ADVICE}")

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    def solution_path(self, steps: int, seed: int) -> Path:
        return self.path / "solutions" / f"steps{steps}_seed{seed}.pt"

    def is_finished(self, steps: int, seed: int, saves: bool) -> bool:
        """Whether the run succeeded, and its solution can be read if it `saves` one."""
        return any(
            run["status"] == "ok" and (not saves or is_whole(self.solution_path(steps, seed)))
            for run in self.results["runs"]
            if (run["steps"], run["seed"]) == (steps, seed)
        )

    def with_run(self, run: Results) -> list[Results]:
        """The stored runs and this one, ordered by N and seed."""
        runs = {(r["steps"], r["seed"]): r for r in [*self.results["runs"], strict(run)]}
        return [runs[key] for key in sorted(runs)]

    def update(self, entries: Results) -> None:
        self.results |= strict(entries)
        write_atomically(self.file, json.dumps(self.results, indent=1, allow_nan=False))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second process out. The lock goes with the process, so a kill leaves none."""
        self.path.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":
            yield
            return
        import fcntl

        handle = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another run is writing to {self.path}; wait for it.") from None
            except OSError:
                pass  # some network file systems have no locks
            yield
        finally:
            os.close(handle)
