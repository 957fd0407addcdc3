"""The problems that the benchmarks run: how to make each, and its tolerance."""

import domains
import problems

from bsde_torch import models


def far_regulator():
    model = models.Regulator()
    model.x0 *= 5
    return model


def frequent_jumps():
    return models.Merton(rate=0.1, sigma=0.3, intensity=3.0, jump_mean=0.0, jump_std=0.2)


UNEVEN = {
    "regulator": (models.Regulator, 1e-3),
    "regulator, d = 50": (lambda: models.Regulator(50), 1e-3),
    "regulator, far start": (far_regulator, 1e-3),
    "ripples": (problems.ripples, 1e-3),
    "heston": (models.Heston, 1e-3),
    "periodic reaction": (problems.periodic_reaction, 1e-3),
    "asian": (problems.asian, 1e-3),
    "consumption": (problems.consumption, 1e-3),
    "basket_call": (models.Basket, 1e-3),
}
CONTRACTS = {
    **{f"max_call, d = {d}": (lambda d=d: models.MaxCall(d), 5e-4) for d in (2, 5, 10)},
    **{f"max_call, d = {d}": (lambda d=d: models.MaxCall(d), 1e-3) for d in (50, 100)},
    "uneven max-call, d = 20": (lambda: problems.uneven_max_call(20), 2e-3),
    "american_put": (models.AmericanPut, 1e-4),
    **{f"product_put, d = {d}": (lambda d=d: models.ProductPut(d), 2e-3) for d in (10, 40)},
    "barrier_call": (models.BarrierCall, 1e-3),
    "barrier_call, x0 = 91.8": (lambda: models.BarrierCall(x0=91.8), 5e-3),
    "exit_time": (models.ExitTime, 1e-3),
}
DOMAINS = {
    "barrier on a second asset": (domains.second_asset, 2e-3),
    "capped American call": (domains.capped_call, 2e-3),
    "corner, d = 4": (lambda: domains.corner(4), 2e-3),
    "Heston knock-out": (domains.heston_knock_out, 2e-3),
    "Heston American put": (domains.heston_put, 2e-3),
    "CIR bond": (domains.cir_bond, 2e-3),
    "elliptic ball, d = 50": (domains.elliptic_ball, 1e-2),
    "Burgers' shock": (domains.shock, 2e-3),
}
JUMPS = {
    "merton": (models.Merton, 1e-3),
    "merton_frequent": (frequent_jumps, 1e-3),
    "vasicek_jumps": (models.VasicekJumps, 1e-3),
    "jump_waves": (models.JumpWaves, 1e-3),
}
CONTROL = {
    "hjb, λ = 10": (lambda: models.HJB(lam=10), 1e-3),
    "hjb, λ = 50": (lambda: models.HJB(lam=50), 1e-2),
    "regulator, d = 6, gain 2": (lambda: models.Regulator(6, 2.0), 1e-3),
    "regulator, d = 20, gain 3": (lambda: models.Regulator(20, 3.0), 1e-3),
    "bender_zhang": (models.BenderZhang, 1e-3),
    "bender_zhang, d = 100": (lambda: models.BenderZhang(100), 1e-3),
    "small_noise_regulator": (models.SmallNoiseRegulator, 2e-3),
}
OTHERS = {
    "hjb": (models.HJB, 1e-3),
    "allen_cahn": (models.AllenCahn, 1e-3),
    "quadratic_gradient": (models.QuadraticGradient, 1e-3),
    "reaction_diffusion": (models.ReactionDiffusion, 1e-3),
    "barenblatt": (models.Barenblatt, 1e-3),
    "two_rates_spread": (models.TwoRatesSpread, 1e-3),
    "hpw_bounded": (models.HPWBounded, 1e-3),
    "burgers": (models.Burgers, 1e-3),
    "geometric put": (lambda: problems.geometric_put(8), 1e-3),
    "monitored call": (problems.monitored_call, 1e-3),
    "controlled": (lambda: problems.controlled(12), 1e-3),
    "noise from y": (lambda: problems.state_dependent_noise(8), 1e-3),
}
CASES = UNEVEN | CONTRACTS | DOMAINS | JUMPS | CONTROL | OTHERS


def made(name):
    """The model, its tolerance and a function that gives its true Y_0."""
    from bsde_torch.analysis.truth import find_truth
    from bsde_torch.checks.probe import prepare

    make, rtol = CASES[name]
    if isinstance(model := make(), tuple):
        return model[0], rtol, lambda: model[1]
    return model, rtol, lambda: find_truth(model, prepare(model))[1]["y0"]
