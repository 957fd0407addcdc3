"""Limits on the size of a problem, and the check that it fits in memory."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import torch

from bsde_torch.core.errors import InputError

MAX_STEPS = 100_000
MAX_DIM = 100_000
MAX_PATHS = 1_000_000_000
MAX_NODES = 1_000_000
MAX_SEED = 2**63 - 1
MAX_POINTS = 20_000  # of `estimate_at`, each of which takes hundreds of paths
MAX_REPEATS = 10_000

# Up to this dimension the default fit aims at many digits: float64, wide paths, a fitted Z.
LOW_DIM = 3
#: A share of a span of time at which to read a model. A break is likely at a round one.
UNROUND = 0.37

_USABLE_MEMORY = 0.8  # the rest is for PyTorch itself, and for what an estimate leaves out
_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def pays_by_operation(device: torch.device) -> bool:
    """A GPU pays for each operation and each read back, where a CPU pays for leaving its cache."""
    return device.type != "cpu"


def machine_memory() -> float:
    """Bytes of memory on this machine or in this container; infinite where unknown."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    for file in _cgroup_limits():
        with contextlib.suppress(OSError, ValueError):  # it is absent, or says "max"
            total = min(total, float(file.read_text()))
    return total


def _cgroup_limits() -> Iterator[Path]:
    """The files that may limit this process's group or one above it, under cgroup v2 and v1."""
    try:
        groups = [line.split(":", 2)[1:] for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        groups = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = next((path for kinds, path in groups if controller in kinds.split(",")), "/")
        group = Path(own.lstrip("/"))
        yield from (_CGROUPS / controller / part / name for part in (group, *group.parents))


def require_memory(
    needed: float, what: str, remedy: str, device: torch.device | None = None
) -> None:
    holder, available = "this machine", machine_memory()
    if device is not None and device.type == "cuda" and torch.cuda.is_available():
        holder, available = str(device), torch.cuda.get_device_properties(device).total_memory
    if needed > _USABLE_MEMORY * available:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and {holder} has "
            f"{available / 1e9:.0f} GB; lower {remedy}."
        )


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch has no class for it on the CPU."""
    on_the_cpu = isinstance(error, RuntimeError) and "allocate memory" in str(error)
    return on_the_cpu or isinstance(error, MemoryError | torch.OutOfMemoryError)
