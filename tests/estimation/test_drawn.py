"""The first few equations of benchmarks/drawn.py, each against finite differences."""

import pytest
from drawn import judged
from random_equations import Draw

RTOL, SEEDS = 1e-2, range(12)
# Events take several times as long.
QUICK = [seed for seed in SEEDS if not Draw(seed).terms][:2]


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=() if s in QUICK else pytest.mark.slow) for s in SEEDS]
)
def test_a_drawn_equation(seed):
    found = judged(Draw(seed), RTOL, 600, **({"nodes": 800, "steps": 200} if seed in QUICK else {}))
    assert found.converged, found.reason
    assert found.miss <= 2 and found.half_width <= 2.1 * RTOL  # there is an absolute part too
