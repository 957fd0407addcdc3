import math

import pytest
import torch
from helpers import ROOT, numbers
from problems import toy
from recurrent import Recurrent
from torch import nn
from two_steps import TwoSteps

from bsde_torch import Box, Diverged, InputError, Solution, compare, convergence, models, solve
from bsde_torch.forward import ForwardStep
from bsde_torch.regressors import Regressor
from bsde_torch.schemes import (
    FBSNN,
    Additive,
    DeepBSDE,
    Heun,
    PathScheme,
    RegressionScheme,
    Scheme,
    Unbiased,
)
from bsde_torch.solver.solve import plan_level
from bsde_torch.training.paths import PathSource

SQUARE = toy(terminal=lambda x: x[:, 0] ** 2)


def batch(model, steps, size, **keys):
    level = plan_level(model, steps, scheme=Additive(), **keys)
    return PathSource(level.method, level.steps).sample("test", size)


def method(**members):
    return type("Mine", (PathScheme,), members)(2)


@pytest.mark.parametrize("drift", [0.0, 0.5])
def test_the_means_of_the_losses(drift):
    # For this u, R_k = ΔW_k² − h + drift·h, with variance 2h². Heun's rule leaves drift·h alone.
    def u(t, x):
        return x[..., 0] ** 2 + (1 - drift) * (1 - t)

    steps, h = 4, 0.25
    left = torch.arange(1.0, steps + 1)
    means = {
        FBSNN: steps * (2 + drift**2) * h**2,
        Additive: float((2 * left + (drift * left) ** 2).mean()) * h**2,
        Unbiased: drift**2,
    }
    source = batch(SQUARE, steps, 2).source
    batches = [source.sample(str(index), 1000) for index in range(20)]
    for kind, mean in means.items():
        losses = torch.stack([kind().loss(u, paths) for paths in batches]).detach()
        stderr = float(losses.std()) / math.sqrt(len(losses))
        assert abs(float(losses.mean()) - mean) < 4 * stderr < 0.05, kind
    assert Heun().loss(u, batches[0]).item() == pytest.approx(drift**2, abs=1e-12)


def test_heun_has_no_bias_under_dense_noise_that_depends_on_x():
    mixing = torch.tensor([[0.3, 0.1, 0.2], [0.0, 0.4, -0.2]], dtype=torch.float64)
    model = toy(
        [1.0, 2.0], drift=lambda t, x: 0.2 * x, diffusion=lambda t, x: x[..., None] * mixing,
        driver=lambda t, x, y, z: -0.3 * y, terminal=lambda x: x.prod(1),
    )  # fmt: skip

    def u(t, x):
        return x.prod(-1) * torch.exp((0.4 + mixing[0] @ mixing[1] - 0.3) * (1 - t))

    # A step misses by O(h^(3/2)), so the loss T Σ R²/h is O(h). A wrong term would leave O(1).
    coarse, fine = (Heun().loss(u, batch(model, steps, 256)).item() for steps in (8, 64))
    assert fine < coarse / 4


@pytest.mark.parametrize(
    ("terminal", "exact"),
    [
        (lambda x: x.sum(1), True),
        (lambda x: (2 * x).sin().prod(1), True),
        (lambda x: (x.mean(1) - 1).relu(), False),
        (lambda x: x.amax(1) + x.square().mean(1), False),
    ],
)
def test_heun_keeps_a_kink_out_of_its_network(terminal, exact):
    paths = batch(toy([0.0] * 3, terminal=terminal), 2, 1024)
    assert Heun().network(paths).exact_terminal == exact
    assert Additive().network(paths).exact_terminal


def test_a_batch_holds_the_equation_along_its_paths():
    model = toy(
        [0.0, 1.0],
        drift=lambda t, x: -x if t < 0.5 else x,  # so it cannot be called on all dates at once
        diffusion=lambda t, x: (1 + t) * torch.ones_like(x),
        driver=lambda t, x, y, z: y.mul_(t) + z.sum(1),
    )
    paths = batch(model, None, 5, dates=[0, 0.25, 0.5, 1])
    t, h, x = paths.t[:-1, None, None], paths.h[:, None, None], paths.x[:-1]
    centre = x + h * x.where(t >= 0.5, -x)
    torch.testing.assert_close(paths.x[1:], centre + (1 + t) * paths.dw)
    torch.testing.assert_close(x + h * paths.drift + paths.diffusion * paths.dw, paths.x[1:])
    y = x[..., 0].clone()
    torch.testing.assert_close(paths.driver(y, x), t[..., 0] * y + x.sum(-1))
    first, second = paths.successors(4), paths.successors(4)
    torch.testing.assert_close(first[:2].mean(0), centre)
    assert first.shape == (4, 3, 5, 2) and (first != second).all() and (first[0] != first[2]).all()


def test_a_driver_that_ignored_y_at_first_is_still_given_the_right_y():
    paths = batch(toy(driver=lambda t, x, y, z: (y - 10).relu() + z[:, 0]), 3, 4)
    z = torch.ones_like(paths.dw)
    for start in (0.0, 20.0):
        y = paths.run_forward(z.new_tensor(start), z)
        torch.testing.assert_close(y.diff(dim=0), paths.increments(y[:-1], z))


def summed(self, network, paths):
    return self.evaluate(network, paths)[0].square().mean()


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({}, "Mine has no `loss`"),
        ({"loss": lambda s, n, p: s.evaluate(n, p)[0]}, r"Mine.loss must return a scalar"),
        ({"loss": lambda s, n, p: summed(s, n, p).item()}, "scalar tensor, got float"),
        ({"loss": lambda s, n, p: summed(s, n, p).detach()}, "Mine.loss has no gradient"),
        ({"loss": lambda s, n, p: p.driver(*s.evaluate(n, p))}, r"paths.driver: y must have"),
        ({"loss": lambda s, n, p: n(p.t, p.x).mean()}, r"pass paths.t\[:, None\]"),
        ({"loss": lambda s, n, p: (p.h * p.terminal).sum()}, r"Mine.loss failed at `.*p.h \* p"),
        ({"loss": summed, "network": lambda s, p: nn.LSTM(1, 2)}, "no `evaluate`"),
        ({"loss": summed, "network": lambda s, p: None}, "must return a torch.nn.Module"),
        ({"loss": summed, "evaluate": lambda s, n, p: p.x}, r"the pair \(y, z\)"),
        ({"loss": summed, "evaluate": lambda s, n, p: (p.x, p.dw)}, r"y must have shape \(N \+ 1"),
        ({"loss": summed, "evaluate": lambda s, n, p: (p.x[..., 0], p.x)}, "z must have shape"),
        ({"loss": summed, "__init__": lambda s, _: nn.Module.__init__(s)}, "must call super"),
    ],
)
def test_slips_are_refused_by_name(members, words):
    with pytest.raises(InputError, match=words):
        solve(SQUARE, 3, scheme=method(**members))


def test_a_nan_is_traced_to_the_driver():
    model = toy(driver=lambda t, x, y, z: (3.0 - y).sqrt(), terminal=lambda x: 2.9 + 0 * x[:, 0])
    with pytest.raises(Diverged, match=r"Toy.driver\(.*\) is NaN"):
        solve(model, 4, scheme=Additive(40))


def test_one_network_gives_u_at_any_time_and_keeps_its_shape_in_a_file(tmp_path):
    scheme = Unbiased(150, width=16, depth=1)
    solution = solve(SQUARE, 4, scheme=scheme, start=Box(-1, 1))
    solution.save(tmp_path / "s.pt")
    x = torch.tensor([[-0.8], [0.5]], dtype=torch.float64, requires_grad=True)
    loaded = Solution.load(tmp_path / "s.pt", SQUARE)
    for t in (0.0, 0.3, 0.9):
        y = loaded.y(t, x)
        assert torch.equal(y, solution.y(t, x))
        torch.testing.assert_close(y, x[:, 0] ** 2 + 1 - t, atol=0.1, rtol=0)
        torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], loaded.z(t, x))
    assert loaded.training.iterations == 150 and loaded.training.parameters == 3 * 16 + 17


@pytest.mark.slow
def test_the_loop_adds_the_terminal_penalty():
    # The loss alone is met as well by u plus any constant.
    model = toy(terminal=lambda x: x[:, 0], driver=lambda t, x, y, z: 1 + 0 * y)
    scheme = TwoSteps(200, exact_terminal=False)
    assert solve(model, 4, scheme=scheme).y0 == pytest.approx(1.0, abs=0.05)
    with pytest.raises(InputError, match="exact_terminal=false"):
        solve(models.Digital(), 2, scheme=Additive(exact_terminal=True))


@pytest.mark.slow
def test_another_architecture_has_values_along_paths_only(tmp_path):
    model = toy(terminal=lambda x: 5 + x[:, 0], driver=lambda t, x, y, z: z[:, 0])
    solution = solve(model, 4, scheme=Recurrent(400))
    t, x, y, z = solution.simulate(64)
    assert (y - (6 - t[:, None] + x[..., 0])).square().mean() < 0.1**2
    assert (z - 1).square().mean() < 0.1**2 and solution.y0 == pytest.approx(float(y[0, 0]))
    with pytest.raises(InputError, match=r"no function u\(t, x\)"):
        solution.y(0.5, x[2])
    solution.save(tmp_path / "s.pt")
    assert torch.equal(
        Solution.load(tmp_path / "s.pt", model, scheme=Recurrent()).simulate(64).y, y
    )


@pytest.mark.parametrize("kind", [TwoSteps, Recurrent])
def test_the_examples_in_a_study_and_a_comparison(kind):
    for model in (models.Barenblatt(dim=4), toy([0.0] * 4)):  # with a known u, and without
        study = convergence(model, [2, 4], scheme=kind(3), eval_paths=32)
        assert 0 < study.runs[-1].errors["y_strong"] < math.inf
    board = compare({"b": models.Barenblatt(dim=4)}, {"mine": kind(5)}, steps=2, repeats=1)
    assert 0 < board.records()[0]["u"] < 1


@pytest.mark.parametrize(("name", "lines"), [("two_steps", 15), ("recurrent", 25)])
def test_the_examples_are_short_and_in_the_manual(name, lines):
    source = (ROOT / "examples" / f"{name}.py").read_text()
    assert source in (ROOT / "docs" / "training.md").read_text()
    assert len(source.splitlines()) < lines


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_steps", "recurrent"])
def test_the_examples_on_the_command_line(cli, name):
    words = ("--config-dir", ROOT / "examples" / "conf", f"scheme={name}", "scheme.iterations=20")
    words += ("model=kepler", "steps=[2,4]", "eval_paths=64")
    assert cli("train", *words).status == 0
    assert cli("compare", *words, "repeats=1", "hydra.run.dir=board").status == 0
    assert [run["y0"] for run in numbers("board")] == [run["y0"] for run in numbers("run")]


@pytest.mark.slow
def test_the_newer_losses_remove_most_of_eulers_error():
    class Euler(PathScheme):
        loss = FBSNN.loss

    kinds = {"euler": Euler, "additive": Additive, "unbiased": Unbiased, "heun": Heun}
    methods = {name: kind(1000) for name, kind in kinds.items()}
    board = compare({"b": models.Barenblatt(dim=4)}, methods, steps=16, repeats=1)
    euler, *others = (record["u"] for record in board.records())
    assert max(others) < euler / 2


def test_deep_bsde_takes_a_single_step():
    model = toy(terminal=lambda x: 2 + x[:, 0])
    solution = solve(model, 1, scheme=DeepBSDE(300, rate=0.03))
    assert (solution.y0, float(solution.z0)) == pytest.approx((2.0, 1.0), abs=0.01)


@pytest.mark.parametrize(
    ("key", "base", "lacking"),
    [
        ("scheme", Scheme, "default_paths"),
        ("scheme", RegressionScheme, "target"),
        ("regressor", Regressor, "fit"),
        ("forward", ForwardStep, "forward"),
    ],
)
def test_a_part_is_told_which_method_it_lacks(key, base, lacking):
    with pytest.raises(InputError, match=f"Mine has no `{lacking}`; write {lacking}\\(self, "):
        solve(SQUARE, steps=2, **{key: type("Mine", (base,), {})()})
