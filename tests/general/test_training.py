"""The trained schemes on general and coupled equations."""

import pytest
import torch
from general_equations import Waves, errors, general
from helpers import PATH_SCHEMES, made

from bsde_torch import Solution, models, regressors, schemes, solve
from bsde_torch.solver.solve import fit, plan_level
from bsde_torch.training import loop

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*looks far off")
WITH_U = [name for name in PATH_SCHEMES if name != "deep_bsde"]


class OneStep(schemes.PathScheme):
    def loss(self, network, paths):
        y, z = self.evaluate(network, paths)
        return (y[1:] - y[:-1] - paths.increments(y[:-1], z)).square().sum(0).mean()


class Restarts(schemes.PathScheme):
    """Its rows are not in groups of all the components."""

    def loss(self, network, paths):
        k = int(torch.randint(len(paths.h), ()))
        short = paths.restart(paths.t[k], paths.x[k, torch.randperm(paths.x.shape[1])[:25]], 4)
        y, z = self.evaluate(network, short)
        return (y[0] + short.increments(y[:-1], z).sum(0) - short.terminal).square().mean()


class OwnNetwork(OneStep):
    class Net(torch.nn.Module):
        def __init__(self, dim):
            super().__init__()
            layers = torch.nn.Linear(dim + 1, 48), torch.nn.Tanh(), torch.nn.Linear(48, 48)
            self.body = torch.nn.Sequential(*layers, torch.nn.Tanh(), torch.nn.Linear(48, 1))

        def forward(self, t, x):
            return self.body(torch.cat([t.expand(x.shape[:-1])[..., None], x], -1))[..., 0]

    def network(self, paths):
        return self.Net(paths.x.shape[-1])


def test_a_loss_for_scalars_fits_all_kinds_at_once(tmp_path):
    solution = solve(Waves(), 4, scheme=OneStep(100, width=32))
    assert max(errors(Waves(), solution)) < 0.2
    solution.save(tmp_path / "fit.pt")
    twin = Solution.load(tmp_path / "fit.pt", Waves(), scheme=OneStep())
    assert torch.equal(twin.simulate(4).z, solution.simulate(4).z)
    assert torch.equal(twin.mean(0.3), solution.mean(0.3))


@slow
@pytest.mark.parametrize("name", WITH_U)
def test_every_published_loss(name):
    scheme = made("scheme", name, iterations=600)
    assert max(errors(Waves(), solve(Waves(), 8, scheme=scheme))) < 0.15
    coupled = solve(models.BenderZhang(4), 8, scheme=scheme)
    assert coupled.y0 == pytest.approx(0.4 * 0.904837, rel=0.02)


@slow
@pytest.mark.parametrize("scheme", [Restarts(600), OwnNetwork(800)])
def test_a_method_with_rows_or_a_network_of_its_own(scheme, tmp_path):
    solution = solve(Waves(), 8, scheme=scheme)
    assert max(errors(Waves(), solution)) < 0.15
    solution.save(tmp_path / "fit.pt")
    twin = Solution.load(tmp_path / "fit.pt", Waves(), scheme=scheme)
    assert torch.equal(twin.simulate(4).y, solution.simulate(4).y)


@slow
def test_a_network_as_the_regressor_and_a_warm_start():
    def factory(inputs, outputs):
        return torch.nn.Sequential(
            torch.nn.Linear(inputs, 32), torch.nn.Tanh(), torch.nn.Linear(32, outputs)
        )

    parts = {"regressor": regressors.Network(factory)}
    first = solve(Waves(), 4, scheme=OneStep(400), **parts)
    again = solve(Waves(), 8, scheme=OneStep(1, rate=1e-6), warm_start=first, **parts)
    assert max(errors(Waves(), again)) < 0.15


class Interrupted(Exception):
    pass


@pytest.mark.parametrize(
    "scheme",
    [OneStep(45, width=8), pytest.param(schemes.DeepPicard(90, rounds=2, width=8), marks=slow)],
)
def test_a_resumed_fit_is_exact(scheme, tmp_path, monkeypatch):
    model = models.PriceImpact()
    method, path = plan_level(model, 2, scheme=scheme).method, tmp_path / "checkpoint.pt"
    whole = fit(method, 2, 0)

    def stop(done):
        if done > 0.85:
            raise Interrupted

    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0.0)
    with pytest.raises(Interrupted):
        fit(method, 2, 0, stop, checkpoint=path)
    reported = []
    resumed = fit(method, 2, 0, reported.append, checkpoint=path)
    assert reported[0] > 0.8
    assert torch.equal(resumed.y0, whole.y0) and torch.equal(resumed.mean(0.5), whole.mean(0.5))


def test_an_untrained_fit_warns():
    model = general(size=2, driver=lambda t, x: 5.0)
    with pytest.warns(UserWarning, match="looks far off"):
        solve(model, 2, scheme=OneStep(1))
