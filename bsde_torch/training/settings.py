"""Which of a trained scheme's settings the user has chosen, and which of those have no effect."""

import inspect
from typing import Any

from bsde_torch.backward.base import Method
from bsde_torch.core.errors import warn_unused


class Usual(int):
    """A default batch. On a GPU, which so few paths would leave idle, a fit takes more."""

    ON_A_GPU = 16  # times as many


def default_of(kind: type, name: str) -> Any:
    """That of the first `__init__` that takes this setting; `Parameter.empty` if it has none."""
    own = (vars(base)["__init__"] for base in kind.__mro__[:-1] if "__init__" in vars(base))
    found = (inspect.signature(method).parameters.get(name) for method in own)
    return next((one.default for one in found if one is not None), inspect.Parameter.empty)


def is_chosen(part: object, name: str) -> bool:
    default = default_of(type(part), name)
    return default is not inspect.Parameter.empty and getattr(part, name, None) != default


def warn_of_replaced_settings(method: Method, takes_width: bool) -> None:
    """Those of the scheme that the regressor replaces, and those of the regressor that it lacks."""
    scheme, regressor = method.scheme, method.regressor
    kind, name = type(regressor).__name__, type(scheme).__name__
    if regressor.layers() is None:
        if getattr(regressor, "width", None) and not takes_width:
            warn_unused("regressor.width", f"{name} makes its own network; set scheme.width")
        return
    for key in ("width", "depth"):
        if is_chosen(scheme, key):
            warn_unused(f"scheme.{key}", f"the network is the {kind}'s")
    for key in ("iterations", "first_iterations", "batch", "rate"):
        if getattr(regressor, key, None) and is_chosen(scheme, key):
            warn_unused(f"scheme.{key}", f"regressor.{key} takes its place")
    if getattr(regressor, "optimizer", None) and getattr(scheme, "optimizer", None):
        warn_unused("regressor.optimizer", "scheme.optimizer takes its place")


def warn_of_unused_shape(method: Method) -> None:
    """For a network of the user's own, unless its code reads the setting."""
    scheme: Any = method.scheme
    kinds = type(scheme).__mro__
    own = (
        one for kind in kinds if "bsde_torch" not in kind.__module__ for one in vars(kind).values()
    )
    named = {name for one in own if hasattr(one, "__code__") for name in one.__code__.co_names}
    reason = f"{type(scheme).__name__} has a network of its own"
    if method.regressor.layers() and not (scheme._regresses or "layers" in named):
        warn_unused("regressor.factory", reason)
    for key in ("width", "depth", "exact_terminal"):
        if key not in named and is_chosen(scheme, key):
            warn_unused(f"scheme.{key}", reason)
