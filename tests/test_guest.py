"""The library leaves the caller's process as it found it."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from problems import toy

from bsde_torch import solve
from bsde_torch.core import limits
from bsde_torch.core.random import Stream
from bsde_torch.core.threads import allow_cores, one_core_per_operation, side_by_side

PROGRAM = """
import torch
from bsde_torch import InputError, estimate, models, solve

def worst():
    a = torch.randn(4, 300, 300, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    eye, (p, l, u) = torch.eye(300, dtype=a.dtype), torch.linalg.lu(a)
    misses = [torch.linalg.inv(a) @ a - eye, torch.linalg.solve(a, a) - eye, p @ l @ u - a]
    return max(float(miss.abs().max()) for miss in misses)

def state():
    return torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()

before, errors = state(), [worst()]
solution = solve(models.Logistic(), 2)
errors.append(worst())
found = estimate(models.HJB(dim=5), 1e-2)
try:
    solve(models.Logistic(), 0)
except InputError:
    errors.append(worst())
print(max(errors) < 1e-8, len(errors), state() == before, solution.y0, found.y0)
"""


def test_linear_algebra_survives_and_the_cores_change_no_number():
    def run(threads):
        environment = os.environ | {"OMP_NUM_THREADS": threads}
        return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)

    two = run("2")
    assert two.startswith("True 3 True") and run("1") == two


def test_a_torch_distribution_leaves_the_global_generator_alone_on_threads():
    def y(_):
        start = torch.distributions.Gamma(2.0, 1.0)
        return float(solve(toy(), 1, start=start, paths=128).y(0, [[1.5]]))

    state = torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(y, range(3)))) == 1
    assert torch.equal(state, torch.get_rng_state())


def test_tf32_is_off_inside_and_put_back():
    seen, before = set(), torch.get_float32_matmul_precision()
    model = toy(terminal=lambda x: seen.add(torch.backends.cuda.matmul.allow_tf32) or x[:, 0])
    if hasattr(torch.backends, "fp32_precision"):
        model = toy(
            terminal=lambda x: seen.add(torch.backends.cuda.matmul.fp32_precision) or x[:, 0]
        )
    torch.set_float32_matmul_precision("high")
    try:
        assert solve(model, 1).y0 == pytest.approx(0, abs=1e-9)
        assert seen <= {False, "ieee"} and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision(before)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="before PyTorch 2.9")
def test_an_inherited_tf32_setting_stays_inherited():
    matmul, before = torch.backends.cuda.matmul, torch.backends.fp32_precision
    own, matmul.fp32_precision, torch.backends.fp32_precision = (
        matmul.fp32_precision,
        "none",
        "tf32",
    )
    try:
        solve(toy(), 1)
        assert matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == "ieee"
    finally:
        matmul.fp32_precision, torch.backends.fp32_precision = own, before


def test_an_interrupt_stops_the_jobs_that_are_running():
    running, draws, most = threading.Event(), [], 10**6

    def work(job):
        if job == "interrupted":
            running.wait(60)
            raise KeyboardInterrupt
        stream = Stream(torch.zeros(1))
        while len(draws) < most:
            draws.append(stream.normal(1).item())
            running.set()

    with one_core_per_operation(), pytest.raises(KeyboardInterrupt):
        allow_cores(2)
        side_by_side(work, ["interrupted", "long"], torch.zeros(1))
    assert 0 < len(draws) < most


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes"),
        ("4:memory:/docker/hidden", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_container_or_a_job(tmp_path, monkeypatch, groups, file):
    (tmp_path / file).parent.mkdir(parents=True)
    for name, text in {file: "123456\n", "memory.max": "max\n", "own": groups}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    assert limits.machine_memory() == 123456
