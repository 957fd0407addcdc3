"""A user's method at many times in one call. It is promised a 0-d t, and always gets one."""

import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bsde_torch.core.calculus import mean_size

#: True while `torch.vmap` runs a method, when no value can be read.
is_mapping: ContextVar[bool] = ContextVar("is_mapping", default=False)
#: In the largest tensor of one call. Callers split their times accordingly.
MOST_NUMBERS = 2**18

_TO_PYTHON = {"__bool__": torch.bool, "__int__": torch.long, "__index__": torch.long}
_FEW_BRANCHES, _TIMES_TO_A_BRANCH = 32, 4  # a mapped call costs as much as a few single ones
_GROWTH = 8  # of the times that a call is given, over those that the last one served
_ALL_CHECKED = 64  # of so few times each is compared with a plain call, and of more the last
_warning_filters = threading.RLock()  # they are global, and solves may run on threads
_SAME = 1e-6  # relative; leaves room for a constant that one of the two calls rounds to float32


class ManyTimes:
    """From k times, and tensors with a block of rows for each, to the rows of all the results.

    `torch.vmap` does that in one call, or in one for each branch of any Python `if` on t. A method
    that it cannot follow, as with `math.exp(t)`, is called once for each time.
    """

    def __init__(self) -> None:
        # What the calls so far have shown. `_maps` is None before the first.
        self._maps: bool | None = None
        self._branches = self._warns = False

    def __call__(self, method: Callable[..., Tensor], times: Tensor, *args: Any) -> Tensor:
        blocks = [arg.unflatten(0, (len(times), -1)) for arg in args if isinstance(arg, Tensor)]

        def at(t: Tensor, *rows: Tensor) -> Tensor:
            own = iter(rows)
            return method(t, *(next(own) if isinstance(arg, Tensor) else arg for arg in args))

        value = self.stacked(at, lambda k: at(times[k], *(b[k] for b in blocks)), times, blocks)
        return value.flatten(0, 1)

    def stacked(
        self,
        method: Callable[..., Tensor],
        single: Callable[[int], Tensor],
        times: Tensor,
        blocks: list[Tensor],
    ) -> Tensor:
        """With the times on the first axis. `single(k)` is the result at time k by a plain call."""
        if self._maps is None:
            value = self._tried(method, single, times, blocks)
        else:
            value = self._mapped(method, times, blocks) if self._maps else None
        self._maps = value is not None
        return torch.stack([single(k) for k in range(len(times))]) if value is None else value

    def _tried(
        self,
        method: Callable[..., Tensor],
        single: Callable[[int], Tensor],
        times: Tensor,
        blocks: list[Tensor],
    ) -> Tensor | None:
        """The first mapped call, unless it differs from plain ones or autograd fails on it."""
        with _warning_filters, warnings.catch_warnings(record=True, action="always") as seen:
            value = self._mapped(method, times, blocks)
        self._warns = bool(seen)
        if value is None:
            return None
        if value.requires_grad and (leaves := [b for b in blocks if b.requires_grad]):
            try:
                torch.autograd.grad(value.sum(), leaves, retain_graph=True, allow_unused=True)
            except RuntimeError:
                return None
        same = max(_SAME, torch.finfo(value.dtype).eps ** 0.5)
        for k in range(len(times)) if len(times) <= _ALL_CHECKED else [len(times) - 1]:
            found, wanted = value[k].detach(), single(k).detach()
            if found.shape != wanted.shape or not torch.allclose(
                found, wanted, same, same * mean_size(wanted), equal_nan=True
            ):
                return None
        return value

    def _mapped(
        self, method: Callable[..., Tensor], t: Tensor, blocks: list[Tensor]
    ) -> Tensor | None:
        token = is_mapping.set(True)
        try:
            # PyTorch warns of each operation for which `vmap` has only a loop.
            with warnings.catch_warnings(action="ignore") if self._warns else nullcontext():
                if not self._branches:
                    with suppress(RuntimeError):
                        return torch.vmap(method)(t, *blocks)
                self._branches = True
                return _by_branch(method, t, blocks)
        except Exception:  # the model's own code, which may object in any way
            return None
        finally:
            is_mapping.reset(token)


class _FirstBranch(TorchFunctionMode):
    """Answers bool() and int() under `vmap` as for the first time, and notes which times agree."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.agree = torch.ones(count, dtype=torch.bool, device="cpu")

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kind = _TO_PYTHON.get(getattr(func, "__name__", ""))
        if kind is None or not torch._C._functorch.is_batchedtensor(args[0]):
            return func(*args, **(kwargs or {}))
        values = torch._C._functorch.get_unwrapped(args[0]).reshape(len(self.agree)).to(kind).cpu()
        self.agree = self.agree & (values == values[0])
        return values[0].item()


def _by_branch(method: Callable[..., Tensor], t: Tensor, blocks: list[Tensor]) -> Tensor:
    left, done, values = torch.arange(len(t), device=t.device), list[Tensor](), list[Tensor]()
    while len(left):
        if len(values) > _FEW_BRANCHES and len(t) - len(left) < _TIMES_TO_A_BRANCH * len(values):
            raise RuntimeError("Single calls are faster.")
        # Fewer times once it is known to branch, since only the first ones' result is kept.
        rows = left[: _GROWTH * len(done[-1])] if done else left
        with _FirstBranch(len(rows)) as branch:
            value = torch.vmap(method)(t[rows], *(block[rows] for block in blocks))
        agree = branch.agree.to(t.device)
        done, values = [*done, rows[agree]], [*values, value[agree]]
        left = torch.cat([rows[~agree], left[len(rows) :]])
    return torch.cat(values)[torch.cat(done).argsort()]
