"""`estimate_at` against closed forms, and against one call of `estimate` for each point."""

import time

import torch

from bsde_torch import estimate, estimate_at, models

RTOL, SPOTS, TIMES = 2e-3, 15, (0.0, 0.3, 0.55, 0.9)


def measure(model, reach):
    """Points along the ray through x0, out to `reach` times x0 on each side."""
    spots = 1 + reach * torch.linspace(-1, 1, SPOTS, dtype=torch.float64)[:, None]
    times = model.horizon * torch.tensor(TIMES, dtype=torch.float64)
    true = torch.cat([model.solution(t, spots * model.x0) for t in times])
    atol, points = RTOL * float(true.abs().max()), (spots * model.x0).repeat(len(times), 1)
    started = time.perf_counter()
    found = estimate_at(model, times.repeat_interleave(SPOTS), points, 0.0, atol, max_seconds=180)
    seconds, one = time.perf_counter() - started, estimate(model, 0.0, atol).seconds
    misses = (found.value - true).abs() / found.half_width
    cells = [len(true), int(found.converged.sum()), int((misses <= 1).sum())]
    return [*map(str, cells), f"{misses.max():.2f}", f"{seconds:.0f}", f"{seconds / one:.0f}"]


if __name__ == "__main__":
    print("| model | points | converged | covered | worst miss | seconds | calls of `estimate` |")
    print("|---" * 7 + "|")
    for name, model, reach in (
        ("gbm", models.GBM(), 0.4),
        ("barrier_call", models.BarrierCall(), 0.08),
        ("merton", models.Merton(), 0.3),
        ("drawn", models.Drawn(), 2.0),
    ):
        print(f"| `{name}` | {' | '.join(measure(model, reach))} |", flush=True)
