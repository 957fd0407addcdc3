"""Error against cost: a marker for each finished fit, and a curve for its training."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bsde_torch.report.board_table import NO_DRIVER
from bsde_torch.report.folder import Results
from bsde_torch.report.leaderboard import Row, rows_of
from bsde_torch.report.lineup import Contestant, Slot
from bsde_torch.report.plots import card_axes, legend, log_ticks, panels

_LABELS = {"y0": "error of $Y_0$", "u": "error of $u$", "z": "error of $Z$", "value": "$Y_0$"}
#: The entry of a row that each axis shows, and its label.
AXES = {"seconds": "seconds", "flops": "flops", "steps": "N", "dim": "dimension"}
_CURVE_POINTS = 40  # at which the seeds' curves are interpolated, to be averaged


def cost_figure(lineup: list[Contestant], x: str = "seconds", only: str | None = None) -> Figure:
    """A panel for each error, in a row for each problem; against the dimension, in a single row."""
    models = [only] if only else list(dict.fromkeys(one.model for one in lineup))
    models = [""] if x == "dim" else models
    names = {model: _known_errors(lineup, model) for model in models}
    columns = max(map(len, names.values()))
    figure, axes = panels(columns * len(models), columns)
    figure.set_figwidth(figure.get_figwidth() + 1.8)  # for the legend
    for index, axis in enumerate(axes):
        model, column = models[index // columns], index % columns
        if column < len(names[model]):
            _panel(axis, lineup, model, names[model][column], x)
        else:
            axis.set_visible(False)
    legend(figure, handles=_handles(axes), loc="outside right upper")
    return figure


def cost_card(lineup: list[Contestant], x: str, model: str) -> Figure:
    """The error that ranks the methods, alone."""
    (figure, axis), names = card_axes(right=0.68), _known_errors(lineup, model)
    name = "u" if "u" in names else names[0]
    _panel(axis, lineup, model, name, x)
    axis.set_ylabel("")
    axis.set_title(f"{model}: {_LABELS[name].replace('$', '')}", parse_math=False, fontsize=9)
    options = {"frameon": False, "labelspacing": 0.2, "handlelength": 1.0, "handletextpad": 0.4}
    legend(figure, handles=_handles([axis]), loc="center left", bbox_to_anchor=(0.68, 0.5),
           fontsize=7.5, **options)  # fmt: skip
    return figure


def mean_curve(runs: list[Results], name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Times that all seeds' curves cover, and each seed's error at those times."""
    curves = [
        np.log([(p["seconds"], p[name]) for p in run.get("curve", ()) if p["seconds"] and p[name]])
        for run in runs
        if run["status"] == "ok"
    ]
    if not curves or min(map(len, curves)) < 2:
        return None
    times = np.mean([_spread_out(curve[:, 0]) for curve in curves], 0)
    errors = [np.interp(_spread_out(curve[:, 0]), *curve.T) for curve in curves]
    return np.exp(times), np.exp(errors)


def _spread_out(times: np.ndarray) -> np.ndarray:
    return np.linspace(times[0], times[-1], _CURVE_POINTS)


def _known_errors(lineup: list[Contestant], model: str) -> list[str]:
    rows = [row for one in lineup if model in ("", one.model) for row in rows_of(one)]
    return [n for n in ("y0", "u", "z") if any(r.get(f"{n}_relative") for r in rows)] or ["value"]


def _style(lineup: list[Contestant], method: str) -> dict[str, Any]:
    """The same for a method in every panel."""
    index = list(dict.fromkeys(one.method for one in lineup)).index(method)
    color, marker = colormaps["tab10"](index % 10), "o^sDv"[index // 10 % 5]
    return {"color": color, "marker": marker, "ms": 4, "label": method}


def _handles(axes: list[Any]) -> list[Line2D]:
    """One for each label that is drawn."""
    lines = {one.get_label(): one[0] for axis in axes for one in axis.containers}
    lines |= {
        line.get_label(): line for a in axes for line in a.lines if line.get_label() == NO_DRIVER
    }
    return [
        Line2D([], [], label=label, c=line.get_c(), marker=line.get_marker(), ms=4,
               ls=":" if label == NO_DRIVER else "-")
        for label, line in lines.items()
    ]  # fmt: skip


def _panel(axis: Any, lineup: list[Contestant], model: str, name: str, x: str) -> None:
    """With no `model`, of all problems."""
    own, drawn = [one for one in lineup if model in ("", one.model)], []
    for method in dict.fromkeys(one.method for one in own):
        entrants, style = [one for one in own if one.method == method], _style(lineup, method)
        key = name if name == "value" else f"{name}_relative"
        rows = [row for one in entrants for row in _shown(one, key, x)]
        if rows:
            drawn.append(_markers(axis, sorted(rows, key=lambda row: row[x]), x, key, style))
        if rows and x == "seconds" and name != "value":
            slot = Slot(rows[-1]["steps"], rows[-1]["budget"])
            _training(axis, entrants[0].levels[slot], name, style["color"])
    linear, truth = own[0].without_driver.get("y0") if model else None, own[0].truth
    if linear is not None and name in ("y0", "value"):
        height = abs(linear / truth["y0"] - 1) if truth and name == "y0" else linear
        axis.axhline(height, color="k", ls=":", label=NO_DRIVER)
    if drawn:
        axis.set(xscale="log", yscale="linear" if name == "value" else "log")
        log_ticks(axis.xaxis)
        if name != "value":
            log_ticks(axis.yaxis, percent=True)
    axis.set(xlabel=AXES[x], ylabel=_LABELS[name])
    axis.set_title(model, parse_math=False, fontsize=11)


def _shown(one: Contestant, key: str, x: str) -> list[Row]:
    """Against N the largest budget, and against the dimension the largest N too."""
    rows = [r for r in rows_of(one) if r["status"] == "ok" and r[key] is not None and r[x]]
    if x == "steps":
        return list({row["steps"]: row for row in rows if not row["rung"]}.values())
    return rows[-1:] if x == "dim" else rows


def _markers(axis: Any, rows: list[Row], x: str, key: str, style: dict[str, Any]) -> Any:
    costs, values, spreads = np.array([(r[x], r[key], r[f"{key}_std"] or 0.0) for r in rows]).T
    below = spreads if key == "value" else np.minimum(spreads, 0.9 * values)  # on a log scale
    return axis.errorbar(costs, values, [below, spreads], ls=":", lw=1, capsize=2, **style)


def _training(axis: Any, runs: list[Results], name: str, color: Any) -> None:
    """The course of the training, with its range over the seeds."""
    if (curve := mean_curve(runs, name)) is not None:
        times, errors = curve
        axis.plot(times, errors.mean(0), color=color, lw=1.3)
        axis.fill_between(times, errors.min(0), errors.max(0), color=color, alpha=0.2, lw=0)
