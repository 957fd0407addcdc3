"""YAML files as editors save them. Hydra reads plain UTF-8 only."""

import codecs
import itertools
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from bsde_torch.core.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def decoded(path: Path) -> str:
    """The file's text, by its byte-order mark. A code page is tolerated in comments only."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    text = raw.decode(encoding, errors="replace").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} looks like UTF-16 without a byte-order mark; save it as UTF-8.")
    text = re.sub(r"\r+\n?", "\n", text)
    try:
        tokens = list(yaml.scan(text))
        yaml.compose(text)
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        if "\xa0" in text:
            problem = f"it has a no-break space; type a plain one ({problem})"
        raise InputError(f"{path} is not valid YAML: {problem}") from None
    for token in tokens:
        value, line = str(getattr(token, "value", "")), token.start_mark.line + 1
        if "\ufffd" in value:
            raise InputError(f"{path}, line {line}, is not in UTF-8; save the file as UTF-8.")
        if "\xa0" in value and getattr(token, "plain", False):
            raise InputError(f"{path}, line {line}, has a no-break space; type a plain one.")
    return text


def _check_header(path: Path, text: str) -> None:
    """Hydra reads the header only before any other comment, and without it nests the keys."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    header = itertools.takewhile(lambda line: re.match(r"#\s*@", line), lines)
    if not any("@package" in line for line in header):
        cause = "move it above the other lines" if "@package" in text else "add it"
        raise InputError(f"{path} must begin with the line `# @package _global_`; {cause}.")


@contextmanager
def readable_config_dir(argv: list[str]) -> Iterator[None]:
    """Point --config-dir at a UTF-8 copy while the command runs, if any file there needs one.

    A file that cannot be read is an error only if the command line names it.
    """
    for index, word in enumerate(argv):
        flag, equals, value = word.partition("=")
        if flag in ("--config-dir", "-cd") and (equals or index + 1 < len(argv)):
            source, place = Path(value if equals else argv[index + 1]), index + (not equals)
            break
    else:
        yield
        return
    if not source.is_dir():
        raise InputError(f"--config-dir {source} is not a folder.")
    texts, named = {}, set(re.split(r"[=,\[\]\s'\"]", " ".join(argv)))
    files = [*source.glob("*.yaml"), *source.glob("*/*.yaml"), *source.glob("hydra/*/*.yaml")]
    for path in (path for path in source.glob("*/*") if path.suffix.lower() in (".yml", ".yaml")):
        if path.stem in named and path.with_suffix(".yaml") not in files:
            raise InputError(f"{path} must end in .yaml, in lower case, for Hydra to find it.")
    for path in files:
        try:
            texts[path] = decoded(path).encode()
            if path.parent.name == "experiment":
                _check_header(path, texts[path].decode())
        except InputError:
            if path.stem in named:
                raise
    if all(path.read_bytes() == text for path, text in texts.items()):
        yield
        return
    with tempfile.TemporaryDirectory() as copy:
        for path in source.rglob("*.yaml"):
            target = Path(copy) / path.relative_to(source)
            target.parent.mkdir(parents=True, exist_ok=True)
            if path in texts:
                target.write_bytes(texts[path])
            else:
                shutil.copy(path, target)
        argv[place] = f"{flag}={copy}" if equals else copy
        yield
