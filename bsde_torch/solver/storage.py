"""The file that holds a solution: tensors and plain data only. See docs/files.md."""

import hashlib
import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch import forward, regressors, schemes
from bsde_torch.adapter.precision import mapped
from bsde_torch.backward.base import Method
from bsde_torch.backward.functions import DateFit, Result, TrainingRecord
from bsde_torch.checks.fingerprint import changed_part
from bsde_torch.checks.probe import check_model, prepare
from bsde_torch.core.devices import checked_device, has_double, moved_to
from bsde_torch.core.errors import InputError
from bsde_torch.core.files import check_format, write_atomically
from bsde_torch.core.lazy import Lazy
from bsde_torch.core.limits import is_out_of_memory
from bsde_torch.equation.traits import Fingerprint
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.starts import Box
from bsde_torch.problem.base import FBSDE

FORMAT = 4
# A file names these classes without their module, and `load` makes them by itself: the public ones
# of each package, and those that `estimate` chooses.
_PACKAGES = {"scheme": schemes, "forward": forward, "regressor": regressors}
_PRIVATE = Lazy(
    {
        "Averaged": "estimation.averaged.Averaged",
        "AveragedUntilExit": "estimation.averaged.AveragedUntilExit",
        "Discounting": "estimation.discounting.Discounting",
        "ExponentialEuler": "estimation.steps.ExponentialEuler",
        "LogEuler": "estimation.steps.LogEuler",
        "Steered": "estimation.steered.Steered",
    }
)
# The steps agree wherever the old one was chosen rightly.
_RENAMED = {"Lognormal": "LogEuler"}
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def moved(result: Result, like: Tensor) -> Result:
    def move(value: Tensor) -> Tensor:
        # A copy, since a view would drag all of its storage into a file.
        dtype = like.dtype if value.is_floating_point() else value.dtype
        return moved_to(value.detach(), like.device, dtype, copy=True)

    fits = {
        k: replace(
            fit,
            state={n: move(v) for n, v in fit.state.items()},
            low=move(fit.low),
            high=move(fit.high),
        )
        for k, fit in result.fits.items()
    }
    return replace(result, z0=move(result.z0), fits=fits)


def _digest(value: Any) -> str:
    """A checksum of nested plain data, since torch.load does not notice a flipped bit."""
    if isinstance(value, Tensor):
        content = repr((value.dtype, tuple(value.shape))).encode() + value.numpy().tobytes()
    elif isinstance(value, dict):
        content = repr([(key, _digest(item)) for key, item in value.items()]).encode()
    else:
        content = repr(value).encode()
    return hashlib.sha256(content).hexdigest()


def _built_in(name: str, package: Any) -> Any:
    return getattr(package, name) if name in package.__all__ else _PRIVATE.get(name)


def _class_name(part: object, package: Any) -> str:
    kind = type(part)
    built_in = _built_in(kind.__name__, package) is kind
    return kind.__name__ if built_in else f"{kind.__module__}.{kind.__qualname__}"


def _plain(value: Any) -> Any:
    """Without NumPy's numbers and strings, which `torch.load` would refuse."""
    return value.item() if isinstance(value, np.generic) else value


def save(
    path: Path, method: Method, steps: int, result: Result, fingerprint: list[Fingerprint]
) -> None:
    equation = method.equation
    if part := changed_part(fingerprint, equation):
        raise InputError(
            f"{equation.name}'s {part} has changed since it was solved, through a closure or a "
            "global; solve again, and keep such parameters in attributes of the model."
        )
    result = moved(result, equation.x0.cpu())
    content: dict[str, Any] = {
        "format": FORMAT,
        "model": equation.name,
        "fingerprint": fingerprint,
        "dtype": str(equation.x0.dtype).removeprefix("torch."),
        **{key: _class_name(getattr(method, key), package) for key, package in _PACKAGES.items()},
        "targets": method.targets,
        "paths": int(method.paths),
        "steps": steps,
        "y0": result.y0,
        "z0": result.z0,
        "fits": {k: dict(vars(fit)) for k, fit in result.fits.items()},
    }
    grid = method.grid(steps)
    content |= {"dates": grid.dates, "widths": grid.widths, "clocks": grid.clocks}
    content["steered"] = getattr(equation, "strongest", 0.0)
    # Without its seconds, so that one fit always gives one file.
    content["training"] = result.training and result.training._replace(seconds=None)._asdict()
    content, buffer = mapped(_plain, content), io.BytesIO()
    torch.save(content | {"checksum": _digest(content)}, buffer)
    write_atomically(path, buffer.getvalue())


def _read(path: Path) -> dict[str, Any]:
    raw = path.read_bytes()
    try:
        content = torch.load(io.BytesIO(raw), map_location="cpu", weights_only=True)
    except Exception as error:  # damage surfaces as many kinds of exception
        if is_out_of_memory(error):
            raise
        raise InputError(f"{path} is damaged or is not a saved solution; solve again.") from error
    check_format(path, content, "saved solution", FORMAT)
    if content.pop("checksum", None) != _digest(content):
        raise InputError(f"{path} is damaged: its checksum does not match; solve again.")
    return content


def is_whole(path: Path) -> bool:
    try:
        _read(path)
    except (InputError, FileNotFoundError):
        return False
    return True


def _result(content: dict[str, Any], like: Tensor) -> Result:
    fits = {k: DateFit(**fit) for k, fit in content["fits"].items()}
    training = TrainingRecord(**content["training"]) if content.get("training") else None
    return moved(Result(content["y0"], content["z0"], fits, training), like)


def read_result(path: Path, like: Tensor) -> Result:
    """The fits alone, for a caller that has the method already."""
    return _result(_read(path), like)


def load(
    path: Path, model: FBSDE, device: torch.device | str | None, parts: dict[str, Any]
) -> tuple[Method, int, Result]:
    content = _read(path)
    check_model(model)
    on_mps = not has_double(model.x0.device if device is None else checked_device(device))
    equation = prepare(model, device, torch.float32 if on_mps else _DTYPES[content["dtype"]])
    if part := changed_part(content["fingerprint"], equation):
        raise InputError(
            f"{path} was saved for another model: it solves a {content['model']} that differs "
            f"from this {equation.name} in its {part}."
        )
    for key, package in _PACKAGES.items():
        name = _RENAMED.get(content[key], content[key])
        if parts[key] is None and (kind := _built_in(name, package)):
            parts[key] = kind()
        if type(parts[key]).__name__ != name.rpartition(".")[2]:
            raise InputError(f"{path} was made with the {key} {name}; pass one as {key}=.")
    result = _result(content, equation.x0)
    fits = result.fits
    start = Box(fits[0].low, fits[0].high) if 0 in fits else None
    grid = TimeGrid.even(equation.horizon, content["steps"])  # the only kind in format 1
    if content["format"] > 1:
        grid = TimeGrid(content["dates"], content["widths"], content["clocks"])
    method = Method(
        _PRIVATE["Steered"](equation, content["steered"]) if content.get("steered") else equation,
        **parts,
        targets=content["targets"],
        paths=content["paths"],
        start=start,
        base=grid,
    )
    return method, content["steps"], result
