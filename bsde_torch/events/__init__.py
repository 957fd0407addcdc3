"""What can happen to an equation before its horizon. Any number of events go together."""

from bsde_torch.events.barrier import Barrier
from bsde_torch.events.choices import Cancel, Exercise
from bsde_torch.events.moves import Reset, Wall
from bsde_torch.events.payment import Payment

__all__ = ["Barrier", "Cancel", "Exercise", "Payment", "Reset", "Wall"]
