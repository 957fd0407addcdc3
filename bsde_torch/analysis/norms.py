"""L^p norms accumulated chunk by chunk, with a standard error."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bsde_torch.core.devices import to_numpy
from bsde_torch.core.team import Team

#: Of paths, which the jackknife leaves out in turn.
GROUPS = 16


@dataclass(frozen=True)
class Measured:
    value: float
    stderr: float = 0.0


def log_power_sums(lengths: Tensor, p: float) -> Tensor:
    """log Σ length^p in each of the groups of paths. Logarithms let p be as large as one likes."""
    largest = lengths.max().clamp(min=torch.finfo(lengths.dtype).tiny)
    return (lengths / largest).pow(p).view(GROUPS, -1).sum(1).log() + p * largest.log()


def norm(series: list[Tensor], p: float, paths: int, team: Team) -> Measured:
    """[Σ over the series of max over its dates of E length^p]^(1/p), jackknifed over the groups.

    Each series holds `log_power_sums` by date, over `paths` paths on this rank.
    """
    sums = [to_numpy(team.gather(one.T.contiguous())) for one in series]
    groups = len(sums[0])

    def over(rows: np.ndarray) -> float:
        maxima = [np.logaddexp.reduce(one[rows], axis=0).max() for one in sums]
        return math.exp((np.logaddexp.reduce(maxima) - math.log(paths / GROUPS * len(rows))) / p)

    everyone = np.arange(groups)
    with np.errstate(invalid="ignore"):  # a NaN is reported by the caller
        left_out = np.array([over(np.delete(everyone, g)) for g in everyone])
        return Measured(over(everyone), float(left_out.std() * math.sqrt(groups - 1)))
