"""The implicit scheme of Bouchard and Touzi 2004 and Zhang 2004."""

from collections.abc import Mapping

import torch
from torch import Tensor

from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.core.calculus import grad_of_sum, leaf
from bsde_torch.expectations import Step

# Proved for Lipschitz data; for the neural schemes, up to the networks' approximation error.
LIPSCHITZ_ORDERS: Mapping[str, float] = {"y_strong": 0.5, "e_p": 0.5}


def implicit_target(step: Step) -> Tensor:
    return implicit_root(step, step.y_mean, step.h, step.z)


def implicit_root(step: Step, mean: Tensor, h: float, z: Tensor) -> Tensor:
    """The root of y = mean + h f(y, z), and NaN where none is found.

    The secant method also converges for a stiff driver, where fixed-point iteration does not.
    """
    if step.root:
        return step.root(mean, h, z)
    driver = step.driver  # made here, or what it computes of x alone would lack its graph

    def gap(y: Tensor) -> Tensor:
        return y - mean - h * driver(y, z)

    with torch.no_grad():
        y, miss, slope = mean.detach(), gap(mean), torch.ones_like(mean)
        rounding = torch.finfo(y.dtype).eps * (y.abs() + miss.abs() + y.abs().mean())
        for _ in range(50):
            moving = miss.abs() > 16 * rounding
            if not moving.any():
                break
            change = (-miss / slope).where(moving, 0.0)
            y, before = y + change, miss
            miss = gap(y)
            slope = ((miss - before) / change).where(moving & (miss != before), 1.0)
    if step.x.requires_grad:  # the root's slope in the states, by the implicit function theorem
        moved, root = gap(y), leaf(y)
        y = y - (moved - moved.detach()) / grad_of_sum(gap(root), root)
    return y.where(miss.abs() <= 1e4 * rounding, torch.nan)


class Implicit(RegressionScheme):
    """Y_k = E_k[Y_{k+1}] + h f(t_k, X_k, Y_k, Z_k)."""

    orders, largest_p = LIPSCHITZ_ORDERS, 2.0
    differentiable = True

    def target(self, step: Step) -> Tensor:
        return implicit_target(step)
