"""A stand-in for a GPU. Values stay on the CPU, and each storage is tagged with its device."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CPU = torch.device("cpu")
# What PyTorch 2.6 lacks on MPS, of all that this package might call.
NOT_ON_MPS = {
    "erfc", "special_erfc", "special_ndtri", "kthvalue", "nanmedian", "linalg_qr",
    "linalg_eigh", "linalg_svd", "linalg_pinv", "linalg_lstsq", "linalg_lu_factor_ex",
    "linalg_lu_solve", "linalg_solve_ex", "linalg_cholesky_ex", "cholesky_solve",
}  # fmt: skip
READS = {
    "item",
    "tolist",
    "cpu",
    "equal",
    "allclose",
    "nonzero",
    "__bool__",
    "__float__",
    "__int__",
}
MAY_MIX = {
    "copy_",
    "__getitem__",
    "__setitem__",
    "expand_as",
    "view_as",
    "backward",
    "__set__",
    "grad",
    "_has_compatible_shallow_copy_type",
}


class DeviceFault(BaseException):
    """Not an `Exception`, so that the library cannot catch it and carry on."""


class Generator(torch.Generator):
    def __new__(cls, device=CPU):
        return super().__new__(cls)

    def __init__(self, device=CPU):
        self.away = torch.device(device) != CPU


class GlobalGenerator:
    """What `torch.get_device_module` gives, as far as it is used."""

    get_rng_state = staticmethod(lambda device: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device: torch.set_rng_state(state))


def is_away(tensor):
    return getattr(tensor.untyped_storage(), "away", False)


class SimulatedDevice(TorchFunctionMode):
    """Replace `torch.Generator` by this module's while it is on."""

    #: How often the host has waited for a value.
    reads = 0

    def __init__(self, kind):
        super().__init__()
        self.device, self.operations = torch.device(kind, 0), 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, dict(kwargs or {})
        if name == "__get__":
            away = func.__self__ is Tensor.device and is_away(args[0])
            return self.device if away else func(*args)
        SimulatedDevice.reads += name in READS and is_away(args[0])
        if name in ("to", "cpu"):
            return self._moved(args[0], *(args[1:] if name == "to" else [CPU]), **kwargs)
        given = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        away = any(map(is_away, given))
        if kwargs.get("device") is not None:
            away, kwargs["device"] = torch.device(kwargs["device"]) != CPU, CPU
            if name == "as_tensor" and given:
                return self._moved(args[0], self.device if away else CPU, dtype=kwargs.get("dtype"))
        elif away and name not in MAY_MIX and any(v.ndim and not is_away(v) for v in given):
            raise DeviceFault(f"{name} mixes devices")
        if name in ("copy_", "__setitem__"):
            away = is_away(args[0])
        if kwargs.get("generator") is not None and kwargs["generator"].away != away:
            raise DeviceFault(f"{name} has the generator of another device")
        lacking = NOT_ON_MPS if self.device.type == "mps" else ()
        if away and (name in ("numpy", "__array__") or name in lacking):
            raise DeviceFault(f"{name} is not available on {self.device}")
        result = func(*args, **kwargs)
        self.operations += away
        for value in tree_leaves(result) if away else ():
            self._tag(value)
        return result

    def _tag(self, value):
        if isinstance(value, Tensor):
            if value.dtype == torch.float64 and self.device.type == "mps":
                raise DeviceFault("MPS has no float64")
            value.untyped_storage().away = True
        return value

    def _moved(self, value, *args, device=None, dtype=None, copy=False):
        for arg in (arg for arg in args if arg is not None and not isinstance(arg, bool)):
            if isinstance(arg, Tensor):
                device, dtype = self.device if is_away(arg) else CPU, arg.dtype
            else:
                device, dtype = (device, arg) if isinstance(arg, torch.dtype) else (arg, dtype)
        away = is_away(value) if device is None else torch.device(device) != CPU
        crosses = away != is_away(value)
        if crosses and self.device.type == "mps" and torch.float64 in (value.dtype, dtype):
            raise DeviceFault("float64 is moved to or from MPS in one step")
        moved = value.to(dtype or value.dtype, copy=copy or crosses)
        return self._tag(moved) if away else moved
