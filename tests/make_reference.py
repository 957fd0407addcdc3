"""Recomputes the values of reference.py with NumPy and SciPy alone: `python make_reference.py`.

Expectations are Gauss–Hermite sums. Functions are quintic splines in one dimension, and Fourier
series on the torus.
"""

import pprint
from collections import namedtuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS /= WEIGHTS.sum()
#: `u` gives u and its first two derivatives in x, and `exact` the state after a time h.
Line = namedtuple("Line", "x0 mesh b sigma sigma_x driver u exact")


def _call(t, x):
    spread, x = 0.3 * np.sqrt(1.25 - t), np.maximum(x, 1e-9)
    d1 = (np.log(x / 100) + 0.05 * (1.25 - t)) / spread + spread / 2
    price = x * ndtr(d1) - 100 * np.exp(-0.05 * (1.25 - t)) * ndtr(d1 - spread)
    return price, ndtr(d1), np.exp(-(d1**2) / 2) / (np.sqrt(2 * np.pi) * x * spread)


def _sine(t, x):
    return np.sin(x + 0.1 * t), np.cos(x + 0.1 * t), -np.sin(x + 0.1 * t)


def _manufactured(b, sigma, sigma_x, exact):
    def driver(t, x, y, z):
        u, slope, bend = _sine(t, x)
        generator = (0.1 + b(x)) * slope + sigma(x) ** 2 * bend / 2
        return (np.sin(y + z) - np.sin(u + slope * sigma(x))) / 4 - generator

    return Line(1.0, np.linspace(-11, 13, 1500), b, sigma, sigma_x, driver, _sine, exact)


def _kepler_step(x, h, dw):
    target = root = x + np.sin(x) / 2 + 0.8 * dw
    for _ in range(8):
        root = root - (root + np.sin(root) / 2 - target) / (1 + np.cos(root) / 2)
    return root


LINES = {
    "gbm": Line(
        100.0, np.geomspace(2, 3000, 1500), lambda x: 0.1 * x, lambda x: 0.3 * x, lambda x: 0.3,
        lambda t, x, y, z: -0.05 * y - z / 6, _call,
        lambda x, h, dw: x * np.exp(0.055 * h + 0.3 * dw),
    ),
    "kepler": _manufactured(
        lambda x: 0.16 * np.sin(x) / (1 + np.cos(x) / 2) ** 3, lambda x: 0.8 / (1 + np.cos(x) / 2),
        lambda x: 0.4 * np.sin(x) / (1 + np.cos(x) / 2) ** 2, _kepler_step,
    ),
    "ou": _manufactured(lambda x: -x, lambda x: 0.5 + 0 * x, lambda x: 0.0, None),
}  # fmt: skip


def _stepped(line, forward, x, h, dw):
    if forward == "exact":
        return line.exact(x, h, dw)
    milstein = (forward == "milstein") * line.sigma(x) * line.sigma_x(x) * (dw**2 - h) / 2
    return x + line.b(x) * h + line.sigma(x) * dw + milstein


def _spline(mesh, values):
    spline = make_interp_spline(mesh, values, 5)

    def continued(x):
        inside = np.clip(x, mesh[0], mesh[-1])
        return spline(inside) + spline(inside, 1) * (x - inside)

    return continued


def on_line(name, scheme, forward, steps):
    """Y and Z as functions, by date."""
    line, h, fields = LINES[name], 1 / steps, {}
    x, dw, following = line.mesh, NODES[:, None] * h**0.5, lambda x: line.u(1.0, x)[0]
    for k in reversed(range(steps)):
        y_next = following(_stepped(line, forward, x, h, dw))
        z, mean = WEIGHTS @ (y_next * dw) / h, WEIGHTS @ y_next
        y = mean + h * WEIGHTS @ line.driver(k * h, x, y_next, z)
        for _ in range(20 * (scheme == "implicit")):
            y = mean + h * line.driver(k * h, x, y, z)
        following = _spline(x, y)
        fields[k] = following, _spline(x, z)
    return fields


def on_torus(steps, size=32):
    axis, modes, h = np.arange(size) * 2 * np.pi / size, np.fft.fftfreq(size, 1 / size), 1 / steps
    x1, x2 = (
        np.append(v, x0)
        for v, x0 in zip(np.meshgrid(axis, axis, indexing="ij"), (1, 0.5), strict=True)
    )
    b, tenth = 0.2 * np.array([np.sin(x2), -np.sin(x1)]), np.full_like(x1, 0.1)
    sigma = np.array([
        [0.6 + 0.3 * np.sin(x2), 0.2 * np.cos(x1), tenth],
        [-tenth, 0.6 + 0.3 * np.cos(x1), 0.2 * np.sin(x2)],
    ])  # fmt: skip
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    index = np.indices((7, 7, 7)).reshape(3, -1)
    dw, weights = nodes[index] * h**0.5, weights[index].prod(0) / weights.sum() ** 3
    ends = (np.array([x1, x2]) + b * h)[:, None] + np.einsum("dqn,qs->dsn", sigma, dw)
    waves = np.exp(1j * ends[..., None] * modes)

    def bent(y, z):
        return np.sin(y + z[0] - z[1] + z[2] / 2) / 4

    y = np.sin(x1 + 0.1) * np.cos(x2)
    for k in reversed(range(steps)):
        series = np.fft.fft2(y[:-1].reshape(size, size)) / size**2
        y_next = np.einsum("snm,snm->sn", waves[0] @ series, waves[1]).real
        z = (dw * weights) @ y_next / h
        sine, cosine = np.sin(x1 + 0.1 * k * h), np.cos(x1 + 0.1 * k * h)
        u, slope = sine * np.cos(x2), np.array([cosine * np.cos(x2), -sine * np.sin(x2)])
        bend = -u * (sigma**2).sum((0, 1)) / 2 - cosine * np.sin(x2) * (sigma[0] * sigma[1]).sum(0)
        source = (
            bent(u, (slope[:, None] * sigma).sum(0)) + 0.1 * slope[0] + (b * slope).sum(0) + bend
        )
        y = weights @ (y_next + h * bent(y_next, z)) - h * source
    return float(y[-1]), z[:, -1].tolist()


def discrete(name, scheme, forward, steps):
    if name == "torus":
        return on_torus(steps)
    y, z = (float(field(LINES[name].x0)) for field in on_line(name, scheme, forward, steps)[0])
    return y, [z]


def path_errors(name, steps, paths=100_000):
    line, fields, h = LINES[name], on_line(name, "explicit", "euler", steps), 1 / steps
    random, found = np.random.default_rng(0), {}
    true = x = np.full(paths, line.x0)
    for k in range(steps + 1):
        (u, slope, bend), dx = line.u(k * h, true), x - true
        dy = (fields[k][0](x) if k < steps else line.u(1.0, x)[0]) - u
        errors = {"x_strong": dx, "y_strong": dy, "y_residual": dy - slope * dx}
        if k < steps:
            dz = fields[k][1](x) - slope * line.sigma(true)
            linear = (bend * line.sigma(true) + slope * line.sigma_x(true)) * dx
            errors |= {"z_strong": dz, "z_residual": dz - linear}
        for error, values in errors.items():
            found[error] = max(found.get(error, 0.0), float(np.sqrt(np.mean(values**2))))
        dw = random.normal(0, h**0.5, paths)
        true, x = line.exact(true, h, dw), _stepped(line, "euler", x, h, dw)
    return found


if __name__ == "__main__":
    from reference import DISCRETE, PATH_ERRORS

    pprint.pp({key: {n: discrete(*key, n) for n in levels} for key, levels in DISCRETE.items()})
    pprint.pp({key: path_errors(*key) for key in PATH_ERRORS})
