"""Checks that autograd reaches through a model, made only where a gradient is needed."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from bsde_torch.core.calculus import require_gradient, rms
from bsde_torch.core.devices import moved_like
from bsde_torch.core.errors import InputError
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation


def typical_states(equation: Equation, paths: int = 64) -> Tensor:
    """States at T/2 of the probe's paths; fewer than asked for where σ is a large matrix."""
    return moved_like(equation.traits.typical[:paths], equation.x0)


def require_terminal_gradient(equation: Equation) -> None:
    exact = equation.in_double()
    require_gradient(f"{equation.name}.terminal", "x", exact.terminal, typical_states(exact))


def require_driver_gradient(equation: Equation) -> None:
    exact = equation.in_double()
    x, stream = typical_states(exact), Stream(exact.x0, "probe", "driver")
    y = exact.terminal(x)
    scale = float(y.std()) or rms(y) or 1.0
    y = y + 0.1 * scale * stream.normal(len(x))
    z = stream.normal(len(x), exact.z_dim) * scale / (exact.noise_dim * exact.horizon) ** 0.5
    driver, label = exact.driver_at(exact.horizon / 2, x), f"{equation.name}.driver"
    require_gradient(label, "y", lambda y: driver(y, z), y)
    require_gradient(label, "z", lambda z: driver(y, z), z)


def require_state_gradients(equation: Equation) -> None:
    exact = equation.in_double()
    x, t, stream = typical_states(exact), 0.37 * exact.horizon, Stream(exact.x0, "probe", "driver")
    y = exact.terminal(x)
    z = stream.normal(len(x), exact.noise_dim) * (float(y.std()) or 1.0)
    require_terminal_gradient(equation)
    require_gradient(f"{exact.name}.drift", "x", lambda x: exact.drift(t, x), x)
    require_gradient(f"{exact.name}.diffusion", "x", lambda x: exact.diffusion(t, x), x)
    require_gradient(f"{exact.name}.driver", "x", lambda x: exact.driver(t, x, y, z), x)
    for name, move in exact.jumps.moves(x, 1.0, stream):
        require_gradient(f"{exact.name}.{name}", "x", partial(move, exact.time(t)), x)


def passes(requirement: Callable[[Equation], None], equation: Equation) -> bool:
    try:
        requirement(equation)
    except InputError:
        return False
    return True
