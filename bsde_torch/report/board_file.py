"""A stored board: see docs/files.md."""

import hashlib
import json
import os
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from bsde_torch.core.errors import InputError
from bsde_torch.core.files import check_format, write_atomically
from bsde_torch.report.folder import Results

FORMAT = 1
#: The boards that come with the package, which `load` takes by name.
SHIPPED = Path(__file__).parent / "boards"
_OF_A_METHOD = (
    "names", "settings", "code", "fingerprint", "truth", "without_driver", "reference",
    "time_step", "refused",
)  # fmt: skip
_LEFT_OUT_OF_A_RUN = ("fit", "z0")


@cache
def this_machine() -> dict[str, str]:
    """Its processor, and a digest that tells it from others of the same make."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    key = f"{platform.node()} {processor} {os.cpu_count()}"
    return {"processor": processor, "id": hashlib.sha256(key.encode()).hexdigest()[:8]}


def save(path: Path, all_results: list[Results]) -> None:
    content = {"format": FORMAT, "entries": list(map(_slim, all_results))}
    write_atomically(path, json.dumps(content, separators=(",", ":"), allow_nan=False) + "\n")


def _slim(results: Results) -> Results:
    entry = {key: results[key] for key in _OF_A_METHOD if key in results}
    if (prints := entry.get("fingerprint")) and isinstance(prints[0], dict):
        entry["fingerprint"] = [{key: prints[0][key] for key in ("shape", "means")}]
    entry["runs"] = [
        {key: value for key, value in run.items() if key not in _LEFT_OUT_OF_A_RUN}
        | {"machine": run.get("machine") or this_machine()}
        for run in results["runs"]
    ]
    return entry


def load(given: str | Path) -> list[Results]:
    path, shipped = Path(given), {one.stem: one for one in SHIPPED.glob("*.json")}
    path = path if path.is_file() else shipped.get(str(given), path)
    try:
        content: Any = json.loads(path.read_bytes())
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(
            f"There is no board {given}; give a file that `compare` or `Board.save` wrote, or "
            f"one of the package's own: {', '.join(shipped)}."
        ) from None
    except ValueError:
        raise InputError(f"{path} is damaged or is not a board: it is not JSON.") from None
    if isinstance(content, dict) and "command" in content:
        raise InputError(f"{path} holds a run's results; its board is board.json, beside it.")
    check_format(path, content, "board", FORMAT)
    entries = content.get("entries")
    if not isinstance(entries, list) or not all(
        isinstance(one, dict) and {"names", "settings", "runs"} <= one.keys() for one in entries
    ):
        raise InputError(f"{path} is damaged or is not a board: entries are missing.")
    return entries
