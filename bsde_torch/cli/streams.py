"""The terminal, which must never be the reason that a run fails."""

import codecs
import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TextIO, cast

from bsde_torch.core.errors import ModelWarning
from bsde_torch.report.signs import ascii_text


class _Forgiving:
    """Spells out what the stream cannot encode, and goes on if nobody reads it any more."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        # Hydra announces a failed job before it re-raises. One line of ours says it all.
        if not text.startswith("Error executing job"):
            encoding = getattr(self._stream, "encoding", None) or "utf-8"
            with contextlib.suppress(OSError):
                self._stream.write(text.encode(encoding, "spelled out").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _spelled_out(error: Any) -> tuple[str, int]:
    return ascii_text(error.object[error.start : error.end]), error.end


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    codecs.register_error("spelled out", _spelled_out)
    out, err = (cast(TextIO, _Forgiving(stream)) for stream in (sys.stdout, sys.stderr))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Each warning about a model once, as one line."""
    usual, said = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is not ModelWarning:
            usual(message, category, *where, **more)
        elif str(message) not in said:
            said.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
