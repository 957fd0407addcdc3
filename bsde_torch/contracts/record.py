"""Simulated paths under events: where each ends, and what it is paid."""

import torch
from torch import Tensor

from bsde_torch.contracts.passage import Passage
from bsde_torch.contracts.payment import Payment
from bsde_torch.core.random import Stream
from bsde_torch.solver.simulation import Record


class EventRecord(Record):
    def __init__(self, x: Tensor, horizon: float, noise_dim: int, stream: Stream) -> None:
        super().__init__(x, horizon, noise_dim, stream)
        self.running = torch.ones_like(x[:, 0], dtype=torch.bool)
        #: Where each path that has ended stays.
        self._x, self._y = x, torch.zeros_like(x[:, 0])

    def add(self, t: float, passage: Passage, continuation: Tensor) -> None:
        before, paid = self.running, torch.zeros_like(continuation)
        x, y = passage.seen.where(before[:, None], self._x), continuation
        for link in passage.settle(continuation).links:
            keep, amount, _ = link.outcome
            if isinstance(link.action.event, Payment):
                paid = paid + amount.where(self.running, 0.0)
            ends = self.running & (self._stream.uniform(len(x)) >= keep)
            self._x = passage.last_state(link).where(ends[:, None], self._x)
            self._y = (amount / (1 - keep)).where(ends, self._y)
            self.ended_by = self.ended_by.masked_fill(ends, link.action.place)
            self.end_time, self.running = self.end_time.masked_fill(ends, t), self.running & ~ends
        self.states.append(x.where(self.running[:, None], self._x))
        self.values.append(y.where(self.running, self._y) + paid)
        self.payments.append(paid)

    def while_running(self, rows: Tensor, otherwise: Tensor | float) -> Tensor:
        return rows.where(self.running[:, None], otherwise)
