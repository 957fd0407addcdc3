"""The GPU's code on a stand-in for one, which notices a tensor in the wrong place."""

import pytest
import simulated_device
import torch
from helpers import assert_honest, made
from methods import fitted
from problems import toy
from recurrent import Recurrent
from simulated_device import DeviceFault, SimulatedDevice, is_away

from bsde_torch import (
    Box,
    Diverged,
    Solution,
    compare,
    convergence,
    estimate,
    estimate_at,
    models,
    schemes,
    solve,
)
from bsde_torch.cli.runtime import device_of_job
from bsde_torch.core.team import SOLO
from bsde_torch.core.threads import allow_cores, one_core_per_operation
from bsde_torch.solver.solve import plan_level
from bsde_torch.training import loop


@pytest.fixture
def simulated(monkeypatch, request):
    monkeypatch.setattr(torch, "Generator", simulated_device.Generator)
    monkeypatch.setattr(torch, "get_device_module", lambda _: simulated_device.GlobalGenerator)
    with one_core_per_operation(), SimulatedDevice(request.param) as mode:
        allow_cores(1)  # a mode does not reach other threads
        yield mode.device


def on(*kinds):
    return pytest.mark.parametrize("simulated", kinds, indirect=True)


@on("mps")
@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(2),
        lambda x: x.numpy(),
        lambda x: x.double(),
        lambda x: x.to("cpu", torch.float64),
        lambda x: x.erfc(),
        lambda x: torch.rand(2, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_stand_in_notices(simulated, fault):
    with pytest.raises(DeviceFault):
        fault(torch.ones(2, device=simulated))


@on("mps", pytest.param("cuda", marks=pytest.mark.slow))
def test_solve_save_and_load(simulated, tmp_path):
    model, x = models.GBM(), torch.tensor([[101.0]], dtype=torch.float64)
    at_home = solve(model, 2, paths=256, start=Box(90, 110))
    away = solve(model, 2, paths=256, start=Box(90, 110), device=simulated)
    assert is_away(away.z0) and is_away(away.simulate(4).y)
    at_home.save(tmp_path / "home.pt")
    away.save(tmp_path / "away.pt")
    loaded = Solution.load(tmp_path / "home.pt", model, device=simulated)
    for solution in (away, loaded, Solution.load(tmp_path / "away.pt", model)):
        torch.testing.assert_close(solution.y(0.25, x), at_home.y(0.25, x), rtol=0.01, atol=0)


slow = pytest.mark.slow


@on("mps")
def test_estimate_at(simulated):
    model, x = models.Logistic(), torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    found = estimate_at(model, 0.3, x, 3e-2, device=simulated)
    misses = (found.value - model.solution(x.new_tensor(0.3), x)).abs()
    assert found.converged.all() and (misses <= 2 * found.half_width).all()


@on("mps")
def test_a_corrected_study(simulated):
    keys = {"errors": ["y_residual"], "eval_paths": 64, "paths": 256}
    away, home = (
        convergence(models.Barenblatt(dim=4), 2, device=device, **keys).runs[0]
        for device in (simulated, None)
    )
    sizes = (run.budget["y_residual"]["discretisation"] for run in (away, home))
    assert away.split == "correction" and next(sizes) == pytest.approx(next(sizes), rel=0.3)


@on("mps", pytest.param("cuda", marks=slow))
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (models.HJB(), 4.59016172),
        pytest.param(models.MaxCall(2), 13.9018, marks=slow),
        pytest.param(models.BarrierCall(), 7.74022, marks=slow),
        pytest.param(models.Regulator(), 1.68123567, marks=slow),
        pytest.param(models.BenderZhang(), 0.9048374, marks=slow),
    ],
)
def test_estimate(simulated, model, truth):
    found = estimate(model, 3e-2, device=simulated)
    assert_honest(found, truth, 3e-2)
    assert is_away(found.z0)


@slow
@on("mps", "cuda")
@pytest.mark.filterwarnings("ignore:.*looks far off")
def test_general_equations(simulated, tmp_path):
    for model in (models.PriceImpact(), models.Pontryagin(4), models.UncertainVolatility()):
        for scheme in (schemes.Explicit(), schemes.Implicit(), schemes.Unbiased(4)):
            keys = {"scheme": scheme, "paths": 64, "eval_paths": 16, "device": simulated}
            solution = convergence(model, 2, **keys).solutions[2, 0]
            solution.save(tmp_path / "fit.pt")
            loaded = Solution.load(tmp_path / "fit.pt", model, device=simulated)
            assert is_away(loaded.z0) and is_away(loaded.simulate(4).z)
    assert estimate(models.CreditAdjustment(2), 5e-2, device=simulated).converged


def short(name):
    kind = Recurrent if name == "Recurrent" else getattr(schemes, name)
    return (
        kind(first_iterations=2, iterations=2) if "DBDP" in name or name == "Multistep" else kind(8)
    )


QUICK = ("Additive", "DBDP1", "DeepBSDE")
OTHERS = ("DBDP2", "Multistep", "FBSNN", "Unbiased", "UnEM", "Heun", "Diffusion", "DeepPicard",
          "Martingale", "Recurrent")  # fmt: skip


@on("mps", pytest.param("cuda", marks=slow))
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=slow) for n in OTHERS)])
def test_a_trained_scheme(simulated, name):
    model, scheme, keys = models.Logistic(), short(name), {"device": simulated, "eval_paths": 16}
    assert is_away(solve(model, 2, scheme=scheme, paths=64, device=simulated).z0)
    study = convergence(model, 2, scheme=scheme, paths=64, errors=["y0", "y_strong"], **keys)
    board = compare(
        {"m": model}, {"s": {"scheme": scheme, "paths": 64}}, steps=2, repeats=1, **keys
    )
    assert study.runs[0].status == "ok" and board.records()[0]["u"] < 1


@on("cuda")
@pytest.mark.parametrize("name", QUICK)
def test_iterations_make_no_read_by_the_host(simulated, name):
    def reads(iterations):
        scheme, before = short(name), SimulatedDevice.reads
        scheme.iterations = iterations
        solve(toy([0.0, 0.0]), 2, scheme=scheme, paths=64, device=simulated)
        return SimulatedDevice.reads - before

    # The loss is looked at in one iteration of five. Deep BSDE asks of each batch whether f ignores
    # y, which spares it a loop over the dates.
    assert reads(30) - reads(10) <= 4 + 20 * (name == "DeepBSDE")


@slow
@on("cuda")
@pytest.mark.parametrize("model", [models.HJB(5), models.Logistic()])
def test_a_regression_reads_few_values_at_each_date(simulated, model):
    def reads(steps):
        before = SimulatedDevice.reads
        solve(model, steps, paths=1024, device=simulated)
        return SimulatedDevice.reads - before

    assert reads(16) - reads(8) <= 8 * 35


def test_the_jobs_of_a_sweep_take_the_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    assert [device_of_job(torch.device("cuda", 0), job).index for job in range(4)] == [0, 1, 2, 0]
    assert device_of_job(torch.device("cpu"), 1) == torch.device("cpu")


@on("cuda")
def test_the_batch_of_a_config_follows_the_device_unless_it_is_given(simulated):
    def batch(device, **given):
        level = plan_level(toy([0.0]), 1, scheme=made("scheme", "heun", **given), device=device)
        return level.method.scheme.fit_of(level).budget.batch

    assert [batch("cpu"), batch(simulated), batch(simulated, batch=4)] == [4, 64, 4]


@on("mps")
def test_a_checkpoint_moves_between_devices_and_keeps_its_batch(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0.0)
    for first, second, batch in ((None, simulated, 16), (simulated, None, 256)):
        file = tmp_path / f"{batch}.pt"
        with pytest.raises(KeyboardInterrupt):
            fitted(file, schemes.Additive(8), stop=0.7, device=first)
        assert fitted(file, schemes.Additive(8), device=second)[1][0] == 5 / 8
        assert torch.load(file, map_location="cpu")["batch"] == batch


@pytest.mark.filterwarnings("ignore:.*looks far off")
def test_no_gradient_is_taken_through_an_lstm_in_eval_mode():
    """cuDNN refuses that."""
    modes = set()

    def watch(lstm, _, outputs):
        if outputs[0].requires_grad:
            outputs[0].register_hook(lambda _, mode=lstm.training: modes.add(mode))

    class Watched(Recurrent):
        def network(self, paths):
            network = super().network(paths)
            network[0].register_forward_hook(watch)
            return network

    solve(toy(), 2, scheme=Watched(2), paths=64)
    assert modes == {True}


@slow
@on("mps")
def test_a_lightning_module_leaves_float64_behind(simulated):
    module = schemes.Additive().lightning_module(toy(), 2)
    assert next(module.parameters()).dtype == torch.float64
    module.to(simulated)._follow_the_weights(SOLO)
    paths = module._fit.source.pilot()
    assert is_away(paths.x) and paths.x.dtype == torch.float32


@on("cuda")
def test_a_nan_of_the_model_is_named(simulated):
    model = toy(driver=lambda t, x, y, z: (x[:, 0] + 3.5).sqrt() + 0 * y)
    with pytest.raises(Diverged, match=r"Toy.driver\(.*\) is NaN"):
        solve(model, 8, scheme=schemes.Additive(200), device=simulated)


def test_cudnn_s_tf32_is_off_during_a_call():
    def terminal(x):
        seen.add(torch.backends.cudnn.allow_tf32)
        return x[:, 0]

    seen = set()
    solve(toy(terminal=terminal), 1)
    assert seen == {False} and torch.backends.cudnn.allow_tf32
