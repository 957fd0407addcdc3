"""The tables of general equations in docs/benchmarks.md, each row on one core.

python benchmarks/general.py [errors] [orders] [coupling]
"""

import sys
import time

import torch

from bsde_torch import CoupledFBSDE, compare, convergence, estimate, models, schemes

MODELS = {
    "burgers_system": models.BurgersSystem(),
    "credit_adjustment": models.CreditAdjustment(),
    "pontryagin": models.Pontryagin(),
    "uncertain_volatility": models.UncertainVolatility(),
    "price_impact": models.PriceImpact(),
}


class Pendulum(CoupledFBSDE):
    """A noisy pendulum, kept upright for ten seconds at the least cost (Park and Tu 2025)."""

    #: By a power series of degree 8 in the state, whose coefficients solve ODEs.
    least_cost = 6.569324

    def __init__(self):
        super().__init__([0.0, 0.0], 10.0)

    def torque(self, z):
        return -5 * z[:, 1]

    def drift(self, t, x, y, z):
        angle, speed = x.unbind(1)
        return torch.stack([speed, 9.8 * angle.sin() - 0.1 * speed + self.torque(z)], 1)

    def diffusion(self, t, x, y):
        return 0.1

    def driver(self, t, x, y, z):
        return self.terminal(x) + self.torque(z).square()

    def terminal(self, x):
        return 2 - 2 * x[:, 0].cos() + x[:, 1].square()


def errors() -> None:
    methods = {"explicit": schemes.Explicit(), "unbiased": schemes.Unbiased()}
    for row in compare(MODELS, methods, seconds=20, repeats=1, eval_paths=512).records():
        cells = [
            "-" if row[name] is None else f"{100 * row[name]:.2g}" for name in ("y0", "u", "z")
        ]
        print("|", " | ".join([row["model"], row["method"], *cells, f"{row['seconds']:.0f}"]), "|")


def orders() -> None:
    for name in ("burgers_system", "pontryagin", "price_impact"):
        rates = convergence(MODELS[name], [16, 32, 64, 128], eval_paths=256).rates
        shown = (rates.get(error) for error in ("y0", "y_strong", "z_strong", "mean"))
        cells = [f"{r.order:.2f} ± {r.high - r.order:.2f}" if r else "-" for r in shown]
        print("|", " | ".join([name, *cells]), "|", flush=True)


def coupling() -> None:
    started, found = time.perf_counter(), estimate(Pendulum(), 1e-2)
    seconds = time.perf_counter() - started
    print(f"{found.y0:.5g} ± {found.half_width:.2g} for {Pendulum.least_cost}, in {seconds:.0f} s")


if __name__ == "__main__":
    torch.set_num_threads(1)
    for table in sys.argv[1:] or ("errors", "orders", "coupling"):
        {"errors": errors, "orders": orders, "coupling": coupling}[table]()
