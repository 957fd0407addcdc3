"""Dates, forward steps, and the states on which fits are made."""

from bsde_torch.forward.starts import Box, Gaussian
from bsde_torch.forward.steps import Euler, Exact, ForwardStep, Milstein, Tamed

__all__ = ["Box", "Euler", "Exact", "ForwardStep", "Gaussian", "Milstein", "Tamed"]
