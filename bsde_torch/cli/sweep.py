"""A Hydra sweep: each job hands back its error, and the sweep ends with a summary of them all.

Jobs may run on other machines, so each leaves a note of how it ended in the sweep's folder.
"""

import json
import math
import re
import uuid
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from bsde_torch.core.files import write_atomically
from bsde_torch.report.text import Best, Table, number

_LONGEST_NAME = 120  # of a job's TensorBoard run, well within a file name's 255 bytes
_LONG_NUMBER = re.compile(r"\d+\.\d{10,}(e[+-]\d+)?")  # as a tuning sweeper draws them
_RETURNED = {
    "train": "the relative error at the largest N: of u if it is known, and otherwise of Y_0",
    "compare": "the geometric mean of its methods' relative errors at the largest N: of u if it "
    "is known, and otherwise of Y_0",
    "estimate": "the half-width of the interval",
}


class JobEnd(NamedTuple):
    job: int
    name: str
    error: float
    #: The exit status that the job would have had alone, and its message.
    status: int
    message: str


class Sweep(Callback):
    """Named in conf/common.yaml. Hydra makes it in the first process, and copies it to workers."""

    #: The sweep that this process belongs to.
    current: ClassVar["Sweep | None"] = None
    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Sweep.current, self.folder = self, Path(config.hydra.sweep.dir).absolute()
        self._token = uuid.uuid4().hex  # several sweeps may share a folder
        given = OverridesParser.create().parse_overrides(list(config.hydra.overrides.task))
        self._fixed = {one.get_key_element() for one in given if not one.is_sweep_override()}
        self._record = self.folder / "multirun.yaml"
        self._earlier = self._record.read_bytes() if self._record.exists() else None

    def on_job_start(self, config: DictConfig, **kwargs: Any) -> None:
        Sweep.current = self if self.folder else None

    def job_name(self) -> str:
        """The overrides of the running job that differ within the sweep."""
        words = HydraConfig.get().overrides.task
        return " ".join(word for word in words if word.partition("=")[0] not in self._fixed)

    def run_name(self) -> str:
        """The job's name as that of a folder, by which TensorBoard names a run."""
        name = _LONG_NUMBER.sub(lambda found: f"{float(found[0]):.4g}", self.job_name())
        name = re.sub(r"[^\w=.,+\[\]-]", "_", name.replace(" ", ","), flags=re.ASCII)
        return name[:_LONGEST_NAME]

    def leave(self, error: float, status: int = 0, message: str = "") -> None:
        end = JobEnd(int(HydraConfig.get().job.num), self.job_name(), error, status, message)
        path = self._record.with_name(f".outcome-{self._token}-{end.job}")
        write_atomically(path, json.dumps(end))

    def collect(self) -> list[JobEnd]:
        """Of the jobs that have ended. Their notes are removed."""
        files = list(self._record.parent.glob(f".outcome-{self._token}-*"))
        ends = sorted(JobEnd(*json.loads(file.read_bytes())) for file in files)
        for file in files:
            file.unlink()
        return ends

    def restore_record(self) -> None:
        """Hydra rewrites multirun.yaml before any job can refuse the new settings."""
        if self._earlier is not None:
            write_atomically(self._record, self._earlier)


def summary(ends: list[JobEnd], command: str) -> Table:
    errors = [one.error for one in ends if not one.status and math.isfinite(one.error)]
    rows = []
    for one in ends:
        error = number(one.error if one.error in errors else None)
        best = len(errors) > 1 and one.error == min(errors)
        status = "failed" if one.status else "ok"
        rows.append([f"{one.job} {one.name}", status, Best(error) if best else error])
    failed = sum(one.status > 0 for one in ends)
    title = f"The sweep: {len(ends) - failed} of {len(ends)} jobs finished"
    notes = [f"A job returns {_RETURNED[command]}."]
    if len(errors) + failed < len(ends):
        notes.append("Where no true value is known it returns infinity, so nothing can be tuned.")
    return Table(title, ["job", "status", "error"], rows, notes)
