"""The order of an error, its 95% interval, and the verdict.

The order is the slope of a weighted regression of log error on log 1/N.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

DRIFT = 0.15  # orders drift by this much at small N
_FEWEST_FOR_LIMIT = 4  # levels, for three unknowns
_SHARP = 0.1  # the widest half-width that agrees: it still tells order ½ from ¼ and ¾
_MOSTLY = 0.7  # the share of a half-width from which the scatter about the line is blamed
_CLEAR = 3  # a level counts if its error is this many times its uncertainty
_NOISE_FLOOR = 0.02  # relative; more precise levels than this all weigh the same

# Fits with other seeds differ by about this part of what training adds to the error.
_SEED_NOISE = 0.2

_TOO_FEW = "an order needs three levels; add to steps"
_NO_POWER = "the errors do not yet follow a power of N; raise steps"
_REMEDIES = {
    "regression": "the regression error hides the discretisation error; {advice}",
    "sampling": "the sampling error is too large; raise eval_paths or repeats",
    "reference": "the reference is not accurate enough; lower steps",
}


@dataclass(frozen=True)
class Point:
    """One level's error. `sampling` is a standard error, and the other two are bounds on a bias."""

    steps: int
    error: float
    sampling: float = 0.0
    regression: float = 0.0
    reference: float = 0.0
    rounding: float = 0.0
    #: What more training would remove. It is a part of a trained method's error, and no bias.
    training: float = 0.0

    @property
    def is_undertrained(self) -> bool:
        return 2 * self.training**2 > self.error**2 > self.rounding**2

    @property
    def uncertainties(self) -> dict[str, float]:
        return {
            "regression": self.regression,
            "sampling": 2 * self.sampling,
            "reference": self.reference,
        }

    @property
    def counts(self) -> bool:
        return self.error > max(_CLEAR * sum(self.uncertainties.values()), self.rounding)


def _regression(points: Sequence[Point], *powers: float) -> tuple[float, float, float]:
    """The order in log error = a − order·log N + Σ c/N^power, its 95% noise, and its bias bound."""
    steps, errors, noise, bias = np.array(
        [(p.steps, p.error, p.sampling, p.regression + p.reference) for p in points]
    ).T
    of_training = np.array([p.training for p in points]) / errors
    y, bias = np.log(errors), bias / errors
    noise = np.hypot(noise / errors, _SEED_NOISE * of_training**2)
    roots = (noise**2 + bias**2 + _NOISE_FLOOR**2) ** -0.5
    columns = [-np.log(steps), np.ones_like(steps), *(steps**-power for power in powers)]
    design = roots[:, None] * np.stack(columns, 1)
    inverse = np.linalg.pinv(design)
    influence, misses = inverse[0] * roots, roots * y - design @ inverse @ (roots * y)
    variance = influence**2 @ noise**2
    if spare := len(points) - len(columns):
        # Points that stray from the curve by more than their noise widen the interval.
        variance = max(variance, misses @ misses / spare * (inverse[0] @ inverse[0]))
    return float(influence @ y), 1.96 * math.sqrt(variance), float(np.abs(influence) @ bias)


def slope(points: Sequence[Point]) -> tuple[float, float]:
    """The signed slope of log error against log h, and the half-width of its 95% interval."""
    order, noise, bias = _regression(points)
    return order, noise + bias


def limiting_order(points: Sequence[Point]) -> dict[str, float | None]:
    """The slope as N → ∞, from a regression with a term c/N, and its 95% interval.

    The interval also covers how far the order moves if that term is c/√N.
    """
    if len(points) < _FEWEST_FOR_LIMIT:
        return dict.fromkeys(("limit_order", "limit_low", "limit_high"))
    order, noise, bias = _regression(points, 1.0)
    half = math.hypot(noise, _regression(points, 0.5)[0] - order) + bias
    return {"limit_order": order, "limit_low": order - half, "limit_high": order + half}


def _cause(points: Sequence[Point]) -> str:
    shares = {
        name: sum(min(p.uncertainties[name] / p.error, 10.0) for p in points if p.error > 0)
        for name in _REMEDIES
    }
    return _REMEDIES[max(shares, key=lambda name: shares[name])]


def judge(
    points: Sequence[Point], theory: float | None, advice: str = "raise paths"
) -> dict[str, Any]:
    """The order with its interval and verdict. Where theory is silent there is no verdict."""
    counted = [p for p in points if p.counts]
    rate: dict[str, Any] = {"order": None, "low": None, "high": None}
    rate |= limiting_order(counted)
    rate["counted"] = [p.steps for p in counted]
    if points and all(p.error <= p.rounding for p in points):
        return rate | {"verdict": "exact", "reason": None}
    fitted = counted
    if theory is None and len(counted) < 2:
        fitted = [p for p in points if p.error > 0]
    if len(fitted) >= 2:
        order, half = slope(fitted)
        rate |= {"order": order, "low": order - half, "high": order + half}

    verdict, reason = "unresolved", None
    if len(points) < 3:
        reason = _TOO_FEW
    elif short := [str(p.steps) for p in points if p.is_undertrained]:
        reason = f"training makes most of the error at N={', '.join(short)}; {{advice}}"
    elif len(counted) < 3:
        reason = _cause([p for p in points if not p.counts])
    elif theory is None:
        pass
    elif order - half - DRIFT > theory:
        verdict = "faster"
    elif order + half + DRIFT < theory:
        # Terms in 1/N and 1/N² of opposite signs flatten the first levels of a sound scheme.
        rising = (rate["limit_order"] or 0.0) > max(theory - DRIFT, order + 2 * DRIFT)
        verdict, reason = ("unresolved", _NO_POWER) if rising else ("slower", None)
    elif half <= _SHARP:
        verdict = "agrees"
    elif any(2 * p.training > p.error for p in counted):
        reason = "training blurs the order; {advice}"
    elif slope([Point(p.steps, p.error) for p in counted])[1] > _MOSTLY * half:
        reason = _NO_POWER
    else:
        reason = _cause(counted)
    reason = reason and reason.format(advice=advice)
    return rate | {"verdict": None if theory is None else verdict, "reason": reason}


def rate_of(
    runs: Sequence[dict[str, Any]], name: str, theory: float | None, advice: str
) -> dict[str, Any]:
    """That of the fits' own errors, or of the scheme's where the fits leave it unresolved."""
    own, exact = judge(pooled_points(runs, name), theory, advice), pooled_points(runs, name, True)
    failed = {run["steps"] for run in runs if run["status"] != "ok"}
    if own["reason"] == _TOO_FEW and len({run["steps"] for run in runs}) >= 3 and failed:
        levels = ", ".join(map(str, sorted(failed)))
        reason = f"an order needs three levels, and N={levels} diverged"
        return own | {"corrected": False, "reason": reason}
    vague = own["reason"] or (own["order"] is not None and own["high"] - own["order"] > _SHARP)
    if len(exact) > 1 and vague and own["verdict"] in ("unresolved", None):
        corrected = judge(exact, theory, advice)
        if corrected["verdict"] not in ("unresolved", None) or _is_better(corrected, own):
            # The slope of all the fits' errors, whatever they are due to.
            errors = [Point(p.steps, p.error) for p in pooled_points(runs, name) if p.error > 0]
            fitted = slope(errors)[0] if len(errors) > 1 else None
            return corrected | {"corrected": True, "fit_order": fitted}
    return own | {"corrected": False}


def _is_better(one: dict[str, Any], other: dict[str, Any]) -> bool:
    def merit(rate: dict[str, Any]) -> tuple[int, float]:
        return len(rate["counted"]), -math.inf if rate["low"] is None else rate["low"] - rate[
            "high"
        ]

    return merit(one) > merit(other) or not other["counted"]


def pooled_points(
    runs: Sequence[dict[str, Any]], name: str, corrected: bool = False
) -> list[Point]:
    """One point for each level, pooled over its seeds: of the fits, or else of the exact scheme."""
    levels: dict[int, dict[int, dict[str, Any]]] = {}
    for run in runs:
        if _numbers(run, name, corrected):
            # A difference of two levels stands at the finer one, and each pair counts once.
            differenced = name in run.get("differenced", ())
            steps = max(run["steps"], run["companion"]) if differenced else run["steps"]
            levels.setdefault(steps, {})[run["seed"]] = run
    points = []
    for steps, seeds in sorted(levels.items()):
        rows = [_numbers(run, name, corrected) for run in seeds.values()]
        mean = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
        between = np.std([row["error"] for row in rows], ddof=1) if len(rows) > 1 else 0.0
        mean["sampling"] = float(max(mean["sampling"], between) / math.sqrt(len(rows)))
        points.append(Point(steps, **mean))
    return points


def _numbers(run: dict[str, Any], name: str, corrected: bool) -> dict[str, float]:
    """The fields of one run's `Point`; none if it lacks that error."""
    budget = run.get("budget", {}).get(name)
    own = run.get("corrected", {}).get(name) if corrected else budget
    if budget is None or own is None:
        return {}
    found = {key: budget[key] for key in ("reference", "rounding")} | {"sampling": own["sampling"]}
    if corrected:
        found |= {"error": budget["discretisation"], "regression": own["bias"]}
    else:
        share = "training" if run.get("training") else "regression"
        found |= {"error": run["errors"].get(name), share: budget["regression"]}
    return {} if None in found.values() else found


def extrapolated_y0(runs: Sequence[dict[str, Any]]) -> float | None:
    """Y_0 from the finest two or three levels, taking Y^N = Y + c/N + c'/N²."""
    levels: dict[int, list[float]] = {}
    for run in runs:
        if run["status"] == "ok":
            levels.setdefault(run["steps"], []).append(run.get("y0_corrected", run["y0"]))
    ladder = sorted(levels)[-3:]
    if len(ladder) < 2:
        return None
    weights = [math.prod(n / (n - m) for m in ladder if m != n) for n in ladder]
    return float(sum(w * np.mean(levels[n]) for w, n in zip(weights, ladder, strict=True)))
