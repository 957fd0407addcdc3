"""X on a grid under jumps: those of a step come first, and X then diffuses."""

from torch import Tensor

from bsde_torch.equation.base import Equation
from bsde_torch.forward.chain import Chain, Leg
from bsde_torch.forward.steps import Move


class JumpChain(Chain):
    def _move(self, equation: Equation, k: int, x: Tensor, share: float) -> Move:
        t, h = self.grid.clock(k), share * self.grid.widths[k]

        def move(noise: Tensor) -> Tensor:
            starts, noise = x.expand(*noise.shape[:-1], -1), noise.flatten(0, -2)
            landed = self._jumped(k, starts.flatten(0, -2), noise)
            landed = equation.events.behind_walls(self.grid.dates[k], landed)
            ends = self.forward(equation, t, landed, h)(noise[:, : self.noise_dim])
            return ends.reshape(starts.shape)

        return move

    def _jumped(self, k: int, x: Tensor, noise: Tensor) -> Tensor:
        """The states after the jumps of step k."""
        t = self.equation.time(self.grid.clock(k))
        return self.equation.jumps.applied(t, x, noise[:, self.noise_dim :])

    def leg(self, k: int, x: Tensor, noise: Tensor, move: Move | None = None) -> Leg:
        start, settled = self.equation.events.landing(self.span(k), self._jumped(k, x, noise), x)
        passage = self.passage(k, start, self.move(k, start)(noise[:, : self.noise_dim]))
        passage.earlier = settled.links
        return Leg(k, x, noise, passage)
