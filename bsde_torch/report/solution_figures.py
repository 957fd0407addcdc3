"""Pictures of one solution."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from bsde_torch.report.plots import legend, panels


def profile_figure(profile: dict[str, Any]) -> Figure:
    known = "true_y" in profile["curves"][0]
    figure, axes = panels(
        4 if known else 2, 2, f"N={profile['steps']}: fitted (dots)" + " and true (lines)" * known
    )
    for column, (key, label) in enumerate((("y", "u"), ("z", "Z[0]"))):
        for index, curve in enumerate(profile["curves"]):
            fitted = np.array(curve[key], dtype=float)
            axes[column].plot(
                curve["x"], fitted, ".", color=f"C{index}", ms=4, label=f"t={curve['t']:.3g}"
            )
            if known:
                true = np.array(curve[f"true_{key}"], dtype=float)
                axes[column].plot(curve["x"], true, color=f"C{index}", lw=1)
                axes[column + 2].plot(curve["x"], fitted - true, color=f"C{index}")
                axes[column + 2].set(xlabel="x[0]", ylabel=f"fitted − true {label}")
        axes[column].set(xlabel="x[0]", ylabel=label)
    legend(axes[0])
    return figure


def paths_figure(paths: dict[str, Any]) -> Figure:
    known = "true_y" in paths
    figure, axes = panels(2, 2, "Along a few paths: fitted (dots)" + " and true (lines)" * known)
    for axis, key, label in zip(axes, "yz", ("Y", "Z[0]"), strict=True):
        for name, style in ((key, "." if known else ".-"), (f"true_{key}", "-"))[: 1 + known]:
            values = np.array(paths[name], dtype=float)
            axis.set_prop_cycle(None)
            axis.plot(paths["t"][: len(values)], values, style, ms=3, lw=0.8)
        axis.set(xlabel="t", ylabel=label)
    return figure


def exercise_figure(regions: list[dict[str, Any]]) -> Figure:
    plane = len(regions[0]["low"]) == 2
    figure, axes = panels(len(regions) if plane else 1, 3, "Exercise (orange) or wait (blue)")
    for index, region in enumerate(regions):
        stops = np.array([list(row) for row in region["stops"]]) == "1"
        mesh = [
            np.linspace(*ends, stops.shape[1])
            for ends in zip(region["low"], region["high"], strict=True)
        ]
        if plane:
            axes[index].pcolormesh(
                *mesh, stops.T, cmap=ListedColormap(["C0", "C1"]), vmin=0, vmax=1
            )
            axes[index].set(title=f"t = {region['t']:.3g}", xlabel="x[0]", ylabel="x[1]")
        else:
            times, colours = np.full(stops.size, region["t"]), np.where(stops[0], "C1", "C0")
            axes[0].scatter(times, mesh[0], 4, colours.tolist(), marker="s", linewidths=0)
            axes[0].set(xlabel="t", ylabel="x")
    return figure
