"""A chain beside a finer one, on the same noise."""

from torch import Tensor

from bsde_torch.forward.chain import Chain


class Follower:
    """A chain that is fed its noise in pieces, which may be finer than its steps."""

    def __init__(self, chain: Chain, x: Tensor) -> None:
        #: The last date reached, the state there before its events, and the noise since.
        self.chain, self.k, self.x, self._start = chain, 0, x, x
        self.noise: Tensor | None = None

    def feed(self, noise: Tensor, t: float) -> None:
        """Take the noise up to time t, which must not lie beyond the next date."""
        self.noise = self.chain.joined(self.noise, noise)
        if t >= self.chain.grid.dates[self.k + 1] - 1e-6 * self.chain.grid.widths[self.k]:
            passage = self.chain.leg(self.k, self._start, self.noise).passage
            self.k, self.x, self._start, self.noise = self.k + 1, passage.seen, passage.x, None

    def at(self, t: float) -> Tensor:
        """The state at the time last fed: the step from the last date, cut short."""
        if self.noise is None:
            return self.x
        grid = self.chain.grid
        share = (t - grid.dates[self.k]) / grid.widths[self.k]
        return self.chain.move(self.k, self._start, share)(self.noise)
