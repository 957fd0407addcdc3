"""Files that are either whole or absent, and that state the version of their format."""

import os
import pickle
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any, TypeVar

from bsde_torch.core.errors import InputError

Sent = TypeVar("Sent")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, so that a kill or a full disk leaves the old file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(
                content.encode(errors="backslashreplace") if isinstance(content, str) else content
            )
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def sent_by_value(kind: type[Sent]) -> type[Sent]:
    """A class decorator: between processes, its objects travel as bytes.

    PyTorch would put each tensor in shared memory, which holds a file descriptor for good.
    """
    ForkingPickler.register(kind, lambda value: (pickle.loads, (pickle.dumps(value),)))
    return kind


def check_format(path: Path, stored: Any, kind: str, newest: int) -> None:
    version = stored.get("format") if isinstance(stored, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} is damaged or is not a {kind}: it has no format version.")
    if version > newest:
        raise InputError(
            f"{path} has the newer format {version}, and this release reads up to format "
            f"{newest}; upgrade bsde_torch."
        )
