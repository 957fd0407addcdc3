"""`estimate` on double wells and on Bates's model, named and drawn at random.

python benchmarks/hard_cases.py wells|bates [draws]
"""

import math
import sys

import numpy as np
import torch
from problems import toy
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from bsde_torch import JumpFBSDE, estimate


def cost_of_a_well(depth, pull):
    """By Cole and Hopf's transform, on a reversible walk whose spacing is extrapolated to zero."""

    def on(cells):
        x, dx = np.linspace(-2.5, 2.5, cells + 1, retstep=True)
        rises = np.diff(depth * (x**2 - 1) ** 2)
        rates = (np.diag(np.exp(-rises), 1) + np.diag(np.exp(rises), -1)) / (2 * dx**2)
        means = expm(rates - np.diag(rates.sum(1))) @ np.exp(-pull * (x - 1) ** 2)
        return -math.log(means[round(1.5 / dx)])

    return (4 * on(400) - on(200)) / 3


def wells(depths, pulls):
    """Steer each coordinate over its barrier, from −1 to 1 (Nüsken and Richter 2021)."""
    depth, pull = (torch.tensor(values, dtype=torch.float64) for values in (depths, pulls))
    model = toy(
        [-1.0] * len(depths),
        drift=lambda t, x: 4 * depth.to(x) * x * (1 - x**2),
        driver=lambda t, x, y, z: -z.square().sum(1) / 2,
        terminal=lambda x: (x - 1).square() @ pull.to(x),
    )
    return model, sum(map(cost_of_a_well, depths, pulls))


def bates(horizon=5.0, speed=1.5, level=0.04, xi=0.3, rho=-0.9, intensity=2.0, jump=-0.2):
    """A put at the money, under Heston's variance and lognormal jumps (Bates 1996)."""
    rate, spread = 0.025, 0.1
    growth = rate - intensity * math.expm1(jump + spread**2 / 2)

    def drift(t, x):
        return torch.stack([growth * x[:, 0], speed * (level - x[:, 1].relu())], 1)

    def diffusion(t, x):
        mixing = x.new_tensor([[1, 0], [xi * rho, xi * math.sqrt(1 - rho**2)]])
        sizes = torch.stack([x[:, 0], torch.ones_like(x[:, 0])], 1) * x[:, 1:].clamp(min=0).sqrt()
        return sizes[:, :, None] * mixing

    model = toy(
        [100.0, level], horizon, JumpFBSDE,
        {"intensity": intensity, "marks": torch.distributions.Normal(jump, spread)},
        drift=drift,
        diffusion=diffusion,
        jump=lambda t, x, mark: x * x.new_tensor([1, 0]) * mark[:, None].expm1(),
        driver=lambda t, x, y, z, jump_term: -rate * y,
        terminal=lambda x: (100 - x[:, 0]).relu(),
    )  # fmt: skip

    # E (S_T/S_0)^w from the Riccati equations, and then E min(S_T, S_0) by a Fourier integral.
    u, du = np.linspace(0, 80, 801, retstep=True)
    w = 0.5 + 1j * u

    def riccati(t, both):
        b = both[: len(w)]
        slope = w * (w - 1) / 2 + (rho * xi * w - speed) * b + (xi * b) ** 2 / 2
        return np.concatenate([slope, speed * level * b])

    start = np.zeros(2 * len(w), complex)
    b, a = np.split(solve_ivp(riccati, (0, horizon), start, rtol=1e-9, atol=1e-11).y[:, -1], 2)
    of_jumps = intensity * np.expm1(jump * w + (spread * w) ** 2 / 2)
    terms = np.exp(a + b * level + horizon * (growth * w + of_jumps)).real / (u**2 + 0.25)
    lesser = (terms.sum() - terms[0] / 2) * du / math.pi
    return model, 100 * math.exp(-rate * horizon) * (1 - lesser)


def drawn_wells(random):
    deep = random.random(random.choice([2, 3, 4, 6, 8, 12])) < 0.35
    deep[0] = True
    depths, pulls = (
        np.where(deep, random.uniform(*bounds, len(deep)), random.uniform(0.5, 1.5, len(deep)))
        for bounds in ((2.5, 6), (1.5, 4))
    )
    return wells(depths.tolist(), pulls.tolist())


def drawn_bates(random):
    bounds = (0.5, 5), (0.5, 3), (0.02, 0.09), (0.2, 0.6), (-0.9, 0), (0.3, 2), (-0.25, 0.05)
    return bates(*(random.uniform(*pair) for pair in bounds))


FAMILIES = {
    "wells": (lambda: wells([5] * 3 + [1] * 7, [3] * 3 + [1] * 7), drawn_wells, 2e-2, 200),
    "bates": (bates, drawn_bates, 2e-3, 100),
}

if __name__ == "__main__":
    named, drawn, rtol, seconds = FAMILIES[sys.argv[1]]
    print("| draw | d | Y_0 | known | miss, in half-widths | converged | seconds |")
    for seed in [None, *range(int(sys.argv[2]) if sys.argv[2:] else 12)]:
        model, known = named() if seed is None else drawn(np.random.default_rng(seed))
        found = estimate(model, rtol, max_seconds=seconds, seed=seed or 0)
        print(
            f"| {seed} | {len(model.x0)} | {found.y0:.3f} ± {found.half_width:.3f} | {known:.3f} "
            f"| {(found.y0 - known) / found.half_width:.2f} | {found.converged} "
            f"| {found.seconds:.0f} |",
            flush=True,
        )
