"""A user's method at thousands of times. It is promised a 0-d t, and always gets one."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

#: True while `torch.vmap` runs a method, when no value can be read.
is_mapping: ContextVar[bool] = ContextVar("is_mapping", default=False)
#: In the largest tensor of one call. Callers split their times accordingly.
MOST_NUMBERS = 2**18

_SAME = 1e-6  # relative; leaves room for a constant that one of the two calls rounds to float32


class ManyTimes:
    """From k times, and tensors with a block of rows for each, to the rows of all the results.

    `torch.vmap` does that in one call. A method that it cannot follow, as with a Python `if` on
    t, is called once for each time.
    """

    def __init__(self) -> None:
        self._maps: bool | None = None

    def __call__(self, method: Callable[..., Tensor], times: Tensor, *args: Any) -> Tensor:
        blocks = [arg.unflatten(0, (len(times), -1)) for arg in args if isinstance(arg, Tensor)]

        def at(t: Tensor, *rows: Tensor) -> Tensor:
            own = iter(rows)
            return method(t, *(next(own) if isinstance(arg, Tensor) else arg for arg in args))

        value = self._mapped(at, times, blocks) if self._maps is not False else None
        if value is not None and self._maps is None:
            last = at(times[-1], *(block[-1] for block in blocks))
            close = torch.allclose(value[-1], last, _SAME, _SAME * _size(last), equal_nan=True)
            value = value if close else None
        self._maps = value is not None
        if value is None:
            value = torch.stack([at(*one) for one in zip(times, *blocks, strict=True)])
        return value.flatten(0, 1)

    @staticmethod
    def _mapped(method: Callable[..., Tensor], t: Tensor, blocks: list[Tensor]) -> Tensor | None:
        token = is_mapping.set(True)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.vmap(method)(t, *blocks)
        except Exception:
            return None
        finally:
            is_mapping.reset(token)


def _size(value: Tensor) -> float:
    return float(value.detach().nan_to_num(0.0, 0.0, 0.0).abs().mean())
