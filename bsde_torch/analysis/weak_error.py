"""|E[∇Φ(X_T)·ΔX_T]|: a mean of order 1/N under noise of order 1/√N, so it takes many paths."""

import math

import torch
from torch import Tensor

from bsde_torch.analysis.follower import Follower
from bsde_torch.analysis.norms import Measured
from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import dot
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import side_by_side
from bsde_torch.equation.base import Equation
from bsde_torch.expectations.fields import Terminal
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import Exact, has_exact_paths

_PRECISION = 0.02  # relative, which is enough for the logarithm in an order
_SUBSTEPS = 2  # of a reference that is not exact; the error that this leaves is extrapolated away


def weak_error(method: Method, steps: int, seed: int, most_work: int) -> Measured:
    """Draws until the standard error is 2% of the value, or paths × steps × q reach `most_work`."""
    equation, team = method.equation.in_double(), method.team
    if method.forward.noise_dim(equation) > equation.noise_dim:
        return Measured(0.0)  # the scheme's path is the exact one
    scheme, exact = Chain(equation, method.forward, method.grid(steps)), has_exact_paths(equation)
    fine = scheme.grid.refined(1 if exact else _SUBSTEPS)
    true = _exact_chain(equation, fine) if exact else Chain(equation, method.forward, fine)
    rounding = 1e3 * torch.finfo(equation.x0.dtype).eps * float(equation.x0.abs().max() + 1)

    def moments(batch: int) -> Tensor:
        stream = Stream(equation.x0, "weak", seed, steps, team.rank, batch)
        samples = _samples(true, scheme, fine, stream)
        return torch.stack([samples.sum(), samples.square().sum()])

    sums, batches = equation.x0.new_zeros(2), 0
    while True:
        more = range(batches, batches + max(2, batches // 2))
        sums += team.sum(torch.stack(side_by_side(moments, more, equation.x0)).sum(0))
        batches = more.stop
        paths = batches * equation.chunk * team.size
        mean, square = (sums / paths).tolist()
        error = math.sqrt(max(square - mean**2, 0.0) / paths)
        precise = error <= _PRECISION * abs(mean) or not error > rounding
        if precise or paths * fine.steps * true.noise_dim >= most_work:
            # Against a finer discretisation the mean is c(h − h/substeps).
            scale = 1.0 if exact else _SUBSTEPS / (_SUBSTEPS - 1)
            return Measured(scale * abs(mean), scale * error)


def _exact_chain(equation: Equation, grid: TimeGrid) -> Chain:
    """With one step to T, where that is a function of the summed noise."""
    more_noise = Exact().noise_dim(equation) > equation.noise_dim
    summed = not more_noise and "diffusion" not in equation.traits.timeline.varying
    return Chain(equation, Exact(), TimeGrid.even(grid.horizon, 1) if summed else grid)


def _samples(true: Chain, scheme: Chain, fine: TimeGrid, stream: Stream) -> Tensor:
    equation, width = scheme.equation, true.noise_dim
    one, other = (Follower(chain, equation.starts(equation.chunk)) for chain in (true, scheme))
    for h, t in zip(fine.widths, fine.dates[1:], strict=True):
        noise = stream.normal(equation.chunk, width, std=math.sqrt(h))
        one.feed(noise, t)
        other.feed(scheme.narrowed(noise, width), t)
    return dot(Terminal(equation).value_and_gradient(one.x)[1], other.x - one.x)
