"""What the three commands share: Hydra's start, and errors without tracebacks."""

import contextlib
import errno
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from bsde_torch.cli.config import CONF, option_names, possible_keys
from bsde_torch.cli.streams import forgiving_streams, plain_warnings
from bsde_torch.cli.yaml_files import readable_config_dir
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import InputError, unknown
from bsde_torch.core.files import write_atomically

BAD_INPUT, UNFINISHED, INTERRUPTED = 2, 1, 130
_OPTIONAL_LAUNCHERS = ("joblib", "submitit_local", "submitit_slurm", "ray")
_RESUME = "What was finished is kept: run the same command with hydra.run.dir={} to go on."


class Unfinished(Exception):
    """A fit failed, or the tolerance was not reached. The results say so too."""


def run_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def say_where(path: Path) -> None:
    shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    print(f"\nResults and figures are in {shown}\ntensorboard --logdir {shown}")


@forgiving_streams()
def main(command: str, task: Callable[[DictConfig], None]) -> None:
    def job(config: DictConfig) -> None:
        # A model's module is looked for in the current folder, on workers too.
        if HydraConfig.get().runtime.cwd not in sys.path:
            sys.path.append(HydraConfig.get().runtime.cwd)
        folder = run_folder()
        try:
            with own_numerics(), plain_warnings():
                task(config)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(_RESUME.format(folder)) from None
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise Unfinished(f"Cannot write: {error}. {_RESUME.format(folder)}") from None
            raise
        finally:
            if _is_first_rank():
                with contextlib.suppress(OSError):
                    folder.rmdir()  # Hydra made it, and a refused run left it empty

    # Hydra then lets errors through, instead of printing their tracebacks.
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1" and "LOCAL_RANK" not in os.environ
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv[1:] = map(_quoted, sys.argv[1:])
    try:
        with readable_config_dir(sys.argv), _sweep_record_kept():
            hydra.main(str(CONF), command, version_base="1.3")(job)()
    except KeyboardInterrupt as interrupt:
        _stop(f"Interrupted. {interrupt}", INTERRUPTED)
    except Exception as error:
        # Ray hands back a subclass of the worker's error, with the original as its `cause`.
        original = getattr(error, "cause", None) or error
        message = _explained(original, command)
        if debugging or message is None:
            raise
        _stop(message, UNFINISHED if _is_unfinished(original) else BAD_INPUT)


def _is_unfinished(error: BaseException) -> bool:
    # Hydra's error for an unknown name is an OSError too.
    return isinstance(error, Unfinished | OSError) and not isinstance(error, HydraException)


def _quoted(word: str) -> str:
    """Hydra's grammar takes accents in a value only between quotes."""
    key, _, value = word.partition("=")
    if word.startswith("-") or value.isascii() or re.search("['\"]", value):
        return word
    return f"{key}=" + re.sub(
        r"[^,\[\]]+", lambda m: m[0] if m[0].isascii() else f"'{m[0]}'", value
    )


@contextlib.contextmanager
def _sweep_record_kept() -> Iterator[None]:
    """Hydra rewrites a sweep's multirun.yaml before any job can refuse, so it is put back."""
    folders = [w.partition("=")[2].strip("'\"") for w in sys.argv if "hydra.sweep.dir=" in w]
    files = (Path(folder, "multirun.yaml") for folder in folders)
    records = {file: file.read_bytes() for file in files if file.exists()}
    try:
        yield
    except InputError:
        for file, content in records.items():
            write_atomically(file, content)
        raise


def _is_first_rank() -> bool:
    return os.environ.get("LOCAL_RANK", "0") == "0"


def _stop(message: str, status: int) -> None:
    if _is_first_rank():
        print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def _explained(error: BaseException, command: str) -> str | None:
    text = str(error)
    if isinstance(error, InputError) or _is_unfinished(error):
        return text
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        extra = name.partition("_")[0]
        if group == "hydra/launcher" and name in _OPTIONAL_LAUNCHERS:
            return f"The launcher {name} is an optional extra; pip install hydra-{extra}-launcher."
        return str(unknown(group or "config", name, error.options or option_names(group, [CONF])))
    if found := re.match(r"Could not override '([^']+)'", text):
        return str(unknown("key", found[1], possible_keys(command, sys.argv[1:])))
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override}: write key=value or key=[a,b], with a value that has "
            "other signs between quotes."
        )
    if isinstance(error, yaml.YAMLError):
        return "A YAML file is malformed: " + " ".join(text.split())
    if isinstance(error, HydraException | OmegaConfBaseException) or "hydra" in _raised_in(error):
        return " ".join(text.strip().splitlines()[:2]) or str(error.__cause__)
    return None


def _raised_in(error: BaseException) -> list[str]:
    """The parts of the name of the module that raised the error."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return [] if trace is None else trace.tb_frame.f_globals.get("__name__", "").split(".")
