"""A model's methods, each with the arguments that it names."""

import inspect
from collections.abc import Sequence
from functools import cache
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from bsde_torch.core.errors import InputError, whole_number
from bsde_torch.core.limits import MAX_DIM
from bsde_torch.problem.base import FBSDE, defines

#: What each method may name after t and x.
MAY_NAME = {
    "drift": ("y", "z", "mean"),
    "diffusion": ("y", "z", "mean"),
    "driver": ("y", "z", "hessian", "mean"),
    "terminal": ("mean",),
    "observed": ("y", "z"),
}
_OF_COUPLED = {"drift": ("y", "z"), "diffusion": ("y",), "driver": ("y", "z"), "terminal": ()}
_RESERVED = ("t", "x", *MAY_NAME["driver"])


def checked_size(model: Any) -> int | None:
    if model.initial is not None:
        if not isinstance(model.initial, Distribution):
            raise InputError(f"initial must be a torch distribution, got {model.initial!r}.")
        shape = model.initial.batch_shape + model.initial.event_shape
        if shape.numel() not in (1, len(model.x0)):
            raise InputError(f"initial has {shape.numel()} coordinates; x0 has {len(model.x0)}.")
    return None if model.size is None else whole_number("size", model.size, high=MAX_DIM)


def _named_by(model: FBSDE, method: str) -> tuple[str, ...]:
    label, leading = f"{type(model).__name__}.{method}", ["t", "x"][method == "terminal" :]
    parameters = list(inspect.signature(getattr(model, method)).parameters.values())
    names = ["*" * (p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)) + p.name for p in parameters]
    first, rest = names[: len(leading)], names[len(leading) :]
    misplaced = (
        own != name and own in _RESERVED for own, name in zip(first, leading, strict=False)
    )
    if len(first) < len(leading) or any(misplaced):
        raise InputError(
            f"{label} must begin with ({', '.join(leading)}), got ({', '.join(names)})."
        )
    for name in (name for name in rest if name not in MAY_NAME[method]):
        raise InputError(
            f"{label} names the unknown argument `{name}`; after ({', '.join(leading)}) it may "
            f"name {', '.join(MAY_NAME[method])}."
        )
    return tuple(rest)


def _names(model: Any) -> dict[str, tuple[str, ...]]:
    title = type(model).__name__
    own = model.observed is not None and not hasattr(model.observed, "is_placeholder")
    methods = ["drift", "diffusion", "driver", "terminal"]
    for method in (method for method in methods if not defines(model, method)):
        raise InputError(f"{title}.{method} is missing; write that method.")
    names = {method: _named_by(model, method) for method in methods + ["observed"] * own}
    for method in (method for method in methods if "mean" in names[method] and not own):
        raise InputError(
            f"{title}.{method} names `mean`, which is the mean of `observed`; write "
            "observed(self, t, x), of shape (paths, k)."
        )
    return names


class Namesake(FBSDE):
    """A model that stands for another, under whose name it appears in every message."""

    def __new__(cls, model: FBSDE | str | None = None, *_: Any) -> "Namesake":
        name = model if isinstance(model, str) else type(model).__name__
        kind: Any = cls
        return super().__new__(_named(kind, name))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _blank, (type(self).__base__, type(self).__name__), vars(self)


@cache
def _named(kind: Any, name: str) -> Any:
    return type(name, (kind,), {})


def _blank(kind: type[Namesake], name: str) -> Namesake:
    return kind.__new__(kind, name)


class Bound(Namesake):
    """Each method takes what the model's own one names, in that order and all by rows.

    So the mean field comes as (paths, k), and the guards of a plain model's methods serve.
    """

    _user_methods = (*MAY_NAME, "solution")

    def __init__(self, model: Any) -> None:
        super().__init__(model.x0, model.horizon)
        general = not model._coupled
        self.inner, self.names = model, _names(model) if general else _OF_COUPLED
        self.size = checked_size(model) if general else None
        self.initial = model.initial if general else None
        self._user_methods = (*self.names, "solution")
        self._by_keyword = general
        #: A first guess of the mean field, which the checks set.
        self.first_mean = self.x0[:0]

    def names_any(self, methods: Sequence[str], *arguments: str) -> bool:
        return any(name in self.names.get(method, ()) for method in methods for name in arguments)

    def _arguments(self, method: str) -> Sequence[str]:
        return [*["t", "x"][method == "terminal" :], *self.names.get(method, ())]

    def _called(self, method: str, leading: tuple[Tensor, ...], rows: tuple[Tensor, ...]) -> Any:
        function, named = getattr(self.inner, method), zip(self.names[method], rows, strict=True)
        given = {name: value[0] if name == "mean" else value for name, value in named}
        return function(*leading, **given) if self._by_keyword else function(*leading, *rows)

    def _like_y(self, value: Any, x: Tensor) -> Any:
        """A constant is spread over the rows and the components."""
        if isinstance(value, int | float) or getattr(value, "shape", None) == ():
            return x.new_zeros((len(x), self.size) if self.size else len(x)) + value
        return value

    def drift(self, t: Tensor, x: Tensor, *rows: Tensor) -> Any:
        return self._called("drift", (t, x), rows)

    def diffusion(self, t: Tensor, x: Tensor, *rows: Tensor) -> Any:
        return self._called("diffusion", (t, x), rows)

    def driver(self, t: Tensor, x: Tensor, *rows: Tensor) -> Any:
        return self._like_y(self._called("driver", (t, x), rows), x)

    def terminal(self, x: Tensor, *rows: Tensor) -> Any:
        return self._like_y(self._called("terminal", (x,), rows), x)

    def observed(self, t: Tensor, x: Tensor, *rows: Tensor) -> Any:
        return self._called("observed", (t, x), rows)

    def solution(self, t: Tensor, x: Tensor) -> Any:
        return self._like_y(self.inner.solution(t, x), x)


def call(model: Any, method: str, t: Tensor | None, x: Tensor, **known: Any) -> Any:
    """A method of a `Bound`, given all that is known. y, z and the Hessian have their axis m."""
    return getattr(model, method)(*arguments(model, method, t, x, **known))


def arguments(model: Any, method: str, t: Tensor | None, x: Tensor, **known: Any) -> list[Any]:
    def shaped(name: str) -> Tensor:
        if name == "mean":
            return known[name].expand(len(x), -1)
        return known[name] if model.size else known[name][:, 0]

    return [*[t] * (method != "terminal"), x, *map(shaped, model.names[method])]
