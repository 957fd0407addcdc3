"""Methods and fits that several files of tests use."""

import torch
from problems import toy
from torch import nn

from bsde_torch import schemes
from bsde_torch.solver.solve import fit, plan_level

MODEL = toy([0.0, 0.5], driver=lambda t, x, y, z: z[:, 0] - y)


def noisy(inputs, outputs):
    return nn.Sequential(
        nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.2), nn.Linear(8, outputs)
    )


def fitted(checkpoint, scheme, stop=2.0, model=MODEL, **parts):
    """The solution, the fractions at which it trained, and its readings."""
    fractions, readings = [], []

    def report(fraction):
        if fraction >= stop:
            raise KeyboardInterrupt
        fractions.append(fraction)

    level = plan_level(model, 3, scheme=scheme, paths=256, **parts)
    solution = fit(level.method, 3, 0, report, readings.append, checkpoint)
    return solution, fractions, [reading.course for reading in readings]


class Skewed(schemes.PathScheme):
    """The true u and Z of `Logistic`, each times a factor. It has no function u(t, x)."""

    def __init__(self, of_u, of_z):
        super().__init__(iterations=10)
        self.of_u, self.of_z = of_u, of_z

    def network(self, paths):
        return torch.nn.Linear(1, 1)

    def evaluate(self, network, paths):
        u = torch.sigmoid(paths.t[:, None] + paths.x[..., 0])
        return self.of_u * u, self.of_z * (u * (1 - u))[:-1, :, None]

    def loss(self, network, paths):
        return network.weight.square().sum()
