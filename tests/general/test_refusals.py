"""What cannot be solved is refused by name, and never ends in a number."""

import pytest
import torch
from general_equations import general

from bsde_torch import (
    Diverged,
    GeneralFBSDE,
    InputError,
    JumpFBSDE,
    ModelWarning,
    compare,
    convergence,
    differentiable_y0,
    estimate,
    estimate_at,
    events,
    forward,
    models,
    schemes,
    solve,
)  # fmt: skip

WRONG = {
    "Toy.driver names the unknown argument `gamma`": {"driver": lambda t, x, gamma: 0.0},
    "Toy.drift names the unknown argument `hessian`": {"drift": lambda t, x, hessian: 0.0},
    "Toy.terminal names the unknown argument `y`": {"terminal": lambda x, y: 0.0},
    r"Toy.driver must begin with \(t, x\)": {"driver": lambda x, y: 0.0},
    "Toy.driver names `mean`.*observed": {"driver": lambda t, x, mean: mean[0]},
    r"Toy.observed must return shape \(paths, k\)": {"observed": lambda t, x: x.mean(0)},
    r"Toy.terminal must return shape \(paths, 2\)": {"size": 2, "terminal": lambda x: x[:, 0]},
    r"Toy.driver must return shape \(paths, 2\)": {"size": 2, "driver": lambda t, x, y: y.T},
    r"Toy.driver raised.*z \(paths, 2, q\)": {"size": 2, "driver": lambda t, x, z: z[:, :, 1]},
    "Toy.driver mixes the rows": {"driver": lambda t, x, y: y - y.mean()},
    "size must be a positive integer": {"size": 0},
    "initial must be a torch distribution": {"initial": 0.5},
    "initial has 3 coordinates": {"initial": torch.distributions.Normal(torch.zeros(3), 1.0)},
    "takes no exact_step": {"exact_step": lambda t, x, h, dw: x + dw},
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_model(message):
    with pytest.raises(InputError, match=message):
        solve(general(**WRONG[message]), 2)


def test_events_and_jumps():
    kind, payment = type(general()), events.Payment(lambda t, x: 1.0, [0.5])
    with pytest.raises(InputError, match="GeneralFBSDE with events"):
        solve(kind(1.0, 1.0, events=[payment]))
    both = type("Both", (kind, JumpFBSDE), {"jump": lambda self, t, x, mark: x})
    with pytest.raises(InputError, match="GeneralFBSDE with jumps"):
        solve(both(1.0, 1.0, intensity=1.0, marks=torch.distributions.Normal(0.0, 1.0)))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"scheme": schemes.DeepBSDE()}, "DeepBSDE cannot solve an equation with several comp"),
        ({"scheme": schemes.DBDP1()}, "DBDP1 cannot solve"),
        ({"forward": forward.Exact()}, "forward=exact"),
        ({"targets": "plain"}, "targets=plain does not support"),
    ],
)
def test_a_part_that_cannot_take_the_kind(parts, message):
    with pytest.raises(InputError, match=message):
        solve(general(size=2), 2, **parts)


def test_what_has_no_interval_or_derivative():
    coupled, system = general(drift=lambda t, x, y: -y[:, None]), general(size=2)
    with pytest.raises(InputError, match=r"with coupling.*`convergence`"):
        estimate(coupled)
    with pytest.raises(InputError, match="GeneralFBSDE"):
        estimate_at(system, 0.0, [[1.0]])
    with pytest.raises(InputError, match="GeneralFBSDE, whose derivatives"):
        differentiable_y0(system)
    with pytest.raises(InputError, match="lightning_module cannot"):
        schemes.Additive().lightning_module(system)
    with pytest.raises(InputError, match="errors must be"):
        convergence(system, [2], errors=["y_residual"])
    with pytest.raises(InputError, match="no mean field"):
        solve(system, 1, paths=64).mean(0.0)


@pytest.mark.parametrize("scheme", [schemes.Explicit(), schemes.Additive(3)])
@pytest.mark.parametrize("sigma", [lambda t, x, z: 1 + z.square(), lambda t, x, z: 1 + 2 * z.abs()])
def test_a_sigma_with_no_fixed_point(scheme, sigma):
    with pytest.raises(Diverged, match="no fixed point"):
        solve(general(diffusion=sigma), 2, scheme=scheme, paths=64)


def test_a_sigma_on_which_plain_iteration_diverges_is_solved():
    solution = solve(general(diffusion=lambda t, x, z: 1 - 3 * z), 2, paths=64)
    assert float(solution.z0) == pytest.approx(0.25, rel=1e-4)


NO_SOLUTION = {
    # u = x/(1 − T + t) has a pole.
    "pole": {"horizon": 1.5, "drift": lambda t, x, y: y[:, None]},
    # The last mean would have to solve m = m² + 1.
    "mean": {
        "observed": lambda t, x, y: y[:, None],
        "terminal": lambda x, mean: x[:, 0] + mean[0] ** 2,
    },
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) for n in NO_SOLUTION])
@pytest.mark.parametrize("scheme", [schemes.Explicit(), schemes.Unbiased(400)])
def test_passes_that_do_not_settle(name, scheme):
    with pytest.raises(Diverged, match="not settle"):
        solve(general(**NO_SOLUTION[name]), 32, scheme=scheme, paths=256)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*looks far off")
@pytest.mark.parametrize("scheme", [schemes.Explicit(), schemes.Unbiased(400)])
def test_a_pole_just_after_time_0_is_not_passed_in_silence(scheme):
    with pytest.raises((Diverged, UserWarning)):
        solve(general(horizon=1.05, drift=lambda t, x, y: y[:, None]), 32, scheme=scheme, paths=256)


def test_a_wrong_solution_is_noticed():
    class Slip(models.BurgersSystem):
        def driver(self, t, x, y, z):
            return super().driver(t, x, y, z) * self.sigma

    with pytest.warns(ModelWarning, match="Slip.solution does not solve the PDE"):
        solve(Slip(), 1, paths=64)
    with pytest.raises(InputError, match="does not solve the PDE"):
        compare({"slip": Slip()}, {"explicit": schemes.Explicit()}, steps=1)


def test_a_missing_method():
    with pytest.raises(InputError, match="drift is missing"):
        solve(GeneralFBSDE(0.0, 1.0))
