"""A study of a general equation: the errors of Y_0, Z_0, X, Y, Z and the mean field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bsde_torch.analysis.claims import OF_ANY_KIND
from bsde_torch.analysis.fit_errors import FitErrors
from bsde_torch.analysis.follower import Follower
from bsde_torch.analysis.norms import GROUPS, Measured, log_power_sums, norm
from bsde_torch.analysis.study import SUCCESSIVE, Run, Study
from bsde_torch.analysis.training_error import distance
from bsde_torch.analysis.truth import components_of
from bsde_torch.backward.base import Method
from bsde_torch.core.errors import Diverged, InputError, as_list
from bsde_torch.core.random import Stream, derive_seed
from bsde_torch.core.team import SOLO
from bsde_torch.equation.gradients import typical_states
from bsde_torch.forward.dates import TimeGrid, merged
from bsde_torch.general.closed_form import Truth
from bsde_torch.general.frozen import Guided, Means, first_states
from bsde_torch.general.functions import GeneralFunctions
from bsde_torch.general.system import System
from bsde_torch.problem.base import FBSDE
from bsde_torch.solver.simulation import simulate
from bsde_torch.solver.solution import functions_of
from bsde_torch.solver.solve import fit

_PATHS, _COMPARED_PATHS = 1024, 256  # each step of the true path differentiates the closed form
_SUBSTEPS = 8  # of the true path, in one step of the level; the budget measures what that leaves
_FEWER_PATHS = 4  # a second fit with so many times fewer shows what the first owes to its draws
_ALONG_PATHS = ("x_strong", "y_strong", "z_strong")


class _Side(NamedTuple):
    """A solution with its own X."""

    chain: Guided
    values: Callable[[float, Tensor], tuple[Tensor, Tensor]]


def along_paths(
    own: _Side, others: Sequence[_Side], paths: int, p: float, seed: int
) -> list[dict[str, Measured]]:
    """The gaps to each of the others, on the same Brownian paths, at the dates of `own`."""
    grid, equation, paths = own.chain.grid, own.chain.equation, GROUPS * -(-paths // GROUPS)
    dates: Sequence[float] = grid.dates
    for other in others:
        dates = merged(other.chain.grid.dates, dates, grid.horizon)
    x = first_states(System.of(equation), paths, "errors", seed)
    stream = Stream(equation.x0, "errors", seed)
    sides, fine = [own, *others], TimeGrid.through(dates)
    followers, sums = [Follower(side.chain, x) for side in sides], list[Tensor]()
    for t, h in zip(fine.dates, [0.0, *fine.widths], strict=True):
        noise = stream.normal(paths, equation.noise_dim, std=h**0.5)
        for follower in followers if h else ():
            follower.feed(noise, t)
        if t in grid.dates:
            states = [follower.at(t).detach() for follower in followers]
            first, *rest = ([x, *side.values(t, x)] for side, x in zip(sides, states, strict=True))
            gaps = [
                (a - b).detach().flatten(1).norm(dim=1)
                for one in rest
                for a, b in zip(first, one, strict=True)
            ]
            sums.append(
                torch.stack([log_power_sums(gap, p) for gap in gaps]).view(len(rest), 3, -1)
            )
    return [
        {
            name: norm([series[: grid.steps + (name != "z_strong"), i]], p, paths, SOLO)
            for i, name in enumerate(_ALONG_PATHS)
        }
        for series in torch.stack(sums, 1)
    ]


def _gap_of_means(own: Means, other: Means) -> float:
    """The largest over the dates of `own`."""
    return float((own.values - other.on(own.dates).values.to(own.values)).norm(dim=1).max())


def _noise_of_means(level: GeneralFunctions) -> float:
    stderr = level.fits[level.steps].state.get("means_stderr")
    return 0.0 if stderr is None else float(stderr.norm(dim=1).max())


class GeneralStudy(Study):
    def __init__(
        self, model: FBSDE, method: Method, errors: Any, p: float, eval_paths: int | None,
        with_budget: bool, *others: Any,
    ) -> None:  # fmt: skip
        paths = _PATHS if eval_paths is None else eval_paths
        super().__init__(model, method, ["y0"], p, paths, False, *others)
        self.with_budget, system = with_budget, System.of(method.equation)
        known = (*OF_ANY_KIND, *["mean"] * system.has_mean)
        wanted = known if errors in ("default", "all") else as_list(errors)
        if not wanted or not all(name in known for name in wanted):
            raise InputError(
                f"With {method.equation.kind}, errors must be default, all or some of "
                f"{', '.join(known)}, got {errors!r}."
            )
        self.names = tuple(name for name in known if name in wanted)
        self._truth = Truth(self.equation) if self.closed else None

    def _level(self, steps: int, seed: int) -> Any:
        return functions_of(self._fits.earlier(steps, seed))

    def _errors(self, level: Any, seed: int, report: Callable[[float], None]) -> Run:
        try:
            return self._measured(level, seed)
        except Diverged as error:
            cause = "Its errors are unknown, since the fit to compare it with failed."
            return {"reason": f"{cause} {error}"}

    def _measured(self, level: GeneralFunctions, seed: int) -> Run:
        differenced = [name for name in self.names if self.against(name) == SUCCESSIVE]
        entry: Run = {}
        errors, of_reference = self._against_the_truth(level, seed)
        if differenced and self.with_budget:
            halves = level.steps % 2 == 0 and level.steps // 2 > len(self.equation.breaks)
            other = self._level(level.steps // 2 if halves else 2 * level.steps, seed)
            coarse, fine = sorted((level, other), key=lambda one: one.steps)
            errors = self._between(coarse, fine, seed) | errors
            entry = {"companion": other.steps, "differenced": differenced}
        named = {name: errors[name] for name in self.names if name in errors}
        entry["errors"] = {name: error.value for name, error in named.items()}
        if not self.with_budget:
            return entry
        shares, rounding = self._of_the_fit(level, seed, errors), self._rounding(level)
        entry |= {"split": "training" if level.result.training else "residuals", "corrected": {}}
        entry["budget"] = {
            name: {
                "discretisation": math.sqrt(max(error.value**2 - shares[name] ** 2, 0.0)),
                "regression": shares[name],
                "sampling": error.stderr,
                "reference": of_reference.get(name, 0.0),
                "rounding": rounding[name],
            }
            for name, error in named.items()
        }
        return entry

    def _rounding(self, level: GeneralFunctions) -> dict[str, float]:
        """The size below which each error is zero to rounding."""
        x = typical_states(self.equation)
        sizes = dict.fromkeys(self.names, float(level.terminal(x).norm(dim=1).mean()))
        sizes |= {
            "x_strong": float(x.norm(dim=1).mean()),
            "mean": float(level.means.values.norm(dim=1).max()),
        }
        share = min(1e4 * torch.finfo(x.dtype).eps, 1e-5)
        return {name: share * size for name, size in sizes.items()}

    def _against_the_truth(
        self, level: GeneralFunctions, seed: int
    ) -> tuple[dict[str, Measured], dict[str, float]]:
        """The errors for which a truth is known, and how much of each may be the truth's own."""
        errors, bounds = dict[str, Measured](), dict[str, float]()
        if self.truth:
            errors["y0"] = Measured(math.dist(level.components.tolist(), components_of(self.truth)))
            bounds["y0"] = self.truth["uncertainty"]
            if self.truth["z0"]:
                errors["z0"] = Measured(math.dist(level.z0.flatten().tolist(), self.truth["z0"]))
        if not self._truth:
            return errors, bounds
        exact: Any = level.in_double()
        means, stderr = self._truth.means()
        counts = (_SUBSTEPS, _SUBSTEPS // 2) if self.with_budget else (_SUBSTEPS // 2,)
        sides = [
            _Side(self._truth.chain(level.grid.refined(n), means), self._truth.values)
            for n in counts
        ]
        paths = self.eval_paths if self.with_budget else min(self.eval_paths, _COMPARED_PATHS)
        found = along_paths(_Side(exact.chain, exact.values), sides, paths, self.p, seed)
        bounds |= {name: abs(found[0][name].value - found[-1][name].value) for name in found[0]}
        if level.system.has_mean:
            errors["mean"] = Measured(_gap_of_means(level.means, means), _noise_of_means(level))
            bounds["mean"] = float(stderr.norm(dim=1).max())
        return errors | found[0], bounds

    def _between(self, coarse: Any, fine: Any, seed: int) -> dict[str, Measured]:
        own, other = (_Side(one.chain, one.values) for one in (coarse, fine))
        (errors,) = along_paths(own, [other], self.eval_paths, self.p, seed)
        errors["y0"] = Measured(float((coarse.components - fine.components).norm()))
        errors["z0"] = Measured(float((coarse.z0 - fine.z0).norm()))
        noise = math.hypot(_noise_of_means(coarse), _noise_of_means(fine))
        return errors | {"mean": Measured(_gap_of_means(coarse.means, fine.means), noise)}

    def _of_the_fit(
        self, level: GeneralFunctions, seed: int, errors: dict[str, Measured]
    ) -> dict[str, float]:
        """By error, the part that may be due to the regression or to the training."""
        if level.result.training:
            found, most = self._fits.regression_error(level, seed, self.p), 1.0
            of_y = errors.get("y_strong", Measured(0.0)).value
            of_means = errors.get("mean", Measured(0.0)).value * min(found.y / (of_y or 1.0), 1.0)
        else:
            found, of_means, most = *self._by_a_smaller_fit(level, seed), 10.0
        shares = {name: found.within(name, level.grid.horizon) for name in errors} | {
            "mean": of_means
        }
        return {name: min(shares[name], most * error.value) for name, error in errors.items()}

    def _by_a_smaller_fit(self, level: GeneralFunctions, seed: int) -> tuple[FitErrors, float]:
        method = replace(
            self.method, paths=max(self.method.paths // _FEWER_PATHS, min(self.method.paths, 512))
        )
        other: Any = functions_of(fit(method, level.steps, derive_seed("fewer paths", seed)))
        own, others = (simulate(one, _COMPARED_PATHS, seed) for one in (level, other))
        y0, z0 = (
            float(v.norm()) for v in (level.components - other.components, level.z0 - other.z0)
        )
        # The smaller fit's own noise is twice that of the level.
        share = (1 + self.method.paths / method.paths) ** -0.5
        found = FitErrors().plus(replace(distance(own, others, self.p), y0=y0, z0=z0), share)
        return found, share * _gap_of_means(level.means, other.means)
