"""What the three commands share: Hydra's start, and errors without tracebacks."""

import contextlib
import math
import os
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from bsde_torch.analysis.entries import NO_ROOM
from bsde_torch.cli.config import CONF, GROUPS, option_names, possible_keys
from bsde_torch.cli.streams import forgiving_streams, plain_warnings
from bsde_torch.cli.sweep import Sweep, summary
from bsde_torch.cli.yaml_files import readable_config_dir
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import InputError, unknown
from bsde_torch.report.tensorboard_log import EVENT_FILES, TensorBoardLog
from bsde_torch.report.text import plain_console

#: A command: it does its work and returns its error, or infinity if that is unknown.
Task = Callable[[DictConfig], float]
BAD_INPUT, UNFINISHED, INTERRUPTED = 2, 1, 130
_OPTIONAL_LAUNCHERS = ("joblib", "submitit_local", "submitit_slurm", "ray")
_RESUME = "What was finished is kept: run the same command with {} to go on."


class Unfinished(Exception):
    """A fit failed, or the tolerance was not reached. The results say so too."""


def run_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def open_log() -> TensorBoardLog:
    """The run's log. In a sweep it goes in a subfolder named by what differs among the jobs."""
    if Sweep.current is None:
        return TensorBoardLog(run_folder())
    folder = run_folder() / Sweep.current.run_name()
    for place in {run_folder(), *run_folder().glob("*=*")} - {folder}:
        for earlier in place.glob(EVENT_FILES):
            earlier.unlink()  # the job may have had another name when its sweep last ran
    folder.mkdir(exist_ok=True)
    return TensorBoardLog(folder)


def say_where(path: Path) -> None:
    shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    print(f"\nResults and figures are in {shown}\ntensorboard --logdir {shown}")


@forgiving_streams()
def main(command: str, task: Task) -> None:
    # Hydra then lets errors through, instead of printing their tracebacks.
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1" and "LOCAL_RANK" not in os.environ
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv[1:] = map(_quoted, sys.argv[1:])
    Sweep.current = None

    def job(config: DictConfig) -> float:
        if Sweep.current is None or debugging:
            return _run_job(task, config)
        return _run_in_sweep(Sweep.current, task, config, command)

    try:
        with readable_config_dir(sys.argv):
            hydra.main(str(CONF), command, version_base="1.3")(job)()
    except KeyboardInterrupt as interrupt:
        _stop(f"Interrupted. {interrupt}", INTERRUPTED)
    except Exception as error:
        # Ray hands back a subclass of the worker's error, with the original as its `cause`.
        original = getattr(error, "cause", None) or error
        message = _explained(original, command)
        if debugging or message is None:
            raise
        _stop(message, _status(original))
    finally:
        status = _end_sweep(Sweep.current, command) if Sweep.current else 0
    if status:
        sys.exit(status)


def _run_job(task: Task, config: DictConfig) -> float:
    # A model's module is looked for in the current folder, on workers too.
    if HydraConfig.get().runtime.cwd not in sys.path:
        sys.path.append(HydraConfig.get().runtime.cwd)
    folder, sweep = run_folder(), Sweep.current
    resume = _RESUME.format(
        f"hydra.sweep.dir={sweep.folder}" if sweep else f"hydra.run.dir={folder}"
    )
    try:
        with own_numerics(), plain_warnings():
            return task(config)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(resume) from None
    except OSError as error:
        if error.errno in NO_ROOM:
            raise Unfinished(f"Cannot write: {error}. {resume}") from None
        raise
    finally:
        if _is_first_rank():
            with contextlib.suppress(OSError):
                folder.rmdir()  # Hydra made it, and a refused run left it empty


def _run_in_sweep(sweep: Sweep, task: Task, config: DictConfig, command: str) -> float:
    """A job that fails returns an infinite error, since an exception would end a tuning sweep."""
    try:
        error = _run_job(task, config)
    except Exception as failure:
        message = _explained(failure, command)
        if message is None:
            traceback.print_exc()
            sweep.leave(math.inf, UNFINISHED, f"{type(failure).__name__}: {failure}")
        else:
            sweep.leave(math.inf, _status(failure), message)
        return math.inf
    sweep.leave(error)
    return error


def _end_sweep(sweep: Sweep, command: str) -> int:
    """Sum up the jobs, and return the exit status of the first that failed."""
    ends = sweep.collect()
    failed = [one for one in ends if one.status]
    if all(one.status == BAD_INPUT for one in ends):
        sweep.restore_record()
    elif sweep.folder is not None:
        summary(ends, command).print(plain_console())
        say_where(sweep.folder)
    jobs: dict[str, list[str]] = {}
    for one in failed:
        jobs.setdefault(one.message, []).append(f"job {one.job} {one.name}".strip())
    for message, names in jobs.items():
        print(f"error: {', '.join(names)}: {message}", file=sys.stderr)
    return failed[0].status if failed else 0


def _status(error: BaseException) -> int:
    return UNFINISHED if _is_unfinished(error) else BAD_INPUT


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
        error = unknown("key", found[1], possible_keys(command, sys.argv[1:]))
        in_a_part = found[1].partition(".")[0] in GROUPS and "." in found[1]
        return (
            f"{error}"
            + f" If it is an argument that no file lists, write +{found[1]}=." * in_a_part
        )
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override}: write key=value or key=[a,b], and put quotes around a "
            "value that holds spaces or punctuation."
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
