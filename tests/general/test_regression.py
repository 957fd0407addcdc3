"""The regression schemes on general equations."""

import math
import pickle

import pytest
import torch
from general_equations import KINDS, Waves, errors, general

from bsde_torch import Box, InputError, Solution, models, regressors, schemes, solve
from bsde_torch.solver.solution import functions_of

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def everything():
    return solve(Waves(), 8, paths=256)


def test_all_kinds_at_once(everything):
    assert max(errors(Waves(), everything)) < 0.1
    t = torch.tensor(0.3, dtype=torch.float64)
    assert everything.mean(t).tolist() == pytest.approx([float(Waves().true_mean(t))], abs=0.08)
    assert everything.y0.tolist() == pytest.approx([1.0, 50.0], rel=0.04)


def test_shapes(everything):
    x = torch.zeros(5, 2, dtype=torch.float64)
    for t in (0.0, 0.125, 0.2, 0.5):
        assert everything.y(t, x).shape == (5, 2) and everything.z(t, x).shape == (5, 2, 2)
    assert torch.equal(everything.y(0, x)[0], everything.y0) and everything.z0.shape == (2, 2)
    assert everything.z(0.2, x[:0]).shape == (0, 2, 2)
    paths = everything.simulate(512)
    assert paths.y.shape == (9, 512, 2) and paths.z.shape == (8, 512, 2, 2)
    assert float(paths.x[0].std()) == pytest.approx(0.3, rel=0.1)


def test_saving_loading_and_pickling(everything, tmp_path):
    everything.save(tmp_path / "fit.pt")
    x = torch.full((3, 2), 0.1, dtype=torch.float64)
    for twin in (
        Solution.load(tmp_path / "fit.pt", Waves()),
        pickle.loads(pickle.dumps(everything)),
    ):
        assert torch.equal(twin.y0, everything.y0) and torch.equal(
            twin.mean(0.2), everything.mean(0.2)
        )
        assert torch.equal(twin.z(0.2, x), everything.z(0.2, x))


@slow
@pytest.mark.parametrize(
    "other",
    [{"spread": 0.31}, {"units": (1.0, 51.0)}, *({"kinds": set(KINDS) - {k}} for k in KINDS)],
)
def test_a_file_of_another_equation_is_refused(everything, tmp_path, other):
    everything.save(tmp_path / "fit.pt")
    with pytest.raises(InputError, match="another model"):
        Solution.load(tmp_path / "fit.pt", Waves(**other))


@pytest.mark.parametrize(
    ("scheme", "factor"),
    [
        (schemes.Explicit(), lambda a: torch.eye(2) + a),
        (schemes.DeepSplitting(), lambda a: torch.eye(2) + a),
        (schemes.Implicit(), lambda a: (torch.eye(2) - a).inverse()),
        (
            schemes.CrankNicolson(),
            lambda a: (torch.eye(2) - a / 2).inverse() @ (torch.eye(2) + a / 2),
        ),
    ],
)
def test_each_scheme_is_its_own_rule_on_a_linear_system(scheme, factor):
    mixing = torch.tensor([[-1.0, 6.0], [-3.0, 0.5]])
    model = general(
        size=2,
        driver=lambda t, x, y: y @ mixing.T.to(y),
        terminal=lambda x: torch.cat([x, x.square() / 2], 1),
    )
    wanted = factor(mixing / 4).matrix_power(4) @ torch.tensor([1.0, 1.0])
    assert solve(model, 4, scheme=scheme, paths=512).y0.tolist() == pytest.approx(
        wanted.tolist(), abs=0.01
    )


def test_components_that_others_give_are_not_fitted():
    solution = solve(models.BurgersSystem(8), 2, paths=256)
    assert len(functions_of(solution).fits[1].state["basis"]) == 2


def test_a_mean_field_on_which_plain_iteration_diverges():
    model = general(
        observed=lambda t, x, y: y[:, None], terminal=lambda x, mean: x[:, 0] - 4 * mean[0]
    )
    solution = solve(model, 4, paths=64)
    assert solution.y0 == pytest.approx(0.2, abs=0.01)
    assert float(solution.mean(1.0)) == pytest.approx(0.2, abs=0.01)


def test_more_noises_than_states_under_a_sigma_of_z():
    mixing = torch.tensor([[0.1, 0.0, 0.0], [0.0, 0.2, 0.0], [0.0, 0.0, -0.5]], dtype=torch.float64)
    solution = solve(general(diffusion=lambda t, x, z: (1 + z @ mixing)[:, None]), 2, paths=64)
    assert solution.z0.tolist() == pytest.approx([1 / 0.9, 1 / 0.8, 1 / 1.5], rel=1e-4)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_order_one(kind):
    coarse, fine = (errors(Waves([kind]), solve(Waves([kind]), n)) for n in (8, 32))
    assert max(fine) < 0.03 and all(3 < a / b < 5.5 for a, b in zip(coarse, fine, strict=True))


@slow
@pytest.mark.parametrize(
    "parts",
    [
        {"scheme": schemes.Implicit()},
        {"scheme": schemes.CrankNicolson()},
        {"scheme": schemes.DeepSplitting()},
        {"regressor": regressors.Polynomial(6)},
        {"regressor": regressors.Grid(24)},
        {"targets": "antithetic"},
        {"spacing": "graded"},
        {"start": Box(-1.0, 1.0)},
    ],
)
def test_other_parts_on_all_kinds(parts):
    assert max(errors(Waves(), solve(Waves(), 8, paths=1024, **parts))) < 0.15


@slow
def test_a_scheme_without_formulas_in_more_dimensions():
    model = Waves(dim=6)
    assert max(errors(model, solve(model, 8, scheme=schemes.DeepSplitting()))) < 0.2


@slow
@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (models.Pontryagin(), 32),
        (models.PriceImpact(), 64),
        (models.BurgersSystem(), 32),
        (models.CreditAdjustment(), 64),
        (models.UncertainVolatility(), 32),
    ],
)
def test_the_catalogue(model, steps):
    known = model.known_value()
    true = known.y0 if known else model.solution(model.x0.new_zeros(()), model.x0[None])[0]
    true = torch.as_tensor(true, dtype=torch.float64)
    assert (torch.as_tensor(solve(model, steps).y0) - true).norm() < 0.02 * true.norm()


@slow
def test_strong_coupling_is_continued_in_the_horizon():
    def torque(z):
        return -z[:, 1] / 0.2

    def cost(x):
        return 2 - 2 * x[:, 0].cos() + x[:, 1] ** 2

    def drift(t, x, z):
        return torch.stack([x[:, 1], 9.8 * x[:, 0].sin() - 0.1 * x[:, 1] + torque(z)], 1)

    pendulum = general(
        [0.0, 0.0], 2.0, drift=drift, diffusion=lambda t, x: 0.1,
        driver=lambda t, x, z: cost(x) + torque(z) ** 2, terminal=cost,
    )  # fmt: skip
    coarse, fine = (solve(pendulum, n).y0 for n in (64, 128))
    assert math.isclose(2 * fine - coarse, 1.003227, rel_tol=0.02)  # by a power series in x
