"""Equations drawn at random from everyday parts, so that nobody has picked them.

One factor S carries the answer, which `finite_differences` finds. The solver sees S hidden among d
correlated coordinates, with X and Y in arbitrary units.
"""

import math
import random
from dataclasses import replace
from functools import cached_property

import finite_differences
import torch
from finite_differences import Event, Jumps, OneFactor

import bsde_torch

PROCESSES = ["brownian", "ou", "cev", "smile", "cir", *["lognormal"] * 3]
DRIVERS = [
    "short rate", "income", "risk premium", "two rates", "credit", "reaction", "ambiguity",
    "entropic", *["discount"] * 4,
]  # fmt: skip
PAYOFFS = ["call", "put", "put", "spread", "straddle", "butterfly", "digital", "smooth"]
_ONE_TERM = [[]] * 4 + [["bermudan"], ["barrier"]] * 2 + [["american"], ["monitored"]]
_ENDINGS = [
    [], ["bermudan"], ["american"], ["barrier"], ["autocall"], ["bermudan", "cancel"],
    ["monitored", "bermudan"], ["barrier", "bermudan"], ["autocall", "barrier"],
]  # fmt: skip
#: By family, the lists of events to draw from.
FAMILIES = {
    "plain": _ONE_TERM,
    "jumps": _ONE_TERM,
    "events": [
        [*coupon, *ending, *dividend]
        for ending in _ENDINGS
        for coupon in ([], ["coupon"])
        for dividend in ([], ["dividend"])
        if coupon or dividend or len(ending) > 1
    ],
}
_COORDINATES = {"brownian": "even", "ou": "even", "cev": "root", "cir": "root"}
_REACH, _REACH_WITH_JUMPS = 11, 14  # standard deviations that the grid spans on each side


class Draw:
    """One equation. The same seed and family always give the same one."""

    def __init__(self, seed, family="plain"):
        self.family, self.random = family, random.Random(f"{family}/{seed}")
        choice, uniform = self.random.choice, self.random.uniform
        self.process, self.terms = choice(PROCESSES), choice(FAMILIES[family])
        self.driver, self.payoff = choice(DRIVERS), choice(PAYOFFS)
        self._keep_the_reference_accurate()
        self.horizon = choice([0.04, 0.25, 0.5, 1.0, 1.0, 1.0, 2.0, 5.0, 10.0])
        self.vol = min(uniform(0.1, 0.5), 0.6 / self.horizon**0.5)
        #: The standard deviation of S at T, roughly, and so the scale of every payoff.
        self.spread = self.vol * self.horizon**0.5
        self.rate = choice([-0.01, 0.01, 0.03, 0.05, 0.08])
        self.growth = self.rate - choice([0.0, 0.0, 0.02, 0.05])
        self.season = choice(["flat", "flat", "flat", "table", "cycles"])
        self.dim = choice([1, 1, 1, 1, 2, 3, 5, 12])
        self.x_unit = choice([0.007, 1.0, 100.0, 100.0, 4500.0])
        self.y_unit = choice([1e-3, 1.0, 100.0, 100.0, 1e6])
        self.curve, breaks = self._curve()
        self.factor = self._with_terms(self._factor(breaks))
        self.matrix_seed = self.random.getrandbits(32)

    def _keep_the_reference_accurate(self):
        """Finite differences lose their order at exercise on a kink, and where z² is unbounded."""
        if "american" in self.terms and self.payoff in ("digital", "butterfly", "spread"):
            self.payoff = "put"
        steep = self.payoff == "digital" or {"barrier", "monitored", "autocall"} & set(self.terms)
        growing = self.family == "jumps" and self.payoff in ("call", "straddle")
        if self.driver == "entropic" and (steep or growing):
            self.driver = "ambiguity"

    def __str__(self):
        terms = " + ".join([self.payoff, *self.terms])
        return (
            f"{self.process} d={self.dim} T={self.horizon:g} {self.season}, {self.driver}, "
            f"{terms}, units {self.x_unit:g} and {self.y_unit:g}"
        )

    def reference(self, **grid):
        """Y_0 and its uncertainty."""
        return tuple(self.y_unit * v for v in finite_differences.reference(self.factor, **grid))

    def _curve(self):
        """A factor in time on the volatility and the rate, and its breaks, which go undeclared."""
        draw, horizon = self.random, self.horizon
        if self.season == "table":
            shares = sorted(round(draw.uniform(0.03, 0.97), 3) for _ in range(draw.choice([1, 6])))
            breaks = tuple(horizon * share for share in shares)
            heights = [draw.uniform(0.6, 1.4) for _ in range(len(breaks) + 1)]
            return lambda t: heights[sum(bool(t > when) for when in breaks)], breaks
        if self.season == "cycles":
            frequency = 2 * math.pi * draw.choice([1, 2, 6]) / horizon
            return lambda t: 1 + 0.4 * (frequency * t).sin(), ()
        return lambda t: 1.0, ()

    def _factor(self, breaks):
        coordinate = _COORDINATES.get(self.process, "log")
        jumps = self._jumps(coordinate == "even") if self.family == "jumps" else None
        reach = (_REACH_WITH_JUMPS if jumps else _REACH) * self.spread
        reach += abs(self.growth) * self.horizon
        domain = {
            "even": (1 - reach, 1 + reach),
            "root": (0.0, (1 + reach / 1.5) ** 2),
            "log": (math.exp(-reach), math.exp(reach)),
        }[coordinate]
        functions = self._drift(), self._diffusion(), self._driver(), self._terminal()
        return OneFactor(self.horizon, *functions, domain, coordinate, breaks, jumps=jumps)

    def _drift(self):
        if self.process in ("ou", "cir"):
            speed = self.random.uniform(0.5, 4) / self.horizon
            mean = 1 + self.spread * self.random.uniform(-0.5, 0.5)
            return lambda t, s: speed * (mean - s)
        return lambda t, s: self.growth * (torch.ones_like(s) if self.process == "brownian" else s)

    def _diffusion(self):
        shape = {
            "lognormal": lambda s: s,
            "smile": lambda s: s * (0.6 + 0.8 / (1 + s**2)),
            "cev": lambda s: s.clamp(min=1e-12) ** 0.75,
            "cir": lambda s: s.clamp(min=1e-12).sqrt(),
        }.get(self.process, torch.ones_like)
        return lambda t, s: self.vol * self.curve(t) * shape(s)

    def _jumps(self, additive):
        draw = self.random
        intensity = draw.choice([0.2, 1.0, 1.0, 4.0]) / self.horizon
        mean, std = self.spread * draw.uniform(-0.5, 0.2), self.spread * draw.uniform(0.2, 0.5)
        if additive:
            return Jumps(intensity, mean, std, lambda s, mark: torch.ones_like(s) * mark)
        return Jumps(intensity, mean, std, lambda s, mark: s * mark.expm1())

    def _driver(self):
        horizon, spread = self.horizon, self.spread
        own = {
            "discount": lambda s, y, z: 0.0,
            # Capped, or the explicit driver of the finite differences blows up far out.
            "short rate": lambda s, y, z: -0.3 / horizon * s.clamp(max=50) * y,
            "income": lambda s, y, z: 0.5 / horizon * (s - 1).abs(),
            "risk premium": lambda s, y, z: -0.4 / horizon**0.5 * z,
            "two rates": lambda s, y, z: 0.05 * (z / self.vol - y).relu(),
            "credit": lambda s, y, z: -0.3 / horizon * (y - 0.2 * spread).relu(),
            "reaction": lambda s, y, z: (y - spread * (y / spread).tanh() ** 3) / (2 * horizon),
            "ambiguity": lambda s, y, z: 0.2 / horizon**0.5 * z.abs(),
            "entropic": lambda s, y, z: -0.4 / spread * z**2,
        }[self.driver]
        premium = self.random.choice([0.0, 0.0, 0.3])  # on the risk of jumps
        return lambda t, s, y, z, u: own(s, y, z) - self.rate * self.curve(t) * y + premium * abs(u)

    def _terminal(self):
        width, strike = self.spread, math.exp(self.spread * self.random.uniform(-0.6, 0.6))
        of_gain = {
            "call": torch.relu,
            "put": lambda gain: (-gain).relu(),
            "spread": lambda gain: gain.clamp(0, width),
            "straddle": torch.abs,
            "butterfly": lambda gain: (width - gain.abs()).relu(),
            "digital": lambda gain: width * (gain > 0).to(gain),
            "smooth": lambda gain: width / (1 + (gain / width) ** 2),
        }[self.payoff]
        return lambda s: of_gain(s - strike)

    def _times(self, *counts):
        count = self.random.choice(counts)
        if self.random.random() < 0.7:
            return tuple(self.horizon * ((k + 1) / count) for k in range(count))
        shares = {round(self.random.uniform(0.05, 0.98), 2) for _ in range(count)}
        return tuple(self.horizon * share for share in sorted(shares))

    def _with_terms(self, factor):
        for term in self.terms:
            low = math.exp(-self.spread * self.random.uniform(0.4, 1.3))
            high = math.exp(self.spread * self.random.uniform(0.7, 1.8))
            if term in ("barrier", "monitored"):
                factor = self._with_barrier(factor, (low, high), always=term == "barrier")
            else:
                event = self._event(term, factor.terminal, low, high)
                factor = replace(factor, events=(*factor.events, event))
        return factor

    def _with_barrier(self, factor, levels, always):
        ends = self.random.choice([(0,), (0,), (-1,), (0, -1)])
        rebate = self.spread * self.random.choice([0.0, 0.0, 0.2])

        def distance(t, s):
            sides = s - levels[0], levels[1] - s
            return torch.minimum(*sides) if len(ends) == 2 else sides[ends[0]]

        times = None if always else self._times(4, 12)
        barrier = Event("Barrier", (distance, lambda t, s: torch.full_like(s, rebate)), times)
        factor = replace(factor, events=(*factor.events, barrier))
        domain = tuple((levels if end in ends else factor.domain)[end] for end in (0, -1))
        return replace(factor, domain=domain, absorbing=ends) if always else factor

    def _event(self, term, payoff, low, high):
        spread = self.spread
        if term in ("american", "bermudan"):
            times = self._times(2, 4, 12) if term == "bermudan" else None
            return Event("Exercise", (lambda t, s: payoff(s),), times)
        if term == "cancel":
            return Event("Cancel", (lambda t, s: payoff(s) + 0.15 * spread,), self._times(3, 6))
        if term == "autocall":
            redemption = lambda t, s: 0 * s + spread * (0.4 + 0.2 * t / self.horizon)  # noqa: E731
            return Event("Barrier", (lambda t, s: high**0.3 - s, redemption), self._times(4, 6))
        if term == "coupon":
            least = self.random.choice([low, -math.inf])
            coupon = lambda t, s: 0.04 * spread * (s > least).to(s)  # noqa: E731
            return Event("Payment", (coupon,), self._times(2, 4))
        times = tuple(t for t in self._times(2, 4) if t < self.horizon)
        return Event("Reset", (lambda t, s: s - (s.abs() / 2).clamp(max=0.1 * spread),), times)

    @cached_property
    def model(self):
        """What the solver is given. Outside the family "events", a single event is a subclass."""
        factor, kind, given = self.factor, bsde_torch.FBSDE, {}
        if self.family == "plain" and factor.events:
            name, _, times = factor.events[0]
            kind, key = _SUBCLASSES[name]
            given[key] = times
        if factor.jumps:
            law = torch.tensor([factor.jumps.mean, factor.jumps.std], dtype=torch.float64)
            kind, marks = bsde_torch.JumpFBSDE, torch.distributions.Normal(*law)
            given |= {"intensity": factor.jumps.intensity, "marks": marks}
        multiplies = self.process == "lognormal" and not factor.jumps and self.dim > 1
        hiding = GeometricMean if multiplies and "dividend" not in self.terms else LinearMixture
        return type("Drawn", (hiding, kind), {})(self, **given)


_SUBCLASSES = {
    "Exercise": (bsde_torch.ReflectedFBSDE, "exercise"),
    "Barrier": (bsde_torch.StoppedFBSDE, "monitoring"),
}


class Hidden:
    """The equation of S, written in X. Subclasses give `s(x)`, b, σ and `along`, its noise."""

    def __init__(self, draw, x0, matrices, **given):
        if draw.family != "plain":
            given["events"] = [self._event(*event) for event in draw.factor.events]
        super().__init__(x0=draw.x_unit * x0, horizon=draw.horizon, **given)
        self.factor, self.x_unit, self.y_unit = draw.factor, draw.x_unit, draw.y_unit
        for name, matrix in matrices.items():
            self.register_buffer(name, matrix)

    def _event(self, kind, functions, times):
        def paid(function):
            return lambda t, x: self.y_unit * function(t, self.s(x))

        def moved(function):
            return lambda t, x: x + self.shift(function(t, self.s(x)) - self.s(x))

        adapted = map(moved if kind == "Reset" else paid, functions)
        return getattr(bsde_torch.events, kind)(*adapted, times=times)

    def driver(self, t, x, y, z, jump_term=0.0):
        y, z, jump_term = (value / self.y_unit for value in (y, z @ self.along, jump_term))
        return self.y_unit * self.factor.driver(t, self.s(x), y, z, jump_term)

    def terminal(self, x):
        return self.y_unit * self.factor.terminal(self.s(x))

    def obstacle(self, t, x):
        return self.terminal(x)

    def distance(self, t, x):
        return self.x_unit * self.factor.events[0].functions[0](t, self.s(x))

    def boundary(self, t, x):
        return self.y_unit * self.factor.events[0].functions[1](t, self.s(x))


def _samplers(draw):
    options = {"generator": torch.Generator().manual_seed(draw.matrix_seed), "dtype": torch.float64}

    def uniform(low, high):
        return low + (high - low) * torch.rand(draw.dim, **options)

    return uniform, lambda: torch.linalg.qr(torch.randn(draw.dim, draw.dim, **options)).Q


class LinearMixture(Hidden):
    """X is a linear map of S and of d − 1 Ornstein–Uhlenbeck processes, with rotated noise."""

    def __init__(self, draw, **given):
        uniform, rotation = _samplers(draw)
        mix, noise = rotation() * uniform(0.5, 2), rotation()
        if draw.dim == 1:
            mix, noise = torch.ones_like(mix), torch.ones_like(noise)
        scaled = draw.x_unit * mix
        matrices = {"mix": scaled, "unmix": scaled.inverse(), "noise": noise, "along": noise[0]}
        super().__init__(draw, mix.sum(1), matrices, **given)
        self.vol = draw.vol

    def s(self, x):
        return x @ self.unmix[0]

    def shift(self, change):
        """The change of X that changes S alone."""
        return change[:, None] * self.mix[:, 0]

    def drift(self, t, x):
        others = (1 - x @ self.unmix[1:].T) / self.horizon
        return self.shift(self.factor.drift(t, self.s(x))) + others @ self.mix[:, 1:].T

    def diffusion(self, t, x):
        own = self.shift(self.factor.diffusion(t, self.s(x)))
        if len(self.x0) == 1:
            return own
        return own[:, :, None] * self.along + self.vol * self.mix[:, 1:] @ self.noise[1:]

    def jump(self, t, x, mark):
        return self.shift(self.factor.jumps.size(self.s(x), mark))


class GeometricMean(Hidden):
    """X is d correlated lognormal assets, and S a weighted geometric mean of their growth."""

    def __init__(self, draw, **given):
        uniform, rotation = _samplers(draw)
        loadings = (
            rotation() * uniform(0.7, 1.3)[:, None] + uniform(0.2, 1)[:, None] * rotation()[0]
        )
        weights = uniform(0.5, 1.5)
        weights = weights / weights.sum()
        loadings = loadings / (weights @ loadings).norm()
        matrices = {"loadings": loadings, "weights": weights, "along": weights @ loadings}
        super().__init__(draw, uniform(0.5, 2), matrices, **given)

    def s(self, x):
        return ((x / self.x0).clamp(min=1e-9).log() @ self.weights).exp()

    def drift(self, t, x):
        one = x.new_ones(())
        convexity = (self.loadings.square().sum(1) - 1) / 2 * self.factor.diffusion(t, one) ** 2
        return x * (self.factor.drift(t, one) + convexity)

    def diffusion(self, t, x):
        return x[:, :, None] * (self.loadings * self.factor.diffusion(t, x.new_ones(())))
