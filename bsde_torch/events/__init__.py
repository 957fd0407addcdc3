"""What can happen to an equation before its horizon. Any number of events go together."""

from bsde_torch.contracts.barrier import Barrier
from bsde_torch.contracts.choices import Cancel, Exercise
from bsde_torch.contracts.moves import Reset, Wall
from bsde_torch.contracts.payment import Payment

__all__ = ["Barrier", "Cancel", "Exercise", "Payment", "Reset", "Wall"]
