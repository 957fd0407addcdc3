"""u and Z along a comparison's paths from `estimate_at`, for a model with no closed form."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bsde_torch.analysis.entries import Entry, Progress, silent
from bsde_torch.analysis.rounds import Rounds, draw
from bsde_torch.analysis.study import Study
from bsde_torch.analysis.time_step import explicit_on, halved
from bsde_torch.checks.probe import prepare
from bsde_torch.core.calculus import finite, rms
from bsde_torch.core.devices import moved_like, to_numpy, widest
from bsde_torch.core.errors import Mismatch, real_number
from bsde_torch.core.random import Stream
from bsde_torch.correction.coverage import Sites
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import typical_states
from bsde_torch.estimation.point_search import PointSearch
from bsde_torch.estimation.result import PointEstimates
from bsde_torch.forward.chain import Chain
from bsde_torch.problem.base import FBSDE, defines
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.simulation import simulate

_PATHS, _SEED = 192, 0  # each is read at one date; they give an error to about a tenth of itself
_MOST_DATES = 32
_SECONDS = 300.0
_Z_TOLERANCE, _LEAST_Z_TOLERANCE = 10, 0.02  # times that of u; Z is far dearer
_NOISY_Z, _LEAST_STEPS, _Z_COPIES = 0.1, 16, 4
_MOST_UNKNOWN = 0.1  # the share of the points that may lack an interval


class _Points(NamedTuple):
    """The date at which each of a chain's paths is read, the paths, and their rows among all."""

    dates: np.ndarray
    paths: np.ndarray
    rows: np.ndarray


def checked_tolerance(reference: Any) -> float | None:
    return None if reference is None else real_number("reference", reference, above=0)


def _key(chain: Chain) -> object:
    return chain.grid.dates, type(chain.forward), repr(vars(chain.forward))


def _on_paths(chain: Chain) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """Dates that are even in time, and the paths of `simulate` that can reach theirs."""
    grid, x0 = chain.grid, chain.equation.x0
    shares = (np.arange(_PATHS) + 0.5) / _PATHS
    if grid.steps > _MOST_DATES:
        shares = (np.floor(shares * _MOST_DATES) + 0.5) / _MOST_DATES
    dates = np.array([grid.locate(share * grid.horizon).k for share in shares])
    states, inside = [x0.repeat(_PATHS, 1)], [np.ones(_PATHS, bool)]
    for leg in chain.sample(Stream(x0, "simulate", _SEED), _PATHS):
        links = leg.passage.settle(torch.zeros_like(leg.x[:, 0])).links
        stays = [to_numpy(one.outcome.keep) > 0 for one in links if not one.action.event.party]
        states.append(leg.passage.seen.detach())
        inside.append(np.logical_and.reduce([inside[-1], *stays]))
    paths = np.flatnonzero(np.array(inside)[dates, np.arange(_PATHS)])
    return dates[paths], paths, torch.stack(states)[dates[paths], paths]


class EstimatedTruth:
    """For the paths of these chains. `entry` is the `reference` of the results."""

    def __init__(
        self, model: FBSDE, equation: Equation, chains: list[Chain], tolerance: float
    ) -> None:
        self._points: dict[object, _Points] = {}
        self.entry: dict[str, Any] = dict.fromkeys(("y0", "y0_uncertainty", "u", "z", "reason"))
        rows, count = [np.append(0.0, to_numpy(equation.x0))[None]], 1
        if equation.method_type:
            self.entry["reason"] = "There is no reference: estimate_at takes no GeneralFBSDE."
            return
        distinct_chains = {_key(chain): chain for chain in chains}
        for key, chain in distinct_chains.items():
            dates, paths, x = _on_paths(chain)
            rows.append(np.column_stack([np.array(chain.grid.dates)[dates], to_numpy(x)]))
            self._points[key] = _Points(dates, paths, count + np.arange(len(paths)))
            count += len(paths)
        distinct, place = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
        sites = Sites(*map(torch.from_numpy, (distinct[:, 0].copy(), distinct[:, 1:].copy())))
        try:
            search, found = _searched(model, equation, sites, tolerance)
        except Mismatch as error:
            self._points, self.entry["reason"] = {}, f"There is no reference: {error}"
            return
        place, width = place.ravel(), equation.noise_dim
        self._y, self._z = search.value[place], search.z[place, :width]
        self._z_noise = (search.z_stderr[place, :width] ** 2).sum(1)
        widths = search.half_width[place]
        self._known = known = np.isfinite(widths)
        if found.reason:
            self.entry["reason"] = f"The reference falls short of its tolerance. {found.reason}"
        if known[0]:
            self.entry |= {"y0": float(self._y[0]), "y0_uncertainty": float(widths[0])}
        if known.mean() < 1 - _MOST_UNKNOWN:
            self._points = {}
        elif self._points:
            self.entry["u"] = _relative((widths[known] ** 2).sum(), (self._y[known] ** 2).sum())
            if (self._z_uncertainty() or 0) > _NOISY_Z:
                states = torch.from_numpy(np.concatenate(rows)[:, 1:])
                for key, points in self._points.items():
                    self._sharpen_z(distinct_chains[key], points, moved_like(states, equation.x0))
            self.entry["z"] = self._z_uncertainty()

    def _z_uncertainty(self) -> float | None:
        rows = np.flatnonzero(self._known[1:]) + 1  # the first is x0, which is for Y_0 alone
        return _relative(4 * self._z_noise[rows].sum(), (self._z[rows] ** 2).sum())

    def _sharpen_z(self, chain: Chain, points: _Points, states: Tensor) -> None:
        """Z by gradients along paths, extrapolated from two levels, where the equation is smooth.

        The noise of the weights ΔW/h grows with the number of Brownian motions, and this does not.
        """
        factor = -(-_LEAST_STEPS // chain.grid.steps)
        method = explicit_on(chain.equation, chain.forward, chain.grid.refined(factor))
        if not (levels := halved(method) if method else []):
            return
        for k in np.unique(points.dates).tolist():
            rows = points.rows[points.dates == k]
            pair = [Rounds(own, n * factor * k, states[rows], k) for n, own in enumerate(levels, 1)]
            draw([(one, _Z_COPIES) for one in pair])
            z = to_numpy(2 * pair[1].means.value - pair[0].means.value)[..., 1:]
            noise = z.var(0, ddof=1).sum(1) / len(z)
            if noise.sum() < self._z_noise[rows].sum():
                self._z[rows], self._z_noise[rows] = z.mean(0), noise

    def errors(self, level: DiscreteFunctions) -> dict[str, float | None]:
        """The relative errors of u and Z, if the level's paths are among those of the chains."""
        if (points := self._points.get(_key(level.chain))) is None:
            return {}
        found, (dates, paths, rows) = simulate(level, _PATHS, _SEED), points
        moves = to_numpy((found.x[1:] != found.x[:-1]).any(2))  # a path that has ended stays put
        used = (moves[dates, paths] > 0) & self._known[rows]
        y, z = (to_numpy(values)[dates[used], paths[used]] for values in (found.y, found.z))
        true_y, true_z, noise = (v[rows[used]] for v in (self._y, self._z, self._z_noise))
        # The reference's own noise would add to the square of every method's error.
        z_error = max(((z - true_z) ** 2).sum() - noise.sum(), 0.0)
        return {
            "u": _relative(((y - true_y) ** 2).sum(), (true_y**2).sum()),
            "z": _relative(z_error, max((true_z**2).sum() - noise.sum(), 0.0)),
        }


def _relative(square: float, size: float) -> float | None:
    return math.sqrt(square / size) if size else None


def _searched(
    model: FBSDE, equation: Equation, sites: Sites, tolerance: float
) -> tuple[PointSearch, PointEstimates]:
    """The tolerance is relative to the root mean square of u, for which Φ stands in at first."""
    size = rms(widest(finite(equation.terminal(typical_states(equation))))) or 1.0
    equation = prepare(model, equation.x0.device, equation.x0.dtype, sites.x)
    search = PointSearch(sites, equation, None, None, 0.0, tolerance * size, _SECONDS, _SEED)

    def rescale(found: PointEstimates) -> None:
        search.atol = tolerance * (rms(finite(found.value)) or size)
        z_size = float(np.sqrt((search.z**2).sum(1).mean()))
        search.z_tolerance = max(_Z_TOLERANCE * tolerance, _LEAST_Z_TOLERANCE) * z_size

    search.before_look = rescale
    return search, search.run()


def add_reference(
    model: FBSDE, entries: Sequence[Entry], tolerance: float | None, progress: Progress = silent
) -> None:
    """Estimate what the model does not know of itself, once for all of its entries."""
    due = [entry for entry in entries if entry.due]
    if tolerance is None or not due or defines(model, "solution"):
        return
    studies = [(entry.study, entry.ladder) for entry in due if isinstance(entry.study, Study)]
    chains = [study.method.chain(steps) for study, ladder in studies for steps in ladder]
    if not chains and due[0].study.truth:
        return
    progress(f"{due[0].results['names']['model']} reference", 0)
    estimated = EstimatedTruth(model, due[0].study.equation, chains, tolerance)
    for study, _ in studies:
        study.estimated = estimated
    for entry in due:
        entry.results["reference"] = estimated.entry
