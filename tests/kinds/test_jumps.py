import math
import pickle

import pytest
import torch
from helpers import ROOT, assert_honest, events_in, results_in
from problems import black_scholes
from scipy import stats
from torch import distributions as laws

from bsde_torch import (
    CoupledFBSDE,
    InputError,
    JumpFBSDE,
    ModelWarning,
    Solution,
    compare,
    convergence,
    estimate,
    events,
    models,
    schemes,
    sensitivities,
    solve,
)
from bsde_torch.analysis.truth import find_truth
from bsde_torch.checks.probe import prepare
from bsde_torch.core.random import Stream
from bsde_torch.forward import Exact
from bsde_torch.regressors import Grid

slow = pytest.mark.slow
MERTON, MERTON_U = 0.2272662, 0.18891
GRID = {"regressor": Grid(100)}


class Wave(JumpFBSDE):
    """Φ = 2 + cos x and f = 0, so that u follows from the characteristic function of a jump."""

    def __init__(self, marks=None, intensity=1.0, sigma=0.5, size=lambda mark: mark, **others):
        super().__init__(0.0, 1.0, intensity, marks or laws.Normal(0.5, 0.6), **others)
        self.sigma, self.size = sigma, size

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return self.sigma

    def jump(self, t, x, mark):
        return self.size(mark)[:, None]

    def driver(self, t, x, y, z, jump_term):
        return 0 * y

    def terminal(self, x):
        return 2 + x[:, 0].cos()

    def value(self, characteristic):
        exponent = self.intensity * (characteristic - 1) - self.sigma**2 / 2
        return 2 + (math.e**exponent).real


def normal(mean, std):
    return math.e ** complex(-(std**2) / 2, mean)


def mixture(means=(-1.0, 0.5)):
    parts = laws.Normal(torch.tensor(means), torch.tensor([0.2, 0.4]))
    return laws.MixtureSameFamily(laws.Categorical(torch.tensor([0.3, 0.7])), parts)


def categories(chances=(0.25, 0.75)):
    return Wave(laws.Categorical(torch.tensor(chances)), size=lambda n: torch.tensor([-1, 0.5])[n])


def vectors():
    law = laws.MultivariateNormal(torch.tensor([0.1, 0.3]), torch.tensor([[0.2, 0.1], [0.1, 0.3]]))
    return Wave(law, size=lambda mark: mark.sum(1))


MARKS = {
    "vector": (vectors, normal(0.4, 0.7**0.5)),
    "category": (categories, 0.25 * normal(-1, 0) + 0.75 * normal(0.5, 0)),
    "mixture": (lambda: Wave(mixture()), 0.3 * normal(-1, 0.2) + 0.7 * normal(0.5, 0.4)),
    "count": (lambda: Wave(laws.Poisson(0.8)), math.e ** (0.8 * (normal(1, 0) - 1))),
    "no diffusion": (lambda: Wave(sigma=0.0), normal(0.5, 0.6)),
}


@pytest.mark.parametrize("name", MARKS)
def test_any_law_of_marks(name):
    make, characteristic = MARKS[name]
    assert solve(make(), 8, **GRID).y0 == pytest.approx(make().value(characteristic), abs=8e-3)


@slow
@pytest.mark.parametrize("name", MARKS)
def test_estimates_under_any_law_of_marks(name):
    make, characteristic = MARKS[name]
    assert_honest(estimate(make(), 2e-3), make().value(characteristic), 2e-3)


def test_the_seed_fixes_the_numbers_and_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    first, again, other = (solve(Wave(mixture()), 2, seed=seed, **GRID) for seed in (0, 0, 1))
    assert first.y0 == again.y0 != other.y0
    assert torch.equal(first.simulate(64).x, again.simulate(64).x)
    assert torch.equal(before, torch.get_rng_state())


@pytest.fixture(scope="module")
def merton():
    return solve(models.Merton(), 8, forward=Exact())


def test_y_z_and_the_jump_term(merton):
    model, x = models.Merton(), torch.tensor([[0.8], [1.0], [1.3]], dtype=torch.float64)
    assert merton.y0 == pytest.approx(MERTON, rel=5e-3)
    assert merton.z0.tolist() == pytest.approx([0.1643], rel=0.03)
    marks = model.marks.icdf((torch.arange(2000) + 0.5) / 2000)
    for t in (0.0, 0.3, 0.5):
        after = torch.stack([model.solution(t, one * marks[:, None].exp()).mean() for one in x])
        true = model.intensity * (after - model.solution(t, x))
        torch.testing.assert_close(merton.jump_term(t, x), true, rtol=0.05, atol=0)


def test_simulated_paths_jump_as_often_as_they_should():
    solution = solve(Wave(laws.Bernoulli(0.5), 3.0, sigma=0.0), 4, **GRID)
    paths = solution.simulate(4096)
    assert float(paths.x[-1].mean()) == pytest.approx(1.5, abs=4 * (1.5 / 4096) ** 0.5)
    assert paths.z.shape == (4, 4096, 1)
    torch.testing.assert_close(paths.jump_term[2], solution.jump_term(0.5, paths.x[2]))


def test_saving_and_pickling(merton, tmp_path):
    merton.save(tmp_path / "s.pt")
    x = torch.tensor([[0.9], [1.2]])
    for twin in (
        Solution.load(tmp_path / "s.pt", models.Merton()),
        pickle.loads(pickle.dumps(merton)),
    ):
        assert twin.y0 == merton.y0
        assert all(torch.equal(twin.jump_term(t, x), merton.jump_term(t, x)) for t in (0.3, 0.5))


@pytest.mark.parametrize(
    ("saved", "edited", "name"),
    [
        (Wave(), Wave(intensity=1.01), "intensity"),
        (Wave(), Wave(size=lambda mark: mark.clamp(min=0)), "jump"),
        (Wave(), Wave(laws.Laplace(0.5, 0.6 / 2**0.5)), "marks"),  # of the same mean and variance
        (Wave(mixture()), Wave(mixture((-1.01, 0.5))), "marks"),
        (categories(), categories((0.251, 0.749)), "marks"),
        (Wave(), vectors(), "marks|jump|drift"),
    ],
)
def test_a_solution_of_other_jumps_is_refused(saved, edited, name, tmp_path):
    solve(saved, 1, **GRID).save(tmp_path / "s.pt")
    Solution.load(tmp_path / "s.pt", saved)
    with pytest.raises(InputError, match=name):
        Solution.load(tmp_path / "s.pt", edited)


def test_no_intensity_gives_the_plain_value():
    solution = solve(models.Merton(intensity=0.0), 4, forward=Exact(), **GRID)
    assert solution.y0 == pytest.approx(black_scholes(1, 0.9, 0.05, 0.0625, 1), rel=2e-3)
    assert not solution.simulate(8).jump_term.any()


def rebate(x):
    """Nothing on the barrier at −5, and 5 where a jump lands."""
    return 5 * (-5 - x[:, 0]).clamp(max=1)


class Ruin(Wave):
    """Half of the jumps cross a barrier that the diffusion cannot reach."""

    def __init__(self):
        barrier = events.Barrier(lambda t, x: x[:, 0] + 5, lambda t, x: rebate(x))
        super().__init__(laws.Bernoulli(0.5), size=lambda mark: -10 * mark, events=[barrier])

    def terminal(self, x):
        return 1 + x[:, 0]

    truth = 5 - 4 * math.exp(-0.5)


def test_a_jump_across_a_barrier():
    solution = solve(Ruin(), 4, **GRID)
    assert solution.y0 == pytest.approx(Ruin.truth, rel=2e-3)
    paths = solution.simulate(4096)
    ended = paths.ended_by == 0
    assert float(ended.double().mean()) == pytest.approx(1 - math.exp(-0.5), abs=4 * 0.5 / 64)
    torch.testing.assert_close(paths.y[-1, ended], rebate(paths.x[-1, ended]))


@slow
def test_an_estimate_with_a_jump_across_a_barrier():
    assert_honest(estimate(Ruin(), 2e-3), Ruin.truth, 2e-3)


@slow
@pytest.mark.parametrize(
    "keys",
    [
        {"intensity": 0.0},
        {"intensity": 0.01, "jump_mean": 1.5, "strike": 2.0, "sigma": 0.15},
        {"intensity": 50.0, "jump_mean": -0.005, "jump_std": 0.03},
    ],
    ids=["none", "rare and large", "fifty small"],
)
def test_extreme_intensities(keys):
    model = models.Merton(**keys)
    assert_honest(
        estimate(model, 5e-3, max_seconds=60), float(model.solution(0.0, model.x0[None])), 5e-3
    )


@slow
def test_derivatives_in_the_intensity_and_the_marks():
    def value(**keys):
        return float(models.Merton(**keys).solution(0.0, torch.ones(1, 1, dtype=torch.float64)))

    at = {"intensity": 0.3, "jump_mean": 0.5}
    found = sensitivities(models.Merton, at, rtol=2e-2, max_seconds=120)
    for name, number in at.items():
        true = (value(**{name: number + 1e-4}) - value(**{name: number - 1e-4})) / 2e-4
        assert abs(found[name].value - true) <= 2 * found[name].half_width <= 0.1 * true


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Wave(intensity=-1), "intensity"),
        (lambda: Wave(intensity=501), "intensity × horizon must be at most 500"),
        (lambda: Wave(stats.norm()), "marks must be an object of torch.distributions"),
        (lambda: Wave(laws.Normal(torch.zeros(2, 2), 1)), "marks must be numbers or vectors"),
        (lambda: Wave(laws.Normal(torch.zeros(3), 1)), r"jump must return.*`marks`.*\(paths, 3\)"),
        (lambda: Wave(size=lambda mark: mark - mark.mean()), "jump mixes the rows"),
        (lambda: Wave(size=lambda mark: torch.randn_like(mark)), "jump draws random"),
        (lambda: Wave(size=lambda mark: mark.log()), "jump must return finite"),
        (lambda: type("Both", (Wave, CoupledFBSDE), {})(), "both jumps and coupling"),
        (lambda: type("Both", (CoupledFBSDE, Wave), {})(), "both jumps and coupling"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        prepare(make())


def test_the_scan_in_time_and_the_search_for_discontinuities_read_jump():
    class Switching(Wave):
        def jump(self, t, x, mark):
            return mark[:, None] * (1 + (t > 0.3)) * (1 + (x > 0.1))

    traits = prepare(Switching()).traits
    assert traits.timeline.breaks == pytest.approx((0.3,)) and traits.discontinuous == ("jump",)


def test_a_forgotten_compensator_is_caught():
    class Slip(models.Merton):
        def drift(self, t, x):
            return self.rate * x

        exact_step = None

    class VectorSlip(models.JumpWaves):
        def jump(self, t, x, mark):
            return super().jump(t, x, mark - 0.05)

    with pytest.warns(ModelWarning, match="compensator"):
        solve(Slip(), 1, **GRID)
    with pytest.raises(InputError, match="compensator"):
        find_truth(VectorSlip(3), prepare(VectorSlip(3)))


def test_all_grids_share_the_jumps():
    equation = prepare(Wave(intensity=5.0))

    def sums(steps):
        gaussians = iter([equation.x0.new_zeros(512, 1)] * steps)
        dates, stream = [k / steps for k in range(steps + 1)], Stream(equation.x0, "test")
        noises = equation.jumps.along(gaussians, dates, stream)
        return torch.stack([noise[:, 1:].view(512, -1, 2).sum(1) for noise in noises])

    coarse, fine = sums(3), sums(12)
    torch.testing.assert_close(fine.unflatten(0, (3, 4)).sum(1), coarse)
    assert coarse[..., 0].mean(1).tolist() == pytest.approx([5 / 3] * 3, abs=4 * (5 / 1536) ** 0.5)


@slow
def test_train_measures_all_errors_and_gives_no_verdict(cli):
    done = cli("train", "model=merton", "regressor=grid", "steps=[4,16]", "eval_paths=128")
    assert done.status == 0, done.err
    found = results_in("run")
    coarse, fine = (run["errors"] for run in found["runs"])
    for name in ("x_strong", "y_strong", "z_strong", "jump_strong"):
        assert fine[name] < 0.75 * coarse[name]
    assert all(rate["theory"] is None for rate in found["rates"].values())
    tags = " ".join(events_in("run").Tags()["scalars"])
    assert all(name in tags for name in ("y0", "x_strong", "y_strong", "z_strong", "jump_strong"))


def test_a_study_measures_the_jump_term_against_the_closed_form():
    errors = ["x_strong", "jump_strong"]
    study = convergence(
        models.Merton(), [2, 8], errors=errors, eval_paths=32, forward=Exact(), regressor=Grid(400)
    )
    coarse, fine = (run["errors"] for run in study.results["runs"])
    assert fine["x_strong"] < 1e-12 and fine["jump_strong"] < 0.5 * coarse["jump_strong"]
    assert study.rates["jump_strong"].theory is None


@slow
def test_a_comparison(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from recurrent import Recurrent

    methods = {"explicit": schemes.Explicit(), "lstm": Recurrent(50), "deep": schemes.DeepBSDE(50)}
    equations = {"waves": models.JumpWaves(2), "no closed form": Wave()}
    board = compare(equations, methods, steps=4, repeats=1, eval_paths=64)
    assert [record["status"] for record in board.records()] == ["ok"] * 6


def test_levels_are_compared_with_each_other_on_the_same_jumps():
    study = convergence(Wave(), [4, 8], eval_paths=64, **GRID)
    for run in study.results["runs"]:
        # The steps are exact here, so any other jump would show in X.
        assert run["errors"]["x_strong"] < 1e-12 and 0 < run["errors"]["jump_strong"] < 0.1


class OneStep(schemes.PathScheme):
    """A loss that knows nothing of jumps."""

    def loss(self, network, paths):
        y, z = self.evaluate(network, paths)
        change = (z * paths.dw).sum(-1) - paths.h[:, None] * paths.driver(y[:-1], z)
        return (y[1:] - y[:-1] - change).square().sum(0).mean()


class Averse(Wave):
    """f = U doubles the intensity, so Y_0 needs the right U."""

    def driver(self, t, x, y, z, jump_term):
        return jump_term


@pytest.mark.parametrize(
    "scheme",
    [
        schemes.DBDP1(first_iterations=150, iterations=60),
        schemes.DeepBSDE(200, 256, 3e-2),
        OneStep(150, 32, width=32),
        *(
            pytest.param(scheme, marks=slow)
            for scheme in (
                schemes.Implicit(), schemes.CrankNicolson(), schemes.DeepSplitting(),
                schemes.Multistep(first_iterations=150, iterations=60), schemes.Additive(400),
                schemes.Unbiased(400), schemes.FBSNN(400, 32, 1e-2, depth=2),
            )
        ),
    ],
    ids=lambda scheme: type(scheme).__name__,
)  # fmt: skip
def test_schemes_learn_the_jump_term(scheme, tmp_path):
    truth, x0 = Wave(intensity=2.0).value(normal(0.5, 0.6)), torch.zeros(1, 1)
    solution = solve(Averse(), 8, scheme=scheme, paths=8192 if hasattr(scheme, "batch") else None)
    assert solution.y0 == pytest.approx(truth, abs=0.05)
    jump_term = (normal(0.5, 0.6) - 1) * math.e ** (2 * (normal(0.5, 0.6) - 1) - 0.125)
    assert float(solution.jump_term(0.0, x0)) == pytest.approx(jump_term.real, abs=0.1)
    solution.save(tmp_path / "s.pt")
    own = {"scheme": scheme} if isinstance(scheme, OneStep) else {}
    loaded, paths = Solution.load(tmp_path / "s.pt", Averse(), **own), solution.simulate(8)
    torch.testing.assert_close(loaded.jump_term(0.5, paths.x[4]), paths.jump_term[4])


@pytest.mark.parametrize("scheme", [schemes.DBDP2(), schemes.Heun()], ids=repr)
def test_other_schemes_are_refused_by_name(scheme):
    with pytest.raises(InputError, match=f"{type(scheme).__name__} cannot solve .* jumps"):
        solve(Wave(), scheme=scheme)
