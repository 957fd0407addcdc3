"""The fingerprint that files of the first formats hold. It is kept to open them, and is fixed."""

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot
from bsde_torch.equation.base import Equation
from bsde_torch.equation.coupled import equation_of
from bsde_torch.problem.sigma import push


def first_fingerprint(equation: Equation) -> list[float]:
    # Always in float64 on the CPU, so that it does not depend on where the work is done.
    host, dim, noise_dim = torch.device("cpu"), equation.dim, equation.noise_dim
    exact = equation_of(equation.original, equation.traits, host, torch.float64)
    grid = torch.arange(1, 7 * (dim + noise_dim) + 1, device=host)
    waves = grid.to(exact.x0).square().sin().view(7, -1)
    wave_x, wave_z = waves[:, :dim], waves[:, dim:]
    t, x = 0.37 * exact.horizon, exact.starts(7)
    sigma = exact.diffusion(0.0, x).reshape(7, dim, -1)
    x = x + 1.5 * wave_x * sigma.norm(dim=-1) * exact.horizon**0.5
    y = exact.terminal(x)
    sigma = exact.diffusion(t, x).reshape(7, dim, -1)
    other = y + wave_z[:, 0], wave_z * (1 + y.abs()[:, None])
    values = [
        exact.x0.new_tensor([exact.horizon, dim, noise_dim]),
        dot(x, 2 + wave_x),
        dot(exact.drift(t, x), 2 + wave_x),
        dot(dot(sigma, 2 + wave_z[:, None, : sigma.shape[-1]]), 2 + wave_x),
        y,
        exact.driver(t, x, *other),
        *(_of_coupling(exact, t, x, *other) if exact.feeds_back else []),
        *exact.events.first_fingerprint(exact, x),
    ]
    return torch.cat(values).nan_to_num(0.0, 0.0, 0.0).tolist()


def _of_coupling(equation: Equation, t: float, x: Tensor, y: Tensor, z: Tensor) -> list[Tensor]:
    given, weights = equation.given(y, z), 2 + x.sin()
    return [dot(given.drift(t, x), weights), dot(push(given.diffusion(t, x), z), weights)]
