"""What jumps do to a network u(t, x) along paths: its jump term, and its own jumps."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bsde_torch.core.random import Stream
from bsde_torch.forward.chain import Chain

#: The marks from which a trained network's U is read. Stored solutions are evaluated by them.
FINAL_MARKS = 32
_TRAINING_MARKS = 8  # few, since they are fresh for every state and so leave no bias
_LEAST_JUMP_TERM = 1e-4  # of a jump of u over T; dividing by less would cost float32 its digits


class Landings(NamedTuple):
    """States (1 + marks, N, paths, d): after each step's own jumps, then after one of each mark."""

    x: Tensor
    #: The intensity of each mark, (marks, N, paths).
    rates: Tensor


def landings(chain: Chain, x: Tensor, noise: Tensor, stream: Stream | None) -> Landings:
    """With a stream each state has marks of its own, and otherwise all have the fixed ones."""
    equation, paths = chain.equation, x.shape[1]
    jumps: Any = equation.jumps  # a `Poisson`, which this package does not import
    states, rates = [], []
    for k, own in enumerate(noise[..., chain.noise_dim :]):
        t = equation.time(chain.grid.clock(k))
        marks, weights = (
            jumps.marks.rule(stream, _TRAINING_MARKS, paths)
            if stream
            else jumps.fixed_rule(FINAL_MARKS)
        )
        states.append(torch.cat([jumps.applied(t, x[k], own)[None], jumps.landed(t, x[k], marks)]))
        rates.append(jumps.intensity * weights.expand(-1, paths))
    return Landings(torch.stack(states, 1), torch.stack(rates, 1))


def read_jumps(network: nn.Module, t: Tensor, y: Tensor, at: Landings) -> tuple[Tensor, Tensor]:
    """U, and the multiplier with which it gives the change of u at the step's jumps, less h U.

    The bare count would leave the spread of the marks in a step's miss, and a loss would lower
    that by flattening u.
    """
    changes = network(t[:-1, None].expand(at.x.shape[:-1]), at.x) - y
    own, jump_term = changes[0], (at.rates * changes[1:]).sum(0)
    least = _LEAST_JUMP_TERM * own.abs() / t[-1]
    jump_term = jump_term + (least - jump_term).detach() * (jump_term.abs() < least)
    return jump_term, own / jump_term.where(jump_term != 0, 1.0) - t.diff()[:, None]
