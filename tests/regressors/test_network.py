import pytest
import torch
from helpers import made, options
from problems import toy
from torch import nn

from bsde_torch import InputError, Solution, models, solve
from bsde_torch.regressors import Network
from bsde_torch.schemes import FBSNN


def noisy(inputs, outputs):
    layers = [nn.Linear(inputs, 16), nn.BatchNorm1d(16), nn.SiLU(), nn.Dropout(0.1)]
    return nn.Sequential(*layers, nn.Linear(16, outputs))


@pytest.mark.parametrize("name", options("scheme"))
def test_dropout_and_normalisation_in_every_scheme(name, tmp_path):
    model, state, x = toy([0.0, 0.5]), torch.get_rng_state(), torch.tensor([[0.1, 0.2], [1.0, 0.0]])
    parts = {"scheme": made("scheme", name), "regressor": Network(noisy, iterations=4)}
    first, second = (solve(model, 2, paths=256, nodes=3, **parts) for _ in range(2))
    assert first.y0 == second.y0 and torch.equal(state, torch.get_rng_state())
    first.save(tmp_path / "s.pt")
    loaded = Solution.load(tmp_path / "s.pt", model, regressor=Network(noisy))
    # Nothing is dropped, and a row does not depend on its batch.
    torch.testing.assert_close(loaded.z(0.5, x[:1]), first.z(0.5, x)[:1])


@pytest.mark.parametrize(
    ("factory", "words"),
    [
        (lambda i, o: nn.Linear(i, o + 1), r"output has shape \(rows, 1\)"),
        (lambda i, o: nn.Linear(i + 1, o), "raised RuntimeError"),
        ("nowhere.network", "cannot find"),
    ],
)
def test_a_wrong_network_is_named(factory, words):
    with pytest.raises(InputError, match=words):
        solve(toy(), 2, regressor=Network(factory))


@pytest.mark.slow
def test_fbsnn_on_the_problem_of_its_paper():
    assert solve(models.Barenblatt(), 16, scheme=FBSNN(1500)).y0 == pytest.approx(
        77.104879, rel=0.01
    )
