"""|E[∇Φ(X_T)·ΔX_T]|: a mean of order 1/N under noise of order 1/√N, so it takes many paths."""

import math

import torch
from torch import Tensor

from bsde_torch.analysis.norms import Measured
from bsde_torch.analysis.paths import best_step
from bsde_torch.core.calculus import dot
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import side_by_side
from bsde_torch.expectations.fields import Terminal
from bsde_torch.forward.chain import Chain, Follower
from bsde_torch.forward.dates import TimeGrid
from bsde_torch.forward.steps import Exact
from bsde_torch.schemes.base import Method

_PRECISION = 0.02
_SUBSTEPS = 2


def weak_error(method: Method, steps: int, seed: int, most_work: int) -> Measured:
    """Draws until the standard error is 2% of the value, or paths × steps × q reach `most_work`."""
    equation, team = method.equation.in_double(), method.team
    forward, finer, grid = method.forward, best_step(equation), method.grid(steps)
    exact, size = isinstance(finer, Exact), equation.chunk
    substeps = 1 if exact else _SUBSTEPS
    finer = finer if exact else forward
    width = finer.noise_dim(equation)
    if forward.noise_dim(equation) > equation.noise_dim:
        return Measured(0.0)  # the scheme's path is the exact one
    # An exact step need not be a function of the summed noise where σ changes in time.
    in_one_step = (
        exact
        and width == equation.noise_dim
        and "diffusion" not in equation.traits.timeline.varying
    )
    fine = grid.refined(substeps)
    true_chain = Chain(equation, finer, TimeGrid.even(grid.horizon, 1) if in_one_step else fine)

    def moments(batch: int) -> Tensor:
        stream = Stream(equation.x0, "weak", seed, steps, team.rank, batch)
        chains = (true_chain, Chain(equation, forward, grid))
        true, scheme = (Follower(chain, equation.starts(size)) for chain in chains)
        for h, t in zip(fine.widths, fine.dates[1:], strict=True):
            noise = stream.normal(size, width, std=math.sqrt(h))
            true.feed(noise, t)
            scheme.feed(scheme.chain.narrowed(noise, width), t)
        x, x_scheme = true.x, scheme.x
        samples = dot(Terminal(equation).value_and_gradient(x)[1], x_scheme - x)
        return torch.stack([samples.sum(), samples.square().sum()])

    sums, batches = equation.x0.new_zeros(2), 0
    while True:
        more = range(batches, batches + max(2, batches // 2))
        sums += team.sum(torch.stack(side_by_side(moments, more, equation.x0)).sum(0))
        batches = more.stop
        paths = batches * size * team.size
        mean, square = (sums / paths).tolist()
        error = math.sqrt(max(square - mean**2, 0.0) / paths)
        negligible = not error > 1e3 * torch.finfo(sums.dtype).eps * float(
            equation.x0.abs().max() + 1
        )
        work = paths * steps * substeps * width
        if error <= _PRECISION * abs(mean) or negligible or work >= most_work:
            # Against a finer discretisation the mean is c(h − h/substeps).
            scale = 1.0 if exact else substeps / (substeps - 1)
            return Measured(scale * abs(mean), scale * error)
