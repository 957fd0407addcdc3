"""Reading Hydra's configs, and making the objects that they describe."""

import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import torch
from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue

from bsde_torch.core.errors import InputError, is_quoted_number, unknown
from bsde_torch.core.threads import cores
from bsde_torch.report.folder import flattened

Settings = dict[str, Any]
GROUPS = ("model", "scheme", "regressor", "forward")

_PACKAGE = Path(__file__).resolve().parent.parent
# Inside the package once installed, and beside it in a checkout.
CONF = (
    _PACKAGE / "conf" if (_PACKAGE / "conf" / "train.yaml").exists() else _PACKAGE.parent / "conf"
)


def _loaded(path: Path) -> Any:
    return OmegaConf.to_container(OmegaConf.load(path))


def option_names(group: str, folders: Iterable[Path]) -> list[str]:
    return sorted({path.stem for folder in folders for path in (folder / group).glob("*.yaml")})


def search_folders() -> list[Path]:
    sources = HydraConfig.get().runtime.config_sources
    return [Path(source.path) for source in sources if source.schema == "file"]


def option(group: str, name: str) -> Any:
    """A group's file as Hydra composes it, from the package or --config-dir, not yet resolved."""
    quoted = name.replace("\\", "\\\\").replace("'", "\\'")
    return OmegaConf.to_container(compose(overrides=[f"+{group}='{quoted}'"])).get(group)  # type: ignore[union-attr]


def resolved(config: DictConfig) -> Settings:
    try:
        return cast(Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} has no value; give one.") from None


def _own_keys(command: str) -> Settings:
    keys = _loaded(CONF / f"{command}.yaml") | {
        "trainer": _loaded(CONF / "trainer" / "default.yaml")
    }
    return {key: value for key, value in keys.items() if key not in ("defaults", "hydra")}


def possible_keys(command: str, overrides: list[str]) -> list[str]:
    """The keys that a mistyped override may have meant."""
    chosen = {"model": "gbm", "scheme": "explicit", "regressor": "mlp"}
    chosen |= dict(word.split("=", 1) for word in overrides if "=" in word)
    keys = _own_keys(command)
    for group in GROUPS:
        if (path := CONF / group / f"{chosen.get(group)}.yaml").exists():
            keys[group] = {key: None for key in _loaded(path) if key != "_target_"}
    return [*flattened(keys), *GROUPS, "experiment"]


def settings_of(config: DictConfig, command: str) -> Settings:
    """The resolved config. A key added with + that nothing reads is refused."""
    settings = resolved(config)
    own = _own_keys(command)
    if not isinstance(settings["trainer"], dict):
        raise InputError("trainer is a group of keys; set one, as in trainer.accelerator=cpu.")
    strangers = [key for key in settings if key not in (*own, *GROUPS)]
    strangers += [f"trainer.{key}" for key in settings["trainer"] if key not in own["trainer"]]
    if strangers:
        raise unknown("key", strangers[0], possible_keys(command, []))
    return settings


def chosen_names() -> dict[str, str]:
    choices = HydraConfig.get().runtime.choices
    return {group: choices[group] for group in GROUPS if choices.get(group)}


def build(key: str, settings: Any) -> Any:
    """The object that `_target_` describes; None for None."""
    if settings is None:
        return None
    if not isinstance(settings, dict) or "_target_" not in settings:
        raise InputError(f"{key} needs a line `_target_: module.Class` in its YAML file.")
    try:
        return instantiate(settings, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None and not isinstance(cause, InputError):
            cause = cause.__cause__
        if isinstance(cause, InputError):
            raise InputError(f"{key}: {cause}") from None
        found = "Error locating" not in str(error)
        advice = (
            "check its arguments"
            if found
            else "its module must be in the current folder or installed"
        )
        if found and (quoted := [k for k, v in settings.items() if is_quoted_number(v)]):
            advice = f"{key}.{quoted[0]} is text; write it without quotes"
        raise InputError(
            f"{key}: cannot make {settings['_target_']} ({type(cause).__name__}: {cause}); "
            f"{advice}."
        ) from None


def environment(like: torch.Tensor, processes: int = 1) -> dict[str, Any]:
    return {
        **{name: version(name) for name in ("bsde-torch", "torch", "lightning", "hydra-core")},
        "python": platform.python_version(),
        "platform": platform.platform(),
        "device": str(like.device),
        "dtype": str(like.dtype).removeprefix("torch."),
        "threads": cores(),
        "processes": processes,
    }
