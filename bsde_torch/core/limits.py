"""Limits on the size of a problem, and the check that it fits in memory."""

import os
from pathlib import Path

import torch

from bsde_torch.core.errors import InputError

MAX_STEPS = 100_000
MAX_DIM = 100_000
MAX_PATHS = 1_000_000_000
MAX_NODES = 1_000_000
MAX_SEED = 2**63 - 1
MAX_REPEATS = 10_000

# Up to this dimension the default fit aims at many digits: float64, wide paths, a fitted Z.
LOW_DIM = 3


def pays_by_operation(device: torch.device) -> bool:
    """A GPU pays for each operation and each read back, where a CPU pays for leaving its cache."""
    return device.type != "cpu"


def machine_memory() -> float:
    """Bytes of memory on this machine or in this container; infinite where unknown."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(needed: float, what: str, remedy: str) -> None:
    available = machine_memory()
    if needed > 0.8 * available:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{available / 1e9:.0f} GB; lower {remedy}."
        )
