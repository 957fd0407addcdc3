"""`estimate sensitivities=[…]`: derivatives in keys of the model's config."""

from typing import Any

import torch
from torch import Tensor

from bsde_torch.cli.config import Settings, build
from bsde_torch.core.errors import InputError, real_number, unknown
from bsde_torch.derivatives.sensitivities import Derivative, sensitivities
from bsde_torch.report.folder import Results, RunFolder

_LEAST_RTOL = 1e-2  # by default, since Y_0's own default would take minutes
_SHARE = 0.75  # of the time, at most; the rest is for Y_0


def differentiate(
    settings: Settings, device: torch.device, dtype: torch.dtype | None, folder: RunFolder
) -> None:
    """Store the derivatives that the settings ask for, unless the folder has them."""
    values, rtol = _values(settings), settings["sensitivities_rtol"]
    rtol = max(settings["rtol"], _LEAST_RTOL) if rtol is None else rtol
    rtol = real_number("sensitivities_rtol", rtol, at_least=0)
    stored = folder.results.get("sensitivities")
    same = stored and list(stored["parameters"]) == list(values) and stored["rtol"] == rtol
    if not values or (stored and same and not stored["reasons"]):
        return
    found = sensitivities(
        lambda **moved: build("model", settings["model"] | moved),
        values,
        rtol,
        settings["atol"],
        max_seconds=_SHARE * settings["max_seconds"],
        seed=settings["seed"],
        forward=build("forward", settings["forward"]),
        regressor=build("regressor", settings["regressor"]),
        device=device,
        dtype=dtype,
    )
    named = found.parameters | {"the start": found.gradient}
    entry = {
        "rtol": rtol,
        "parameters": {name: _plain(one) for name, one in found.parameters.items()},
        "gradient": _plain(found.gradient),
        "reasons": [f"In {name}: {one.reason}" for name, one in named.items() if one.reason],
        "seconds": found.seconds,
    }
    folder.update({"sensitivities": entry})


def _values(settings: Settings) -> dict[str, Any]:
    names, model = settings["sensitivities"] or [], settings["model"]
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"sensitivities must list keys of the model, as in [rate], got {names}.")
    for name in names:
        if name not in model or name == "_target_":
            raise unknown("key of the model", name, set(model) - {"_target_"})
    values = {name: _real(model[name]) for name in names}
    for name in (name for name in names if repr(values[name]) != repr(model[name])):
        try:
            build("model", model | {name: values[name]})
        except InputError:
            raise InputError(f"model.{name} is a whole number, which has no derivative.") from None
    return values


def _real(value: Any) -> Any:
    """YAML reads 100 as a whole number, whatever it stands for."""
    if isinstance(value, list):
        return [_real(item) for item in value]
    return float(value) if type(value) is int else value


def _plain(found: Derivative) -> Results:
    return {k: v.tolist() if isinstance(v, Tensor) else v for k, v in vars(found).items()}
