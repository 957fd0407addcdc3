"""What the checks found out about a model, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from bsde_torch.problem.base import BESIDE

Fingerprint = dict[str, Any]
ASIDE = 3 * BESIDE  # further from a date than any step reads the model


@dataclass(frozen=True, eq=False)
class Timeline:
    """`values` (times, features) are scaled so that an error of ε in their mean over [0, T]
    changes Y by about ε·`scale`. Each break has a time just before it and one just after.
    """

    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    #: The times of the discontinuities that were found, whether or not they were declared.
    breaks: tuple[float, ...] = ()
    scale: float = 0.0
    #: The methods that change in time.
    varying: tuple[str, ...] = ()
    #: The share of T to which each break is located.
    resolution: float = 0.0

    @property
    def location_error(self) -> float:
        """What it may cost Y, as a share of its size, that breaks are located only so well."""
        size = float(np.ptp(self.values, axis=0).sum()) if self.breaks else 0.0
        return len(self.breaks) * size * self.resolution

    def is_steady(self, dates: Sequence[float]) -> bool:
        """Whether nothing changes in time but at these dates."""
        margin = 2e-6 * dates[-1]
        inside = ((self.times > a + margin) & (self.times < b - margin) for a, b in pairwise(dates))
        return not any(
            rows.any() and np.ptp(self.values[rows], axis=0).max() > 1e-10 for rows in inside
        )

    def blur(self) -> float:
        """What it may cost the mean of the values that each break's time is known only so well."""
        after = np.searchsorted(self.times, self.breaks)
        sizes = np.linalg.norm(self.values[after] - self.values[after - 1], axis=1)
        return float(sizes @ (self.times[after] - self.times[after - 1]) / self.times[-1])

    def integrals(self) -> np.ndarray:
        """∫ values dt / T from 0 to each time."""
        cells = (self.values[1:] + self.values[:-1]) / 2 * np.diff(self.times)[:, None]
        return np.concatenate([0 * cells[:1], cells.cumsum(0)]) / self.times[-1]


@dataclass(frozen=True)
class StepExtras:
    """What an exact step does beyond b and σ."""

    #: In words, with what to write instead. It is empty if there is nothing.
    description: str = ""
    #: For each move at a fixed time, a time just beside it. A step that would begin or end at the
    #: move does so there, so that exactly one step makes the move.
    cuts: tuple[float, ...] = ()

    def around(self, t: float, h: float, horizon: float) -> tuple[float, float]:
        """The start and length with which to take the step from t to t + h."""
        if not self.cuts:
            return t, h
        start, end = (
            next((cut for cut in self.cuts if abs(cut - s) < 2 * ASIDE * horizon), s)
            for s in (t, t + h)
        )
        return (start, end - start) if end > start else (t, h)


@dataclass(frozen=True, eq=False)
class Traits:
    """What the probe found out about a model."""

    noise_dim: int
    diagonal: bool
    typical: Tensor  # states at T/2
    #: The methods that may edit their arguments, and so get copies.
    copying: frozenset[str] = frozenset()
    #: The methods that read t.
    timed: frozenset[str] = frozenset()
    stiffness: float = 0.0  # T times the largest rate of ∇b
    superlinear: bool = False  # b grows faster than linearly, and pulls X back
    additive: bool = False  # σ does not depend on x
    constant: bool = False  # b and σ depend on neither t nor x, so the Euler step is exact
    proportional: bool = False  # row i of b and σ is x_i times a function of t: X is lognormal
    separable: bool = False  # σ is diagonal and σ_ii depends on x_i alone
    nonnegative: bool = False  # nothing that is paid is negative, so neither is waiting's worth
    #: The methods that are discontinuous in x.
    discontinuous: tuple[str, ...] = ()
    #: In words, a feature of the events that the steps would miss; empty if none was found.
    thin: str = ""
    needs_double: bool = False  # float32 would round the noise away, or the model has doubles
    #: The methods whose float32 tensors are converted at every call in float64.
    converted: tuple[str, ...] = ()
    timeline: Timeline = field(default_factory=Timeline)
    step_extras: StepExtras = field(default_factory=StepExtras)
    #: Of the model as it was when probed.
    fingerprint: Fingerprint = field(default_factory=dict)

    @property
    def terminal_is_discontinuous(self) -> bool:
        return "terminal" in self.discontinuous

    @property
    def discontinuous_coefficients(self) -> list[str]:
        """Those of b, σ and f."""
        return [name for name in self.discontinuous if name != "terminal"]
