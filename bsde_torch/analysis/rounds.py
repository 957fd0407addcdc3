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

_GRAPH_BYTES = 2**29  # of one job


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
        """The states of each job, as indices. They do not depend on k, so nor does the noise."""
        level = self.level
        most = _GRAPH_BYTES // (WALKS * level.steps * level.graph_bytes)
        most = max(min(most, level.equation.chunk // WALKS), 2)
        rows = torch.arange(len(self.x) * copies, device=self.x.device) % len(self.x)
        return rows.split(even_sizes(len(rows), most, 1))


def draw(all_rounds: Sequence[Rounds], copies: int) -> None:
    """So many more samples of every state, in every round."""

    def work(job: tuple[Rounds, int, int, Tensor]) -> Tensor:
        rounds, turn, index, rows = job
        level = rounds.level
        keys = ("rounds", rounds.key, rounds.copies, level.method.team.rank, turn, index)
        x = moved_like(rounds.x[rows], level.equation.x0)
        samples = torch.stack(sample_at(level, rounds.k, x, *keys)).to(rounds.x)
        return samples.new_zeros(3, len(rounds.x), samples.shape[2]).index_add_(1, rows, samples)

    jobs = [
        (rounds, turn, *part)
        for rounds in all_rounds
        for turn in range(ROUNDS)
        for part in enumerate(rounds.parts(copies))
    ]
    done = list(zip(jobs, side_by_side(work, jobs, all_rounds[0].x), strict=True))
    for rounds in all_rounds:
        own = torch.stack([sums for job, sums in done if job[0] is rounds])
        new = own.unflatten(0, (ROUNDS, -1)).sum(1).transpose(0, 1)
        rounds.sums = rounds.sums + rounds.level.method.team.mean(new.contiguous())
        rounds.copies += copies
