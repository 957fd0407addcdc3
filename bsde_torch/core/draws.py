"""Running other people's code that draws from PyTorch's global generator, without that one."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from bsde_torch.core.random import derive_seed

_TAKE_A_GENERATOR = frozenset(
    [
        "rand",
        "randn",
        "randint",
        "randperm",
        "normal",
        "bernoulli",
        "multinomial",
        "poisson",
        "binomial",
        "_standard_gamma",
        "_sample_dirichlet",
        "uniform_",
        "normal_",
        "bernoulli_",
        "exponential_",
        "cauchy_",
        "geometric_",
        "log_normal_",
        "random_",
        "kaiming_uniform_",
    ]
)
_TAKE_NONE = frozenset(
    [
        "rand_like",
        "randn_like",
        "randint_like",
        "dropout",
        "dropout1d",
        "dropout2d",
        "dropout3d",
        "alpha_dropout",
        "feature_alpha_dropout",
        "rrelu",
        "gumbel_softmax",
        "multi_head_attention_forward",
        "scaled_dot_product_attention",
        "lstm",
        "gru",
        "rnn_tanh",
        "rnn_relu",
    ]
)
_borrowing = threading.RLock()  # modes may be nested


def _device(args: tuple[Any, ...], options: dict[str, Any]) -> torch.device:
    tensors = (value for value in (*args, *options.values()) if isinstance(value, torch.Tensor))
    given = options.get("device") or next((tensor.device for tensor in tensors), "cpu")
    return torch.device(given)


class OwnDraws(TorchFunctionMode):
    """Inside, this thread's random numbers come from generators seeded by the keys."""

    def __init__(self, *keys: object) -> None:
        super().__init__()
        self._seed = derive_seed(*keys)
        self._generators: dict[torch.device, torch.Generator] = {}
        #: The last function that drew; None if none has.
        self.drawn_by: str | None = None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, options = getattr(func, "__name__", ""), kwargs or {}
        random = name in _TAKE_A_GENERATOR or name in _TAKE_NONE
        if not random or options.get("generator") is not None:
            return func(*args, **options)
        device = _device(args, options)
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(self._seed)
        generator = self._generators[device]
        if name in _TAKE_A_GENERATOR:
            self.drawn_by = name
            return func(*args, **(options | {"generator": generator}))
        # The global generator is lent our state for this one operation.
        home: Any = torch if device.type == "cpu" else torch.get_device_module(device)
        where = () if device.type == "cpu" else (device,)
        with _borrowing:
            theirs, ours = home.get_rng_state(*where), generator.get_state()
            home.set_rng_state(ours, *where)
            try:
                return func(*args, **options)
            finally:
                generator.set_state(after := home.get_rng_state(*where))
                home.set_rng_state(theirs, *where)
                if not torch.equal(ours, after):
                    self.drawn_by = name
