"""Forward steps with a smaller bias than Euler's, for the equations that they suit."""

import torch
from torch import Tensor

from bsde_torch.core.chart import Chart
from bsde_torch.equation.base import Equation
from bsde_torch.estimation.linear_drift import linear_drift_of
from bsde_torch.forward.steps import Euler, Gaussian, GaussianStep
from bsde_torch.problem.sigma import covariance_diagonal, is_diagonal


class ExponentialEuler(Euler):
    """X + φ(hA)(b h + σ ΔW), where φ(a) = (e^a − 1)/a and A is the slope of b around x0.

    It has order 1 for any b, and weak order 2 if b is linear and σ constant, as under mean
    reversion (Ozaki 1992).
    """

    def law(self, equation: Equation, t: float, x: Tensor, h: float) -> Gaussian:
        factor, sigma = linear_drift_of(equation).factor(h), equation.diffusion(t, x)
        mean = torch.addmm(x, equation.drift(t, x), factor.T, alpha=h)
        if equation.dim == 1:
            return Gaussian(mean, sigma * factor[0])
        return Gaussian(mean, factor * sigma[:, None] if is_diagonal(sigma) else factor @ sigma)


class LogEuler(GaussianStep):
    """Euler's step for log |X|. It has order 1 for any X that keeps its signs.

    It is exact where b and σ are proportional to x and do not change within the step.
    """

    logs = True

    def law(self, equation: Equation, t: float, x: Tensor, h: float) -> Gaussian:
        sigma, chart = equation.diffusion(t, x), Chart(x.detach().sign())
        sigma = sigma / (x if is_diagonal(sigma) else x[:, :, None])
        drift = equation.drift(t, x) / x - covariance_diagonal(sigma) / 2
        return Gaussian(torch.add(chart.of(x), drift, alpha=h), sigma, chart)

    def _spread(self, equation: Equation, x: Tensor, dw: Tensor) -> Tensor:
        return self(equation, 0.0, x, 0.0)(dw)  # which keeps the signs
