"""Independent jobs, one core each.

The tensors here are too small for PyTorch to split one operation over cores with profit, and a
split changes the rounding. So each operation runs on one core and whole jobs are shared out:
the numbers are then the same on any number of cores.

`torch.set_num_threads` must not be used for that. It turns off MKL's dynamic threading for the
whole process and for good, after which batched LU factorisations are silently wrong. OpenMP and
MKL both have a limit for the calling thread alone, which can be put back.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from bsde_torch.core.deadline import cancelled_on_exit

Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_WORKERS = 4  # beyond this they queue for the interpreter lock
_caller = threading.local()


def even_sizes(total: int, most: int, group: int = 2) -> list[int]:
    """`total` cut into like jobs, as few as `most` allows, and a multiple of `group`.

    Large jobs spend less time waiting for the interpreter lock, and like ones end together.
    """
    count = min(total, group * -(-total // (group * most)))
    return [(total + i) // count for i in range(count)]


@cache
def _native(name: str) -> Any:
    """A C function of the libraries that PyTorch has loaded; None if they lack it."""
    # Windows does not search a library's dependencies, so they are named.
    folder = Path(torch.__file__).parent / "lib"
    for library in (torch._C.__file__, *folder.glob("*omp5md.dll"), *folder.glob("torch_cpu.dll")):
        try:
            return getattr(ctypes.CDLL(str(library)), name)
        except (OSError, AttributeError):
            continue
    return None


def _limit_this_thread() -> Callable[[], None]:
    """Keep this thread's operations to one core, and return the function that undoes it."""
    before = torch.get_num_threads()  # also makes PyTorch set up this thread first
    openmp, mkl = _native("omp_set_num_threads"), _native("MKL_Set_Num_Threads_Local")
    mkl_before = mkl(1) if mkl else 0
    if openmp:
        openmp(1)

    def undo() -> None:
        if openmp:
            openmp(before)
        if mkl:
            mkl(mkl_before)

    return undo


def cores() -> int:
    """How many cores `side_by_side` may use."""
    return getattr(_caller, "cores", None) or torch.get_num_threads()


def allow_cores(count: int) -> None:
    """Change that number, until the enclosing `one_core_per_operation` ends."""
    _caller.cores = count


@contextmanager
def one_core_per_operation() -> Iterator[None]:
    """Set aside the caller's cores for `side_by_side`. Also a decorator."""
    outer = getattr(_caller, "cores", None)
    _caller.cores = cores()
    undo = _limit_this_thread()
    try:
        yield
    finally:
        undo()
        _caller.cores = outer


@one_core_per_operation()
def side_by_side(work: Callable[[Job], Result], jobs: Sequence[Job], like: Tensor) -> list[Result]:
    """`work` on each job, with the results in order. `like` tells the device."""
    workers = min(cores(), _MOST_WORKERS, len(jobs))
    # Where the limit could not be set, PyTorch still spreads each operation over the cores.
    if workers <= 1 or like.device.type != "cpu" or torch.get_num_threads() > 1:
        return [work(job) for job in jobs]
    pool = ThreadPoolExecutor(workers, initializer=_limit_this_thread)
    try:
        # After Ctrl-C or one job's failure, the jobs that are running stop too.
        with cancelled_on_exit():
            futures = [pool.submit(copy_context().run, work, job) for job in jobs]
            return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def ahead(work: Callable[[], Result]) -> Callable[[], Result]:
    """A function that gives the result of `work`, which begins at once if a core is free for it."""
    if cores() <= 1 or torch.get_num_threads() > 1:
        return work
    pool = ThreadPoolExecutor(1, initializer=_limit_this_thread)
    future = pool.submit(copy_context().run, work)
    pool.shutdown(wait=False)
    return future.result
