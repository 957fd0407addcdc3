import math
import re

import numpy as np
import pytest
from helpers import ROOT
from option_greeks import slope


def example(index):
    names, page = {}, (ROOT / "docs" / "derivatives.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[index], names)
    return names


def american_put(sigma=0.2, rate=0.05, steps=4000):
    """The value, delta and gamma from a binomial tree that starts two steps early."""
    up, growth = math.exp(sigma / steps**0.5), math.exp(rate / steps)
    chance, y = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 4)
    for n in range(steps + 2, 1, -1):
        x = 100 * up ** np.arange(-n, n + 1, 2.0)
        y = np.maximum(100 - x, (chance * y[1:] + (1 - chance) * y[:-1]) / growth)
    slopes = np.diff(y) / np.diff(x)
    return y[1], slopes.mean(), 2 * (slopes[1] - slopes[0]) / (x[2] - x[0])


@pytest.mark.slow
def test_the_greeks_of_an_american_put():
    names, at = example(0), {"sigma": 0.2, "rate": 0.05}
    vega, rho = (slope(lambda **v: american_put(**v)[0], at, name) for name in at)
    truths = dict(
        zip(("vega", "rho", "delta", "gamma"), (vega, rho, *american_put()[1:]), strict=True)
    )
    assert names["greeks"].converged
    for name, truth in truths.items():
        value, width = float(names[name].value), float(names[name].half_width)
        # The tree is good to a thousandth.
        assert abs(value - truth) <= 2 * width + 1e-3 * abs(truth) and width <= 0.021 * abs(truth)


@pytest.mark.slow
def test_the_calibration_finds_the_volatility():
    assert example(1)["log_vol"].exp().item() == pytest.approx(0.2, rel=0.02)
