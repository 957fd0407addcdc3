"""The entry points."""

import ctypes
import gc
import importlib
import os
import platform
import sys


def keep_freed_memory() -> None:
    """Stop glibc from handing each freed tensor back to the system, to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        for option, value in ((trim_threshold, 2**30), (mmap_threshold, 2**25), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def _run(command: str) -> None:
    keep_freed_memory()
    # The imports make a million objects that never die. Keeping the collector away from them,
    # now and at exit, saves a fifth of a short run.
    gc.disable()
    app, module = (importlib.import_module(f"bsde_torch.cli.{name}") for name in ("app", command))
    gc.freeze()
    gc.enable()
    try:
        app.main(command, getattr(module, command))
    finally:
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except OSError:  # nobody reads it, and Python's own last flush would fail the run
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def train() -> None:
    _run("train")


def estimate() -> None:
    _run("estimate")


def compare() -> None:
    _run("compare")
