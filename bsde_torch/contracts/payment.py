"""Cash flows on given dates: Y_{t−} = Y_t + amount(t, X_t)."""

from typing import Any

import torch
from torch import Tensor

from bsde_torch.contracts.base import Event, Outcome, StateFunction, ValueFunction


class Payment(Event):
    """Y gains `amount(t, x)` at each of the times, as for a coupon.

    Args:
        amount: From t (0-d) and x (paths, d) to shape (paths,).
        times: The dates of payment, in [0, T].

    Raises:
        InputError: If no times are listed.
    """

    noun, roles, needs_times = "a payment", ("amount",), True

    def __init__(self, amount: ValueFunction, times: Any = None) -> None:
        self.amount: StateFunction = amount
        super().__init__(times)

    def outcome(self, t: float, x: Tensor, y: Tensor) -> Outcome:
        return Outcome(torch.ones_like(y), self.amount(t, x))
