"""The figures of a convergence study."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from bsde_torch.analysis.orders import pooled_points
from bsde_torch.analysis.study import SUCCESSIVE
from bsde_torch.report.folder import Results
from bsde_torch.report.plots import card_axes, legend, log_ticks, panels
from bsde_torch.report.solution_figures import exercise_figure, paths_figure, profile_figure
from bsde_torch.report.study_tables import has_orders


def study_figures(results: Results) -> dict[str, Figure]:
    figures = {}
    if has_orders(results) and (rates := results["rates"]):
        figures["orders"] = orders_figure(results, rates)
        if printed := results["as_printed"]:
            figures["as_printed"] = orders_figure(
                results, printed | {"z_between": rates["z_between"]}
            )
    if any(run.get("fit", {}).get("dates") for run in results["runs"]):
        figures["fit"] = _fit(results)
    for name, key, draw in (
        ("solution", "profile", profile_figure),
        ("paths", "paths", paths_figure),
        ("exercise", "exercise", exercise_figure),
        ("expansion", "expansion", _expansion),
        ("limit_law", "limit_law", _quantiles),
    ):
        if results.get(key):
            figures[name] = draw(results[key])
    return figures


def orders_figure(results: Results, rates: dict[str, Any]) -> Figure:
    title = "{model}: {scheme} scheme, {forward} steps, {regressor}".format(**results["names"])
    figure, axes = panels(len(rates), 4 if len(rates) <= 8 else 5, title)
    for axis, (name, rate) in zip(axes, rates.items(), strict=True):
        _order_panel(axis, results, name, rate)
    return figure


def order_card(results: Results, name: str) -> Figure:
    figure, axis = card_axes()
    _order_panel(axis, results, name, results["rates"][name])
    return figure


def _order_panel(axis: Any, results: Results, name: str, rate: dict[str, Any]) -> None:
    order = rate["order"]
    measured = "" if order is None else f" {order:.2f} ± {rate['high'] - order:.2f}"
    axis.set_title(f"{name}:{measured} {rate['verdict'] or ''}", fontsize=10)
    own, exact = (
        [p for p in pooled_points(results["runs"], name, corrected) if p.error > p.rounding]
        for corrected in (False, True)
    )
    if not own:
        text = "zero to rounding" if rate["verdict"] == "exact" else "no data"
        axis.text(0.5, 0.5, text, ha="center")
        axis.set(xticks=[], yticks=[])
        return
    points, label = (
        (exact, "scheme") if rate.get("corrected") else (own, "fit" if exact else "measured")
    )
    for counts, text, face in ((True, label, "C0"), (False, "too noisy to count", "white")):
        if shown := [p for p in points if p.counts == counts]:
            errors = np.array([p.error for p in shown])
            bars = np.array([sum(p.uncertainties.values()) for p in shown])
            axis.errorbar(
                [p.steps for p in shown], errors, [np.minimum(bars, 0.9 * errors), bars], fmt="o",
                color="C0", markerfacecolor=face, markersize=4, capsize=3, label=text,
            )  # fmt: skip
    beside = [(p.steps, p.error) for p in (own if rate.get("corrected") else exact)]
    label = "fit" if rate.get("corrected") else "scheme"
    if any(p.training for p in own):
        beside, label = [(p.steps, p.training) for p in own if p.training], "of it, training"
    if beside:
        style = {"fit": "C3s:", "scheme": "C2+", "of it, training": "C3s:"}[label]
        axis.plot(*zip(*beside, strict=True), style, ms=5, mfc="none", lw=1, label=label)
    failed = {run["steps"] for run in results["runs"] if run["status"] != "ok"}
    for index, level in enumerate(failed):
        axis.axvline(level, color="C3", lw=1, label=None if index else "diverged")
    steps = np.array(sorted(failed.union(p.steps for p in own)), dtype=float)
    if (theory := rate["theory"]) is not None and points:
        anchors = [p for p in points if p.counts] or points
        height = np.exp(np.mean([np.log(p.error * p.steps**theory) for p in anchors]))
        axis.plot(steps, height * steps**-theory, "C1--", label=f"theory: order {theory:g}")
    axis.set(xscale="log", yscale="log")
    axis.set_xticks(steps, [f"{n:g}" for n in steps])
    axis.xaxis.set_minor_locator(NullLocator())
    log_ticks(axis.yaxis)
    axis.tick_params(labelsize=8)
    axis.set_xlabel("N (against N/2)" if rate["against"] == SUCCESSIVE else "N")
    legend(axis)


def _fit(results: Results) -> Figure:
    figure, axes = panels(2, 2, "The fit at each date")
    runs = [run for run in results["runs"] if run.get("fit", {}).get("dates")]
    labels = {"loss": "mean square loss", "held_out": "held-out residual"}
    for axis, (key, label) in zip(axes, labels.items(), strict=True):
        for run in (run for run in runs if run["seed"] == runs[0]["seed"]):
            times = np.array(run["fit"]["dates"]) / run["steps"]
            values = np.array(run["fit"][key], dtype=float).clip(min=1e-32)
            axis.semilogy(times, values, ".-", lw=1, ms=3, label=f"N={run['steps']}")
        axis.set(xlabel="t / T", ylabel=label)
    legend(axes[1])
    return figure


def _diagonal(axis: Any) -> None:
    low, high = axis.get_xlim()
    axis.plot([low, high], [low, high], "k--", lw=0.8)


def _expansion(levels: list[dict[str, Any]]) -> Figure:
    shown = [levels[i] for i in sorted({0, len(levels) // 2, len(levels) - 1})]
    figure, axes = panels(
        2 * len(shown), len(shown), "The error against its first-order term, both times √N"
    )
    cells = [
        (key, term, level) for key, term in (("y", "∇u ΔX"), ("z", "∇[∇u σ] ΔX")) for level in shown
    ]
    for axis, (key, term, level) in zip(axes, cells, strict=True):
        linear, error = (
            np.array(level[name], dtype=float) * level["steps"] ** 0.5
            for name in (f"{key}_linear", key)
        )
        axis.plot(linear, error, ".", ms=3, alpha=0.6)
        _diagonal(axis)
        axis.set(title=f"N={level['steps']}", xlabel=term, ylabel=f"Δ{key.upper()}")
    return figure


def _quantiles(laws: list[dict[str, Any]]) -> Figure:
    horizons = list(dict.fromkeys(law["horizon"] for law in laws))
    figure, axes = panels(
        3 * len(horizons), 3, "Quantiles of √N times the error, against those of the limit"
    )
    styles = {"corrected": ("√(T/2)", "o"), "printed": ("1/√2, as printed", "x")}
    for axis, (horizon, name) in zip(axes, itertools.product(horizons, "xyz"), strict=True):
        for law in laws:
            if law["horizon"] == horizon and "quantiles" in law[name]:
                label, marker = styles[law["form"]]
                axis.plot(*law[name]["quantiles"], marker, ms=3, label=label)
        _diagonal(axis)
        axis.set(title=f"Δ{name.upper()}, T={horizon:g}", xlabel="limit", ylabel="scheme")
    legend(axes[0])
    return figure
