"""Methods in phases, and what `paths` gives them."""

import copy
import pickle
import time

import pytest
import torch
from adam_then_lbfgs import AdamThenLBFGS
from helpers import ROOT, numbers, run_script
from methods import MODEL, fitted, noisy
from problems import toy

from bsde_torch import InputError, Solution, models, solve
from bsde_torch.regressors import Network
from bsde_torch.schemes import (
    DBDP1,
    FBSNN,
    Additive,
    DeepBSDE,
    DeepPicard,
    Diffusion,
    Martingale,
    Phase,
    Unbiased,
    UnEM,
)
from bsde_torch.solver.solve import plan_level
from bsde_torch.training import loop

LIGHTNING = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")


def in_phases(make, **keys):
    class Phased(Additive):
        def phases(self, network):
            return make(self, network)

    return Phased(**{"iterations": 12} | keys)


class Targets(Additive):
    """Two rounds that regress u on fixed Monte Carlo values, the second against a critic."""

    def network(self, paths):
        network = super().network(paths)
        network.critic = torch.nn.Linear(2, 1)
        return network

    def phases(self, network):
        critic = Phase(self.criticise, parameters=network.critic)
        return [Phase(self.fit, begin=self.draw), Phase(self.fit, begin=self.draw, against=critic)]

    def draw(self, network, paths):
        return {"x": paths.x[1], "y": paths.restart(paths.t[1], paths.x[1], 2).terminal}

    def fit(self, network, paths):
        data = paths.prepared
        return (network(paths.t[1], data["x"]) - data["y"] + torch.randn(())).square().mean()

    def criticise(self, network, paths):
        return (network.critic(paths.x[-1])[:, 0] - paths.terminal).square().mean()


@pytest.fixture
def now(monkeypatch):
    """A clock that only the test's methods move."""
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    return clock


def test_phases_share_the_iterations_and_have_their_own_paths_and_progress():
    def make(scheme, network):
        def noted(network, paths):
            if network.training:
                scheme.seen.append((*paths.x.shape[:2], paths.progress, float(paths.x.sum())))
            return scheme.loss(network, paths)

        return [Phase(noted, share=2, steps=2), Phase(noted, batch=7, fixed=True)]

    scheme = in_phases(make)
    scheme.seen = []
    assert solve(MODEL, 4, scheme=scheme).training.iterations == 12
    first, second = scheme.seen[:8], scheme.seen[8:]
    assert [row[:3] for row in first] == [(3, 16, k / 8) for k in range(8)]
    assert [row[:3] for row in second] == [(5, 7, k / 4) for k in range(4)]
    assert len({row[3] for row in first}) == 8 and len({row[3] for row in second}) == 1


def test_each_side_trains_its_own_parameters():
    def weights(critic_rate):
        def make(scheme, network):
            own = Phase(scheme.criticise, parameters=network.critic, rate=critic_rate)
            return [Phase(scheme.loss, against=own)]

        scheme = type("Own", (Targets,), {"phases": make})(5)
        network = solve(MODEL, 3, scheme=scheme).network
        return network.critic.weight, next(network.body.parameters())

    (slow, body), (fast, same) = weights(1e-3), weights(0.1)
    assert torch.equal(body, same) and not torch.allclose(slow, fast)


@pytest.mark.parametrize("scheme", [Targets(12), DeepPicard(12, rounds=3), AdamThenLBFGS(22)])
@pytest.mark.parametrize("stop", [0.3, 0.95])
def test_an_interrupted_fit_ends_as_an_unbroken_one(tmp_path, monkeypatch, scheme, stop):
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0.0)
    stop = min(stop, 1 - 1 / scheme.iterations)
    whole, _, course = fitted(None, scheme)
    with pytest.raises(KeyboardInterrupt):
        fitted(tmp_path / "c.pt", scheme, stop=stop)
    resumed, fractions, readings = fitted(tmp_path / "c.pt", scheme)
    assert fractions[0] > stop - 0.2 and readings == course and resumed.y0 == whole.y0


@pytest.mark.parametrize("version", [1, 2])
def test_stored_checkpoints_go_on(tmp_path, version):
    """Each was interrupted after eight of twelve iterations."""
    scheme, file = Additive(12, width=4), tmp_path / "c.pt"
    file.write_bytes((ROOT / f"tests/fixtures/checkpoints/format{version}.pt").read_bytes())
    assert torch.load(file)["format"] == version
    resumed, fractions, _ = fitted(file, scheme, model=models.Logistic())
    assert fractions[0] == 8 / 12
    assert resumed.y0 == pytest.approx(fitted(None, scheme, model=models.Logistic())[0].y0, 1e-6)


@pytest.mark.parametrize(
    "cost",
    [
        lambda k: 0.1 * (k > 80),
        lambda k: 1.5 * (k == 0),
        lambda k: 0.05 * (k < 20),
        lambda k: k / 4e3,
    ],
)
def test_seconds_are_kept_when_iterations_change_in_cost(now, cost):
    class Uneven(Additive):
        def loss(self, network, paths):
            now[0] += 0.01 + cost(len(self.progress))
            self.progress.append(paths.progress)
            return super().loss(network, paths)

    scheme = Uneven(seconds=3)
    scheme.progress = []
    record = solve(MODEL, 2, scheme=scheme).training
    assert record.seconds == pytest.approx(3, rel=0.1) and record.replanned
    assert record.iterations == len(scheme.progress) > 50
    assert scheme.progress == sorted(scheme.progress) and 0.95 < scheme.progress[-1] < 1


def test_the_network_and_each_begin_are_on_the_clock(now):
    class Dear(Additive):
        def network(self, paths):
            now[0] += 1
            return super().network(paths)

        def phases(self, network):
            return [Phase(self.loss, begin=self.wait, share=share) for share in (1, 3)]

        def wait(self, network, paths):
            now[0] += 0.25

        def loss(self, network, paths):
            now[0] += 1 / 32
            return super().loss(network, paths)

    record = solve(MODEL, 2, scheme=Dear(seconds=3)).training
    assert (record.seconds, record.iterations) == (3, 48)
    with pytest.warns(UserWarning, match="took 1.6 s of a budget of 0.5 s"):
        solve(MODEL, 2, scheme=Dear(seconds=0.5))


def test_the_rates_of_parameter_groups_keep_their_proportions():
    def halves(parameters, lr):
        groups = [{"params": parameters[:2]}, {"params": parameters[2:], "lr": lr / 100}]
        made.append(torch.optim.Adam(groups, lr))
        return made[-1]

    made = []
    solve(MODEL, 2, scheme=Additive(4, optimizer=halves))
    fast, slow = (group["lr"] for group in made[-1].param_groups)
    assert fast == pytest.approx(100 * slow) and fast < 0.002


def test_what_a_fit_leaves_on_its_scheme_does_not_reach_the_next():
    class WarmsUp(Additive):
        calls = 0

        def loss(self, network, paths):
            self.calls += 1
            self.seen["all"].append(1)
            return min(self.calls * len(self.seen["all"]) / 50, 1) * super().loss(network, paths)

    scheme = WarmsUp(10)
    scheme.seen = {"all": []}
    first, second = (solve(MODEL, 2, scheme=scheme).y0 for _ in range(2))
    assert first == second and scheme.calls == len(scheme.seen["all"]) == 10
    scheme.calls = 30  # the user's own change stays
    assert solve(MODEL, 2, scheme=scheme).y0 != first and scheme.calls == 40


def pilot(model, steps=4):
    scheme = Additive()
    fit = scheme.fit_of(plan_level(model, steps, scheme=scheme))
    return fit.network, fit.source.pilot()


def test_restarted_paths_follow_the_equation_from_their_time():
    model = toy([0.0], drift=lambda t, x: t + 0 * x, driver=lambda t, x, y, z: t + y)
    _, paths = pilot(model)
    x = torch.ones(20_000, 1, dtype=torch.float64)
    short, again = (paths.restart(0.25, x, 2, until=0.75) for _ in range(2))
    assert short.t.tolist() == [0.25, 0.5, 0.75] and not torch.equal(short.dw, again.dw)
    sigma = paths.equation.diffusion(0.25, x)
    torch.testing.assert_close(short.x[-1], x + 0.25 * (0.25 + 0.5) + sigma * short.dw.sum(0))
    assert float(short.dw.var()) == pytest.approx(0.25, rel=0.03)
    assert torch.equal(short.terminal, paths.equation.terminal(short.x[-1]))
    assert short.driver(short.x[:-1, :, 0] * 0, short.dw)[:, 0].tolist() == [0.25, 0.5]
    assert paths.restart(0.5, x[:2], 1).t[-1] == 1 and not hasattr(paths.equation, "solution")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda s, n: [], "must return a list of schemes.Phase"),
        (lambda s, n: [Phase(0.5)], "loss must be a function"),
        (lambda s, n: [Phase(s.loss, share=0)], "share must be greater than 0"),
        (lambda s, n: [Phase(s.loss, parameters=torch.nn.Linear(1, 1))], "belong to the network"),
        (lambda s, n: [Phase(s.loss, begin=lambda n, p: {"k": 1})], "dictionary of tensors"),
        (lambda s, n: [Phase(s.loss, against=Phase(s.loss, share=2))], "no `share` or"),
        (lambda s, n: [Phase(s.loss), Phase(lambda n, p: p.terminal)], "must return a scalar"),
        (lambda s, n: [Phase(lambda n, p: p.restart(1.0, p.x[0], 2))], "t < until ≤ T"),
        (lambda s, n: [Phase(lambda n, p: p.equation.drift(p.t, p.x[0]))], "t must be one number"),
    ],
)
def test_a_slip_is_refused_by_name(make, expected):
    with pytest.raises(InputError, match=expected):
        solve(MODEL, 2, scheme=in_phases(make))


def test_a_warm_start_begins_from_the_weights_at_any_n(tmp_path):
    solve(MODEL, 2, scheme=Additive(20)).save(tmp_path / "s.pt")
    coarse, x = Solution.load(tmp_path / "s.pt", MODEL), MODEL.x0[None] + 0.3
    fine = solve(MODEL, 5, scheme=Martingale(1, rate=1e-12), warm_start=coarse)
    torch.testing.assert_close(fine.y(0.5, x), coarse.y(0.5, x))
    torch.testing.assert_close(fine.network(0.5, x).detach(), coarse.y(0.5, x))
    next(coarse.network.parameters()).data.zero_()
    torch.testing.assert_close(fine.y(0.5, x), coarse.y(0.5, x))
    for scheme in (Additive(1, width=8), Additive(1, exact_terminal=False), DBDP1(), DeepBSDE()):
        with pytest.raises(InputError, match="warm_start"):
            solve(MODEL, 2, scheme=scheme, warm_start=coarse)
    with pytest.raises(InputError, match="a fit for each date"):
        _ = solve(MODEL, 1).network


def test_the_diffusion_loss_lies_between_the_euler_and_the_additive_loss():
    network, paths = pilot(MODEL)
    short, whole = (Diffusion(duration=d).loss(network, paths) for d in (0.25, 1))
    torch.testing.assert_close(4 * short, FBSNN().loss(network, paths))
    torch.testing.assert_close(whole, Additive().loss(network, paths))


def test_the_two_unbiased_losses_have_one_mean():
    network, paths = pilot(MODEL)
    plain, mirrored = (float(s.loss(network, paths).detach()) for s in (UnEM(), Unbiased()))
    assert plain == pytest.approx(mirrored, rel=0.02) and plain != mirrored


def test_the_targets_of_picard_s_iteration_are_feynman_kac_means():
    """With f = 0 and Φ = x², u = x² + T − t and Z = 2x, whatever the last round was."""
    model = toy(
        [1.0], drift=lambda t, x: 0 * x, diffusion=lambda t, x: 1 + 0 * x,
        driver=lambda t, x, y, z: 0 * y, terminal=lambda x: x[:, 0] ** 2,
    )  # fmt: skip
    network, paths = pilot(model)
    paths = paths.restart(0.0, paths.x[0].repeat(40, 1), 4)
    scheme = DeepPicard()
    paths.prepared = scheme.freeze(copy.deepcopy(network), paths)
    y, z = scheme.targets(network, paths)
    assert float(y[0].mean()) == pytest.approx(2, abs=0.02)
    assert float(z[0].mean()) == pytest.approx(2, abs=0.06)


@pytest.mark.parametrize(
    "scheme",
    [DeepPicard(160, rate=0.03), Diffusion(150), Martingale(150), UnEM(100), AdamThenLBFGS(60)],
)
def test_the_published_methods_find_u(scheme):
    model, x = models.Logistic(), torch.linspace(-1, 1, 5, dtype=torch.float64)[:, None]
    true = model.solution(0.25, x)
    assert (model.terminal(x) - true).abs().min() > 0.09
    torch.testing.assert_close(solve(model, 8, scheme=scheme).y(0.25, x), true, atol=0.03, rtol=0)


def trainer(folder, steps, **keys):
    import lightning

    keys = {"accelerator": "cpu", "enable_progress_bar": False, "logger": False} | keys
    return lightning.Trainer(max_steps=steps, default_root_dir=folder, **keys)


@pytest.mark.slow
@LIGHTNING
def test_lightning_takes_the_same_steps_through_phases_and_a_checkpoint(tmp_path):
    from lightning.pytorch.callbacks import ModelCheckpoint

    ours = solve(MODEL, 3, scheme=Targets(160))
    module = Targets().lightning_module(MODEL, 3)
    trainer(tmp_path, 160, callbacks=[ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)]).fit(
        module
    )
    assert module.solution().y0 == ours.y0 and module.solution().training.iterations == 160
    again = Targets().lightning_module(MODEL, 3)
    trainer(tmp_path, 160).fit(again, ckpt_path=tmp_path / "step=100.ckpt")
    assert again.solution().y0 == ours.y0
    other = Targets().lightning_module(toy([0.0, 0.5]), 3)
    with pytest.raises(InputError, match="another equation"):
        trainer(tmp_path, 160).fit(other, ckpt_path=tmp_path / "step=100.ckpt")


@pytest.mark.slow
@LIGHTNING
def test_a_lightning_module_is_pickled_loaded_and_tuned(tmp_path):
    from lightning.pytorch.tuner import Tuner

    keys = {"model": models.Logistic(), "steps": 3}
    module = Additive().lightning_module(**keys)
    found = Tuner(trainer(tmp_path, 100)).lr_find(module, min_lr=1e-5, num_training=30)
    assert module.lr == found.suggestion()
    (own := trainer(tmp_path, 20)).fit(module)
    own.save_checkpoint(tmp_path / "last.ckpt")
    loaded = type(module).load_from_checkpoint(tmp_path / "last.ckpt", scheme=Additive(), **keys)
    copied = pickle.loads(pickle.dumps(module))
    assert loaded.solution().y0 == copied.solution().y0 == module.solution().y0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["deep_picard", "martingale"])
def test_phases_run_under_ddp(tmp_path, name):
    words = ("model=logistic", f"scheme={name}", "steps=4", "errors=[y0]", "trainer.devices=2")
    for folder, budget in (("a", "iterations=160"), ("b", "iterations=160"), ("c", "seconds=3")):
        own = (*words, "eval_paths=32", f"scheme.{budget}", f"hydra.run.dir={folder}")
        done = run_script("train", *own, cwd=tmp_path, timeout=600)
        assert done.returncode == 0, done.stderr
    assert numbers(tmp_path / "a") == numbers(tmp_path / "b")


def test_dropout_in_a_phase_is_seeded():
    first, second = (solve(MODEL, 2, scheme=Targets(4), regressor=Network(noisy)) for _ in "ab")
    assert first.y0 == second.y0
