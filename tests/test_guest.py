"""The library leaves the caller's process as it found it."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from problems import toy

from bsde_torch import solve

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
