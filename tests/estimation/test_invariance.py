"""Ways to write an equation that must leave Y_0 as it was. They need no reference."""

import math
from functools import cache

import pytest
import torch
from problems import toy

from bsde_torch import CoupledFBSDE, ReflectedFBSDE, estimate

RTOL = 5e-3


def parts(dim):
    """A non-linear equation with a dense σ, drawn at random, as the arguments of `toy`."""
    generator = torch.Generator().manual_seed(dim)
    loadings, (x0, weights) = (
        torch.randn(rows, dim, generator=generator, dtype=torch.float64) for rows in (dim, 2)
    )
    loadings, weights = 0.5 * loadings / loadings.norm(dim=1, keepdim=True), weights / dim**0.5
    return {
        "x0": 0.3 * x0,
        "drift": lambda t, x: -0.5 * x,
        "diffusion": lambda t, x: (1 + 0.2 * x.cos())[:, :, None] * loadings,
        "driver": lambda t, x, y, z: 0.3 * (y + z[:, 0]).sin() - 0.1 * y,
        "terminal": lambda x: 0.2 + (x @ weights).relu(),
    }


def mapped(p, matrix, y_unit=1.0, t_unit=1.0):
    """The equation of X·matrix, with Y and t in other units too."""
    back, root = matrix.inverse(), t_unit**0.5

    def driver(t, x, y, z):
        return p["driver"](t / t_unit, x @ back, y / y_unit, z * root / y_unit) * y_unit / t_unit

    return toy(
        p["x0"] @ matrix,
        t_unit,
        drift=lambda t, x: p["drift"](t / t_unit, x @ back) @ matrix / t_unit,
        diffusion=lambda t, x: matrix.T @ p["diffusion"](t / t_unit, x @ back) / root,
        driver=driver,
        terminal=lambda x: y_unit * p["terminal"](x @ back),
    ), y_unit


def other_units(p):
    units = torch.logspace(4, -3, len(p["x0"]), dtype=torch.float64)
    return mapped(p, units.diag(), y_unit=1e6, t_unit=365.0)


def rotated(p):
    dim = len(p["x0"])
    return mapped(p, -torch.linalg.qr(torch.arange(dim**2).double().square().cos().view(dim, -1)).Q)


def idle_obstacle(p):
    terms = {"kind": ReflectedFBSDE, "given": {"exercise": [0.25, 0.5]}}
    return toy(**p, **terms, obstacle=lambda t, x: -1 - x[:, 0].abs()), 1


def idle_coordinate(p):
    def diffusion(t, x):
        sigma = torch.nn.functional.pad(p["diffusion"](t, x[:, :-1]), (0, 1, 0, 1))
        sigma[:, -1, -1] = 1
        return sigma

    return toy(
        [*p["x0"].tolist(), 7.0],
        drift=lambda t, x: torch.nn.functional.pad(p["drift"](t, x[:, :-1]), (0, 1)),
        diffusion=diffusion,
        driver=lambda t, x, y, z: p["driver"](t, x[:, :-1], y, z[:, :-1]),
        terminal=lambda x: p["terminal"](x[:, :-1]),
    ), 1


def idle_coupling(p):
    own = {name: lambda t, x, *_, name=name: p[name](t, x) for name in ("drift", "diffusion")}
    return toy(**p | own, kind=CoupledFBSDE), 1


@cache
def as_written(dim):
    return estimate(toy(**parts(dim)), RTOL, seed=1)


CHANGES = [other_units, idle_coordinate, idle_obstacle, idle_coupling, rotated]


@pytest.mark.parametrize(
    ("change", "dim"),
    [
        *((change, 1) for change in CHANGES[:2]),
        *(pytest.param(c, dim, marks=pytest.mark.slow) for c in CHANGES for dim in (2, 6)),
    ],
)
def test_y0_stays_as_it_was(change, dim):
    model, unit = change(parts(dim))
    before, after = as_written(dim), estimate(model, RTOL)
    assert before.converged and after.converged, before.reason + after.reason
    # Two half-widths are four standard errors.
    allowed = 2 * math.hypot(before.half_width, after.half_width / unit)
    assert abs(after.y0 / unit - before.y0) <= allowed <= 3 * RTOL * before.y0
