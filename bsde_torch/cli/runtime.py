"""The `trainer` keys: device, precision, threads and processes, through Lightning Fabric."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from torch import Tensor

from bsde_torch.core.errors import InputError, unknown, whole_number
from bsde_torch.core.team import SOLO, Team
from bsde_torch.core.threads import allow_cores, cores

_PRECISIONS = {"auto": None, "32-true": torch.float32, "64-true": torch.float64}
_ACCELERATORS = ("cpu", "gpu", "cuda", "mps", "auto")
_INTERACTIVE_STEP = str(0xFFFFFFFA)  # SLURM_INTERACTIVE_STEP in slurm.h


class FabricTeam(Team):
    def __init__(self, fabric: Any) -> None:
        self._fabric, self.rank, self.size = fabric, fabric.global_rank, fabric.world_size

    def sum(self, value: Tensor) -> Tensor:
        return self._fabric.all_reduce(
            value.clone(memory_format=torch.contiguous_format), reduce_op="sum"
        )

    def gather(self, value: Tensor) -> Tensor:
        return self._fabric.all_gather(value.contiguous()).flatten(0, 1)

    def broadcast(self, value: Any) -> Any:
        return self._fabric.broadcast(value)


@dataclass(frozen=True)
class Runtime:
    device: torch.device
    dtype: torch.dtype | None
    team: Team = SOLO


def _started_by_srun(ranks: int, local_ranks: int) -> bool:
    """Whether this process is one of the ranks already. If not, Fabric is to start them."""
    tasks = int(os.environ["SLURM_NTASKS"])
    # The shell that salloc opens has the variables of the allocation, and is no task of it.
    in_shell = os.environ.get("SLURM_STEP_ID") == _INTERACTIVE_STEP
    if tasks == 1 or in_shell or "SLURM_PROCID" not in os.environ:
        if tasks > 1 and ranks > local_ranks:
            raise InputError("Under SLURM, a run on several nodes must be started with srun.")
        return False
    if tasks != ranks:
        raise InputError(
            f"SLURM runs {tasks} tasks, and trainer.devices times trainer.num_nodes is "
            f"{ranks}; make them equal, or ask SLURM for one task."
        )
    if "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise InputError(
            f"Lightning needs the tasks of each node; give SLURM --ntasks-per-node={local_ranks}."
        )
    return True


def _checked_precision(given: Any) -> str:
    precision = {"32": "32-true", "64": "64-true"}.get(str(given), str(given))
    if precision not in _PRECISIONS:
        raise InputError(
            f"trainer.precision must be auto, 32-true or 64-true, got {precision}: fewer digits "
            "would hide the errors that are measured."
        )
    return precision


def _check_accelerator(accelerator: Any) -> None:
    if accelerator not in _ACCELERATORS:
        raise unknown("trainer.accelerator", accelerator, _ACCELERATORS)
    # Asked only when wanted, so that a CPU run never wakes a GPU's driver.
    found: dict[str, Callable[[], bool]] = {
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
    }
    wanted = list(found) if accelerator == "gpu" else [accelerator] * (accelerator in found)
    if wanted and not any(found[kind]() for kind in wanted):
        raise InputError(
            f"trainer.accelerator={accelerator}, but PyTorch finds no GPU here; use cpu."
        )


def device_of_job(device: torch.device, job: int) -> torch.device:
    """The jobs of a sweep take the GPUs in turn. A launcher that allots one shows only that."""
    if device.type != "cuda":
        return device
    return torch.device("cuda", job % torch.cuda.device_count())


class Launcher:
    """Checks the keys at once. Other processes start only at `launch`."""

    def __init__(self, trainer: dict[str, Any], command: str) -> None:
        self._trainer, accelerator = trainer, trainer["accelerator"]
        precision = _checked_precision(trainer["precision"])
        _check_accelerator(accelerator)
        if trainer["strategy"] not in ("auto", "ddp"):
            raise unknown("trainer.strategy", trainer["strategy"], ("auto", "ddp"))
        self.on_cpu = Runtime(torch.device("cpu"), _PRECISIONS[precision])
        if accelerator == "mps" and precision == "64-true":
            raise InputError("MPS has no float64; use trainer.precision=32-true, or the CPU.")
        self._nodes = whole_number("trainer.num_nodes", trainer["num_nodes"])
        self._fabric = None
        # Importing Lightning takes seconds, and one CPU process needs nothing from it.
        given = accelerator, trainer["devices"], self._nodes, trainer["strategy"]
        if given != ("cpu", 1, 1, "auto"):
            self._fabric = self._make_fabric(command, precision)
        allow_cores(self._cores())

    def _make_fabric(self, command: str, precision: Any) -> Any:
        devices, sweeping = self._trainer["devices"], HydraConfig.get().mode == RunMode.MULTIRUN
        several = InputError(
            "A multirun cannot use DDP: each rank would start the whole sweep again. Use "
            "trainer.devices=1 with a launcher, or run each setting by itself."
            if sweeping
            else f"{command} runs in one process; use trainer.devices=1 and trainer.strategy=auto."
        )
        alone = sweeping or command != "train"
        many = self._nodes > 1 or (isinstance(devices, int) and devices > 1)
        if alone and (self._trainer["strategy"] == "ddp" or many):
            raise several
        from lightning.fabric import Fabric
        from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

        def fabric(*plugins: Any) -> Any:
            try:
                return Fabric(
                    accelerator=self._trainer["accelerator"], strategy=self._trainer["strategy"],
                    devices=devices, num_nodes=self._nodes, plugins=list(plugins),
                    precision=None if precision == "auto" else precision,
                )  # fmt: skip
            except (ValueError, TypeError, RuntimeError) as error:
                raise InputError(f"trainer: {' '.join(str(error).split())}") from None

        # Left to itself, Fabric takes any SLURM variables to mean that srun starts the ranks.
        own = fabric(LightningEnvironment())
        self._local_ranks = len(getattr(own.strategy, "parallel_devices", [None]))
        ranks = self._nodes * self._local_ranks
        if alone and ranks > 1:
            raise several
        if ranks == 1 or "TORCHELASTIC_RUN_ID" in os.environ or "SLURM_NTASKS" not in os.environ:
            return own if ranks == 1 else fabric()
        # Named, since Fabric would not look for SLURM in a job called bash or interactive.
        return fabric(SLURMEnvironment()) if _started_by_srun(ranks, self._local_ranks) else own

    def _cores(self) -> int:
        threads, hydra = self._trainer["threads"], HydraConfig.get()
        launcher = hydra.launcher._target_ if hydra.mode == RunMode.MULTIRUN else "BasicLauncher"
        if threads != "auto":
            return whole_number("trainer.threads", threads, high=4096)
        if "submitit" in launcher:
            return hydra.launcher.get("cpus_per_task") or 1
        if "OMP_NUM_THREADS" in os.environ:  # joblib and Ray set it, and so does rank 0
            return cores()
        if "BasicLauncher" not in launcher:
            return 1
        return max(1, cores() // self._local_ranks) if self._fabric else cores()

    @property
    def needs_fabric(self) -> bool:
        return self._fabric is not None

    def launch(self) -> Runtime:
        if self._fabric is None:
            return self.on_cpu
        # Unless this is set, Fabric chooses a number of threads of its own.
        os.environ.setdefault("OMP_NUM_THREADS", str(cores()))
        try:
            self._fabric.launch()
        except ValueError as error:
            raise InputError(f"trainer: {' '.join(str(error).split())}") from None
        team = FabricTeam(self._fabric) if self._fabric.world_size > 1 else SOLO
        device, hydra = self._fabric.device, HydraConfig.get()
        if hydra.mode == RunMode.MULTIRUN and self._trainer["devices"] == 1:
            device = device_of_job(device, hydra.job.num)
        return Runtime(device, self.on_cpu.dtype, team)
