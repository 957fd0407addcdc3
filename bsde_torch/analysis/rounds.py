"""Independent rounds of samples of a level's exact Y and Z, drawn in jobs that fit the memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from bsde_torch.analysis.squares import ROUNDS
from bsde_torch.core.devices import moved_like
from bsde_torch.core.threads import even_sizes, side_by_side
from bsde_torch.correction.at_states import WALKS, Sample, sample_at
from bsde_torch.correction.pathwise import Pathwise

_GRAPH_BYTES = 2**27  # of one step of a job


@dataclass(eq=False)
class Rounds:
    """At the states x of date k. Those of one level with the same key share their noise."""

    level: Pathwise
    k: int
    x: Tensor
    key: object
    #: The samples of each state in each round so far, and their sums.
    copies: int = 0
    sums: Tensor | float = 0.0

    @property
    def means(self) -> Sample:
        """Each of shape (ROUNDS, states, 1 + q)."""
        assert isinstance(self.sums, Tensor)
        return Sample(*self.sums / self.copies)

    @property
    def cost(self) -> int:
        """Of one more copy, in bytes of graph."""
        steps = ROUNDS * WALKS * (self.level.steps - self.k)
        return len(self.x) * steps * self.level.graph_bytes

    def parts(self, copies: int) -> Sequence[Tensor]:
        """The states of each job, as indices."""
        paths = min(_GRAPH_BYTES // self.level.graph_bytes, self.level.equation.chunk)
        rows = torch.arange(len(self.x) * copies, device=self.x.device) % len(self.x)
        return rows.split(even_sizes(len(rows), max(paths // (ROUNDS * WALKS), 4), 1))


def draw(wanted: Sequence[tuple[Rounds, int]]) -> None:
    """For each, so many more samples of every state in every round."""

    def work(job: tuple[Rounds, int, Tensor]) -> Tensor:
        (rounds, index, rows), level = job, job[0].level
        keys = ("rounds", rounds.key, rounds.copies, level.method.team.rank, index)
        x = moved_like(rounds.x[rows], level.equation.x0).expand(ROUNDS, -1, -1)
        samples = torch.stack(sample_at(level, rounds.k, x, *keys)).to(rounds.x)
        sums = samples.new_zeros(3, ROUNDS, len(rounds.x), samples.shape[3])
        return sums.index_add_(2, rows, samples)

    jobs = [(rounds, *part) for rounds, n in wanted for part in enumerate(rounds.parts(n))]
    done = list(zip(jobs, side_by_side(work, jobs, wanted[0][0].x), strict=True))
    for rounds, copies in wanted:
        new = torch.stack([sums for job, sums in done if job[0] is rounds]).sum(0)
        rounds.sums = rounds.sums + rounds.level.method.team.mean(new)
        rounds.copies = rounds.copies + copies
