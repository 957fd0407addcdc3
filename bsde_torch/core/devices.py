"""What differs between devices, and the settings of a caller that would spoil the numbers."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.calculus import autograd_on
from bsde_torch.core.errors import InputError
from bsde_torch.core.threads import one_core_per_operation

_LARGEST_REUSED = 30_000_000  # bytes, just under the most that glibc allows


def has_double(device: torch.device) -> bool:
    return device.type != "mps"


def checked_device(given: Any) -> torch.device:
    """A device that PyTorch can use here."""
    try:
        device = torch.device(given)
    except (RuntimeError, TypeError):
        raise InputError(
            f'device must be "cpu", "cuda", "cuda:1", "mps" or a torch.device, got {given!r}.'
        ) from None
    try:
        return torch.zeros(1, device=device).cpu().to(device).device
    except Exception as error:  # each backend has an error of its own
        raise InputError(f"No GPU is available to PyTorch as {device}; use the CPU.") from error


def moved_to(value: Tensor, device: torch.device, dtype: torch.dtype, copy: bool = False) -> Tensor:
    """`value.to(device, dtype)`, with the cast made on the host where MPS could not hold it."""
    if value.dtype != dtype and not (has_double(device) and has_double(value.device)):
        value = value.cpu().to(dtype)
    return value.to(device, dtype, copy=copy)


def moved_like(value: Tensor, like: Tensor, copy: bool = False) -> Tensor:
    return moved_to(value, like.device, like.dtype, copy)


def portably(routine: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
    """A routine that MPS may lack, such as erfc, kthvalue or nanmedian. The host then steps in."""
    return routine(value if has_double(value.device) else value.cpu()).to(value.device)


def widest(value: Tensor) -> Tensor:
    """The value in float64, on the host if its device has none."""
    return (value if has_double(value.device) else value.cpu()).double()


def to_numpy(value: Tensor) -> np.ndarray:
    return value.detach().cpu().double().numpy()


def factorised(routine: Callable[..., Any], matrix: Tensor, **options: Any) -> list[Tensor]:
    """The factors from a routine of torch.linalg. MPS lacks most of them, so the host steps in."""
    source = matrix if has_double(matrix.device) else matrix.cpu()
    return [factor.to(matrix.device) for factor in routine(source, **options)]


@cache
def _reuse_memory() -> None:
    """Spare the page faults, a quarter of the time, of getting each tensor from the system.

    glibc reuses blocks up to the largest that has been freed. This one is never touched.
    """
    np.empty(_LARGEST_REUSED, np.uint8)


@contextmanager
def _without_tf32() -> Iterator[None]:
    """TF32 keeps three digits of a product. The switch is global, so it is touched only if on."""
    matmul = torch.backends.cuda.matmul
    name, off = ("allow_tf32", False)
    if hasattr(torch.backends, "fp32_precision"):  # from 2.9 on, the old switch may not be read
        name, off = "fp32_precision", "ieee"  # type: ignore[assignment]
    before = getattr(matmul, name)
    if before not in (True, "tf32"):
        yield
        return
    if before == "tf32":
        # Reading it gives what it inherits, so it is written back only if it was its own.
        setattr(matmul, name, "none")
        before = "none" if getattr(matmul, name) == before else before
    setattr(matmul, name, off)
    try:
        yield
    finally:
        setattr(matmul, name, before)


@contextmanager
def _without_cudnn_tf32() -> Iterator[None]:
    """It is on by default, for convolutions and recurrent networks."""
    cudnn: Any = torch.backends.cudnn
    switches: list[tuple[Any, ...]]
    try:
        switches = [(cudnn, "allow_tf32", True, False)] * cudnn.allow_tf32
    except RuntimeError:  # the caller has used the newer switches, and then the old is refused
        owners = (one for one in (cudnn.conv, cudnn.rnn) if one.fp32_precision == "tf32")
        switches = [(owner, "fp32_precision", "tf32", "ieee") for owner in owners]
    with ExitStack() as stack:
        for owner, name, on, off in switches:
            stack.callback(setattr, owner, name, on)
            setattr(owner, name, off)
        yield


@contextmanager
def own_numerics() -> Iterator[None]:
    """Autograd on, full precision and one core an operation, whatever the caller has set.

    Every way into the library goes through this, and it puts everything back. Also a decorator.
    """
    _reuse_memory()
    with ExitStack() as stack:
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        for context in (autograd_on, _without_tf32, _without_cudnn_tf32, one_core_per_operation):
            stack.enter_context(context())
        yield
