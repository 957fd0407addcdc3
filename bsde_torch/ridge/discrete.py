"""The discrete solution where the fits are ridge functions, which have no output for Z."""

import torch
from torch import Tensor

from bsde_torch.forward.dates import Place
from bsde_torch.ridge.regressor import Ridge
from bsde_torch.solver.discrete import DiscreteFunctions


class RidgeFunctions(DiscreteFunctions):
    def at_date(self, k: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if k == self.steps or self.fits_z or self.method.scheme.z_is_gradient:
            return super().at_date(k, x)
        z = torch.cat([step.z for step in self.steps_from(Place(k, 0.0), x, 0)])
        return self.function(k).value(x), z, x[:, :0]

    def _shown(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Within the fit's bounds."""
        if k == self.steps:
            return super()._shown(k, x)
        assert isinstance(self.regressor, Ridge)
        y, gradient = self.regressor.truncated(self.fits[k].state, x)
        if self.method.scheme.z_is_gradient:
            return y, self._z_of_gradient(k, x, y, gradient)
        return y, torch.cat([step.truncated_z() for step in self.steps_from(Place(k, 0.0), x, 0)])
