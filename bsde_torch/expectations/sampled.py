"""E_k from one successor, as in the textbook, or from the antithetic pair ±ΔW."""

from functools import cached_property

import torch
from torch import Tensor

from bsde_torch.core.calculus import value_and_gradient
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.expectations.step import Step, Successors


class Plain(Step):
    name, sparse, is_single = "plain", True, True

    def _centred(self) -> Tensor:
        return self.y_next


class Antithetic(Step):
    """Z is E_k[∂Y_{k+1}/∂ΔW] where Y_{k+1} is continuous.

    By Gaussian integration by parts that is the same mean, with no 1/h in its variance.
    """

    name, sparse, paired = "antithetic", True, True

    @classmethod
    def fits_z(cls, dim: int) -> bool:
        return dim <= LOW_DIM

    @cached_property
    def successors(self) -> Successors:
        noise = torch.cat([self._draws, -self._draws])
        return Successors(noise, noise.new_full((len(noise),), 1 / len(noise)))

    @property
    def _smooth_next(self) -> bool:
        return self._following.continuous and not self.equation.events.acts_over(self._span)

    @cached_property
    def y_next(self) -> Tensor:
        return self._next_with_gradient[0] if self._smooth_next else super().y_next

    @cached_property
    def z(self) -> Tensor:
        if not self._smooth_next:
            return super().z
        noise = self._noise.expand(-1, len(self.x), -1)
        slope = value_and_gradient(lambda dw: self.move(dw) * self.gradient_next, noise)[1]
        return self.mean(slope[..., : self.equation.noise_dim])
