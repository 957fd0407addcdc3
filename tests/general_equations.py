"""General equations with a known u, in which every argument that is named matters."""

import math

import torch

from bsde_torch import GeneralFBSDE

KINDS = ("system", "drift", "diffusion", "hessian", "mean", "initial")


def general(x0=1.0, horizon=1.0, size=None, initial=None, **methods):
    """A model from plain functions. By default X is a Brownian motion, and u = x."""
    usual = {
        "drift": lambda t, x: 0.0,
        "diffusion": lambda t, x: 1.0,
        "driver": lambda t, x: 0.0,
        "terminal": lambda x: x[:, 0] if size is None else x[:, :1].repeat(1, size),
    }
    own = {name: staticmethod(method) for name, method in (usual | methods).items()}
    return type("Toy", (GeneralFBSDE,), own)(x0, horizon, size=size, initial=initial)


class Waves(GeneralFBSDE):
    """u_j = unit_j (1 + sin(w_j·x + t)), and X is a Brownian motion when every gap is zero."""

    def __init__(self, kinds=KINDS, dim=2, units=(1.0, 50.0), pull=0.3, spread=0.3):
        law = torch.distributions.Normal(0.0, spread) if "initial" in kinds else None
        super().__init__([0.0] * dim, 0.5, size=2 if "system" in kinds else None, initial=law)
        count = self.size or 1
        waves = torch.arange(1.0, 1 + count * dim, dtype=torch.float64).cos().view(count, dim)
        self.register_buffer("waves", waves / waves.norm(dim=1, keepdim=True))
        self.register_buffer("units", torch.tensor(units[:count], dtype=torch.float64))
        self.pull, self.variance = pull, spread**2 * (law is not None)
        self.on = {kind: float(kind in kinds) for kind in KINDS}

    def true_mean(self, t):
        return 1 + t.sin() * (-(self.variance + 0.25 * t) / 2).exp()

    def _gap(self, t, x, y, z, mean):
        angles = x @ self.waves.T + t
        y, z = y.reshape(len(x), -1) / self.units, z.reshape(*angles.shape, -1).sum(2) / self.units
        gap = y - 1 - angles.sin() + z - 0.5 * angles.cos() * self.waves.sum(1)
        return self.pull * (gap + self.on["mean"] * (mean[0] - self.true_mean(t))).tanh()

    def drift(self, t, x, y, z, mean):
        return self.on["drift"] * self._gap(t, x, y, z, mean)[:, -1:].expand_as(x)

    def diffusion(self, t, x, mean, z, y):
        return (1 + self.on["diffusion"] * self._gap(t, x, y, z, mean)[:, :1]).expand_as(x) / 2

    def driver(self, t, x, y, z, hessian, mean):
        angles = x @ self.waves.T + t
        trace = hessian.diagonal(dim1=-1, dim2=-2).sum(-1).reshape(angles.shape) / self.units
        f = angles.sin() / 8 - angles.cos() + self._gap(t, x, y, z, mean).flip(1)
        f = f + self.on["hessian"] * 0.05 * (trace + angles.sin()).tanh()
        return (self.units * f).reshape(y.shape)

    def solution(self, t, x):
        u = self.units * (1 + (x @ self.waves.T + t).sin())
        return u if self.size else u[:, 0]

    def terminal(self, x):
        return self.solution(self.horizon, x)

    def observed(self, t, x, y):
        return y.reshape(len(x), -1)[:, :1] / self.units[0]


def errors(model, solution, paths=256):
    """Of u against its spread and of Z against its size, at the worst component."""
    t, x, y, z = solution.simulate(paths)
    x = x[:-1].double().requires_grad_()
    u = torch.stack([model.solution(*at) for at in zip(t.double(), x, strict=False)])
    u = u.reshape(len(x), paths, -1)
    slopes = [torch.autograd.grad(v.sum(), x, retain_graph=True)[0] for v in u.unbind(2)]
    u, true_z = u.detach(), torch.stack(slopes, 2) / 2
    of_u = (y[:-1].reshape(u.shape) - u).square().mean((0, 1)) / u.var((0, 1))
    of_z = (z.reshape(true_z.shape) - true_z).square().sum((0, 1, 3)) / true_z.square().sum(
        (0, 1, 3)
    )
    return math.sqrt(of_u.max()), math.sqrt(of_z.max())
