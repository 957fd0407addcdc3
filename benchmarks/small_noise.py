"""Deep BSDE on `small_noise_regulator` at several settings: its loss beside its error."""

import itertools

from bsde_torch import models
from bsde_torch.checks.probe import prepare
from bsde_torch.core.errors import Diverged
from bsde_torch.schemes import DeepBSDE
from bsde_torch.solver.solve import choose_method, fit

if __name__ == "__main__":
    model = models.SmallNoiseRegulator()
    print(f"true Y_0 = {model.known_value().y0:.5f}\n| N | rate | last loss | Y_0 |")
    for steps, rate in itertools.product((10, 40), (1e-2, 3e-2, 1e-1)):
        method, readings = choose_method(prepare(model), DeepBSDE(1000, 128, rate)), []
        try:
            y0 = fit(method, steps, 0, listener=readings.append).y0
            print(f"| {steps} | {rate:g} | {readings[-1].loss:.2g} | {y0:.3f} |", flush=True)
        except Diverged:
            print(f"| {steps} | {rate:g} | diverged | |", flush=True)
