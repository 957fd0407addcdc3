"""Events: what each does, when they act, and how they enter a fit. `bsde_torch.events` has the six.

`events.py` is where the core reaches them.
"""

from bsde_torch.contracts.base import Event
from bsde_torch.contracts.events import Events

Event.schedule = Events  # here, since that class is built on the events themselves
