"""A few numbers that tell one equation from another, as plain data.

A fingerprint holds where the model was read, and a mean of each of its functions there. The way
from the first to the second is part of the stored formats, and must never change.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from bsde_torch.adapter.extrapolation import IN_THE_CHECKS, tolerating
from bsde_torch.adapter.guarded import GIVING_STATES, guarded
from bsde_torch.adapter.many_times import MOST_NUMBERS
from bsde_torch.checks.first_fingerprint import first_fingerprint
from bsde_torch.core.calculus import mean_size
from bsde_torch.equation.base import Equation
from bsde_torch.equation.jumps import jumps_of
from bsde_torch.equation.traits import Fingerprint
from bsde_torch.problem.base import BESIDE, conform
from bsde_torch.problem.sigma import push

_CPU = torch.device("cpu")
_MOST_BREAKS, _MOST_STATES, _FEWEST_STATES = 256, 4096, 16  # so that it takes milliseconds
_TAILS = 6.0  # the probe's box spans about three standard deviations, and this gives eighteen
# Distances from x0, in those of the box's corners, and the number of times that are read there.
# The tails are read apart, since a model may raise an error in them.
_SHELLS = (((1 / 8, 1.0), 1024), ((1.0, _TAILS), 128))
_WIDEST_LOG = 7.0  # further out, a sine of x would depend on the machine's rounding
_SAME, _ZERO = 1e-6, 1e-12  # relative and absolute; the first allows for `model.float()`


@tolerating(IN_THE_CHECKS)
def fingerprint(equation: Equation, states: Tensor) -> Fingerprint:
    """At all times, on the box that holds the states, and far beyond it."""
    x = torch.cat([v.detach().cpu().double() for v in (equation.x0[None], states)])
    x = x[x.isfinite().all(1)]
    model, horizon = _on_host(equation), float(equation.original.horizon)
    breaks = sorted({*equation.breaks, *equation.traits.timeline.breaks})
    breaks = breaks[:: 1 + len(breaks) // _MOST_BREAKS]
    times = [t + side * 2 * BESIDE * horizon for t in breaks for side in (-1, 1)]
    times += [(a + b) / 2 for a, b in pairwise(breaks)]
    some = x[:: 1 + len(x) // _MOST_STATES]
    size = mean_size(conform(model.terminal(some), some, (1,)))
    where = {"low": x.amin(0).tolist(), "high": x.amax(0).tolist(), "size": size or 1.0}
    where |= {"times": [t for t in times if 0 < t < horizon], "shape": _shape(equation)}
    where["states"] = max(_FEWEST_STATES, min(_MOST_STATES, 2**15 // equation.sigma_size))
    where |= jumps_of(model).to_read()
    return where | {"means": _Means(equation, model, where).means()}


def fingerprints(equation: Equation, visited: Tensor) -> list[Fingerprint]:
    """The probe's, and one more if some of the visited states lie beyond what that covers."""
    own, x0 = equation.traits.fingerprint, equation.original.x0.cpu().double()
    low, high = (x0.lerp(x0.new_tensor(own[end]), _TAILS) for end in ("low", "high"))
    x, slack = visited.detach().cpu().double(), _SAME * x0.abs()
    covered = ((x >= low - slack) & (x <= high + slack)).all()
    return [own] if covered else [own, fingerprint(equation, x)]


@tolerating(IN_THE_CHECKS)
def changed_part(stored: list[Any], equation: Equation) -> str | None:
    """What sets the equation apart from the one that has these fingerprints, if anything."""
    if not stored or not isinstance(stored[0], dict):
        same = _close(stored, first_fingerprint(equation))
        return None if same else "coefficients or parameters"
    for one in stored:
        if not _close(one["shape"], _shape(equation)):
            return "x0, horizon, dimensions or dates"
        old, new = one["means"], _Means(equation, _on_host(equation), one).means()
        for name in old | new:
            if name not in old or name not in new:
                return name
            # Each is a mean and the mean of the sizes, or empty after an error.
            for before, now in zip(old[name], new[name], strict=True):
                if not _close(before, now, _SAME * max(map(abs, before), default=0)):
                    return name
    return None


def are_alike(first: list[Any] | None, second: list[Any] | None) -> bool:
    """Whether two stored lists of fingerprints may be of one equation. Either may be missing."""
    if not first or not second or isinstance(first[0], dict) != isinstance(second[0], dict):
        return True
    if not isinstance(first[0], dict):
        return _close(first, second)
    old, new = first[0]["means"], second[0]["means"]
    if not _close(first[0]["shape"], second[0]["shape"]) or old.keys() != new.keys():
        return False
    pairs = (pair for name in old for pair in zip(old[name], new[name], strict=True))
    return all(_close(one, other, _SAME * max(map(abs, one), default=0)) for one, other in pairs)


def _close(first: list[float], second: list[float], slack: float = 0.0) -> bool:
    pairs = zip(first, second, strict=False)
    close = all(math.isclose(a, b, rel_tol=_SAME, abs_tol=_ZERO + slack) for a, b in pairs)
    return close and len(first) == len(second)


def _on_host(equation: Equation) -> Any:
    """Always in float64 on the CPU, so that nothing depends on where the work is done."""
    return guarded(equation.original, _CPU, torch.float64, equation.original._user_methods)


def _shape(equation: Equation) -> list[float]:
    model = equation.original
    shape = [float(model.horizon), equation.dim, equation.noise_dim, *model.x0.tolist()]
    for _, times, _ in model._declared_events():
        shape += [-1] if times is None else [len(times), *times]
    return shape


def _waves(rows: int, columns: int, key: int) -> Tensor:
    """Numbers spread over [−1, 1], the same with any version of PyTorch."""
    n = torch.arange(rows * columns, device=_CPU) + 7919 * key
    prime = 2**31 - 1
    for multiplier in (48271, 69621, 16807):
        n = (n * n % prime * multiplier + n + key) % prime
    return (2 * n.double() / prime - 1).view(rows, columns)


def _states(where: Fingerprint, x0: Tensor, shell: tuple[float, float]) -> Tensor:
    """Towards the box's two corners, along its axes and in between, in x and in log |x|."""
    count, dim = where["states"], len(x0)
    low, high = (x0.new_tensor(where[end]) for end in ("low", "high"))
    spread, (radius, common, kind, axis) = _waves(count, dim, 1), _waves(4, count, 2)[:, :, None]
    on_axis = torch.arange(dim, device=_CPU) == ((axis + 1) / 2 * dim).long()
    direction = common.sign() * torch.where(on_axis | (kind > 0), 1.0, 0.0) + spread / 4
    direction = direction.where(kind.abs() < 0.5, spread)
    reach = direction * shell[0] * (shell[1] / shell[0]) ** ((radius + 1) / 2)
    end = torch.where(reach > 0, high, low)
    straight = x0 + reach.abs() * (end - x0)
    # Where the box reaches across zero, the other corner says how far to go.
    ratio = (end / x0).where(end / x0 > 0, x0 / (low + high - end))
    curved = x0 * (reach.abs() * ratio.log()).clamp(-_WIDEST_LOG, _WIDEST_LOG).exp()
    in_logs = (torch.arange(count, device=_CPU) % 2 == 0)[:, None] & (x0 != 0) & curved.isfinite()
    return curved.where(in_logs, straight)


class _Means:
    def __init__(self, equation: Equation, model: Any, where: Fingerprint) -> None:
        self.equation, self.model, self.where, self.jumps = equation, model, where, jumps_of(model)
        self.horizon, count, width = float(model.horizon), where["states"], equation.noise_dim
        sizes = where["size"] * 10 ** (1.5 * _waves(count, 2, 3))
        self.y = sizes[:, 0] * _waves(count, 1, 4)[:, 0]
        self.noise = _waves(count, width + model.extra_noise, 5)
        self.z = sizes[:, 1:] * self.noise[:, :width] / (width * self.horizon) ** 0.5

    def means(self) -> dict[str, list[list[float]]]:
        found = self.jumps.readings(self.where)
        for shell, count in _SHELLS:
            x = _states(self.where, self.model.x0, shell)
            for label, name, times, args in self._calls(x, count // self.model._time_stride):
                try:
                    mean = self._mean(name, times, args)
                except Exception:
                    mean = []
                found.setdefault(label, []).append(mean)
        return found

    def _calls(
        self, x: Tensor, count: int
    ) -> Iterator[tuple[str, str, list[float], tuple[Any, ...]]]:
        """A label, the method, the times at which it is read, and its other arguments."""
        model, t = self.model, x.new_zeros(())
        always = [self.horizon * (k + 0.37) / count for k in range(count)] + self.where["times"]
        calls = {"drift": (t, x), "diffusion": (t, x), "driver": (t, x, self.y, self.z)}
        calls |= model._own_calls(*calls["driver"])
        calls |= self.jumps.stored_calls(self.where, t, x)
        for name, args in calls.items():
            yield name, name, always, args[1:]
        yield "terminal", "terminal", [], (x,)
        for place, (event, times, methods) in enumerate(model._declared_events()):
            for role, name in methods.items() if times != () else ():
                label = f"{type(event).__name__}.{role} (event {place})"
                yield label, name, list(times or always), (x,)
        if self.equation.traits.step_extras.description:  # else b and σ say all that it does
            h = 2 * self.horizon / count
            times = [self.horizon * k / count for k in range(count - 1)]
            yield "exact_step", "exact_step", times, (x, h, 5 * h**0.5 * self.noise)

    def _mean(self, name: str, times: list[float], args: tuple[Any, ...]) -> list[float]:
        """Each time takes the next few states, so that all times and all states are read."""
        x, method = args[0], getattr(self.model, name)
        each = max(2, len(x) // 256, -(-len(x) // max(len(times), 1)))
        rows = (torch.arange(max(len(times), 1) * each, device=_CPU) % len(x)).view(-1, each)
        t = x.new_tensor(times)
        if name in self.equation.traits.timed:
            most, parts = max(1, MOST_NUMBERS // (each * self.equation.sigma_size)), []
            for when, own in zip(t.split(most), rows.split(most), strict=True):
                own = own.flatten()
                given = (arg[own] if isinstance(arg, Tensor) else arg for arg in args)
                parts.append(self._squashed(name, method(when, *given), own))
            values = torch.cat(parts)
        else:
            value = conform(
                method(*t[:1], *args), x, x.shape if name in GIVING_STATES else x.shape[:1]
            )
            values = self._squashed(name, value, rows.flatten()[: len(x)])[rows.flatten()]
        weights = 2 + _waves(1, len(values), 6)[0]
        return (weights @ values / len(values)).tolist()

    def _squashed(self, name: str, value: Tensor, rows: Tensor) -> Tensor:
        """A sum for each row and its size, in which huge entries do not drown the others."""
        if name == "diffusion":
            value = push(value.double(), self.noise[rows, : self.equation.noise_dim])
        value = value.detach().double().reshape(len(rows), -1).nan_to_num(0.0, 0.0, 0.0).asinh()
        weights = 2 + _waves(1, value.shape[1], 7)[0]
        return torch.stack([value @ weights, value.abs() @ weights], 1)
