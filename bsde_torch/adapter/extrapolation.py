"""How far a model's methods may extrapolate another equation's solution without a warning.

The solver calls them beyond the paths on purpose: in the checks of a model, in the search for rare
payoffs, and at the edges of a fit. Only a call with most states outside is a sign of trouble.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The share of a call's states that may lie outside the fit. It is 0 in the user's own calls.
tolerated_share: ContextVar[float] = ContextVar("tolerated_share", default=0.0)
#: That share in any call by the solver, and in the checks, which go far out on purpose.
IN_A_MODEL, IN_THE_CHECKS = 0.5, 1.0


@contextmanager
def tolerating(share: float) -> Iterator[None]:
    token = tolerated_share.set(max(share, tolerated_share.get()))
    try:
        yield
    finally:
        tolerated_share.reset(token)
