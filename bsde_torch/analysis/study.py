"""A convergence study: a run for each level and seed, and the orders that they show."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bsde_torch.analysis import defaults
from bsde_torch.analysis.claims import AS_PRINTED, error_names, expectation
from bsde_torch.analysis.fits import Fits, without_dear_quadrature
from bsde_torch.analysis.level_errors import LevelErrors
from bsde_torch.analysis.limit_law import check_limit_law, limit_law
from bsde_torch.analysis.orders import extrapolated_y0, rate_of
from bsde_torch.analysis.path_errors import PathErrors
from bsde_torch.analysis.scheme_errors import ALONG_PATHS
from bsde_torch.analysis.scores import Curve, Estimated, relative_errors, stored_numbers
from bsde_torch.analysis.snapshots import along_paths, exercise_region, profile
from bsde_torch.analysis.truth import at_x0_entry, find_truth
from bsde_torch.backward.base import Method, unreported
from bsde_torch.backward.monitor import Reading
from bsde_torch.backward.regression import RegressionScheme
from bsde_torch.core import flops
from bsde_torch.core.calculus import autograd_on
from bsde_torch.core.devices import own_numerics
from bsde_torch.core.errors import Diverged, InputError, as_list, real_number, whole_number
from bsde_torch.core.lazy import Lazy
from bsde_torch.core.limits import MAX_PATHS, MAX_REPEATS, MAX_SEED, MAX_STEPS
from bsde_torch.core.team import SOLO
from bsde_torch.equation.base import Equation
from bsde_torch.forward.resolution import warn_of_missed_features
from bsde_torch.forward.steps import has_exact_paths
from bsde_torch.problem.base import FBSDE, defines
from bsde_torch.solver.discrete import DiscreteFunctions
from bsde_torch.solver.solution import Solution, functions_of
from bsde_torch.solver.solve import check_level, choose_method
from bsde_torch.training.path_scheme import is_pathwise
from bsde_torch.training.scheme import TrainedScheme

Run = dict[str, Any]
_KEPT_READINGS = 200  # of a fit, which is enough for its curves
_MOST_SCORED_PATHS = 4096  # they give a relative error to a few percent of itself
_CORRECTION_PATHS = 16  # that correct Y_0, for each path that the errors are measured on
SUCCESSIVE = "successive levels"
_OF_ITS_OWN = Lazy({"general": "analysis.general_study.GeneralStudy"})


def checked_seeds(seed: Any, repeats: Any) -> range:
    first = whole_number("seed", seed, 0, MAX_SEED)
    return range(first, first + whole_number("repeats", repeats, high=MAX_REPEATS))


def checked_ladder(steps: Any, auto: list[int]) -> list[int]:
    if isinstance(steps, str) and steps == "auto":
        return auto
    ladder = sorted(whole_number("steps", n, high=MAX_STEPS) for n in as_list(steps))
    if not ladder or len(set(ladder)) < len(ladder):
        raise InputError(f"steps must be one or more numbers, none repeated, got {steps}.")
    return ladder


class Study:
    """Each (N, seed) depends on nothing else, so a study can be resumed or extended."""

    @autograd_on()
    def __init__(
        self,
        model: FBSDE,
        method: Method,
        errors: Any = "default",
        p: float = 2.0,
        eval_paths: int | None = None,
        with_budget: bool = True,
        ladder: Sequence[int] = (),
        seeds: Sequence[int] = (0,),
        limit_law: bool = False,
    ) -> None:
        equation, self.hypotheses = method.equation, model.hypotheses
        self.p, self.with_budget = real_number("p", p, at_least=1), with_budget
        self.names = error_names(errors, method)
        self._more_when_coarse = eval_paths is None and equation.dim <= 2
        if eval_paths is None:
            eval_paths = defaults.eval_paths(equation, has_exact_paths(equation))
        self.eval_paths = whole_number("eval_paths", eval_paths, 16, MAX_PATHS)
        self.closed, self.truth = find_truth(model, equation)
        if not isinstance(limit_law, bool):
            raise InputError(f"limit_law must be true or false, got {limit_law!r}.")
        if limit_law:
            check_limit_law(self.closed, method)
        self.ladder, self.seeds, self.with_limit_law = list(ladder), seeds, limit_law
        few = self.closed is not None and not equation.kind  # Y_0 is then corrected around u too
        self._fits = Fits(
            method, with_budget, _CORRECTION_PATHS * self.eval_paths // (4 if few else 1)
        )
        self.method, self.equation = self._fits.method, equation
        #: What a comparison measures u and Z against, for want of a closed form.
        self.estimated: Estimated | None = None
        #: What `auto` came to.
        self.resolved = {
            "targets": method.targets, "paths": method.paths, "eval_paths": self.eval_paths,
        }  # fmt: skip

    def keep_checkpoints(self, folder: Path) -> None:
        """Let every trained fit write its checkpoint in this folder, and go on from one there."""
        self._fits.checkpoints = folder

    def reuse_solutions(self, stored: Callable[[int, int], Solution | None]) -> None:
        """Take the solution for an N and a seed from there, where only its errors are wanted."""
        self._fits.stored = stored

    def label(self, steps: int) -> str:
        return f"N={steps}"

    def work(self, steps: int) -> int:
        return steps

    def against(self, name: str) -> str:
        if name == "x_weak":
            return "exact paths" if has_exact_paths(self.method.equation) else "finer paths"
        if self.truth is not None and (self.closed is not None or self.truth.get(name) is not None):
            return str(self.truth["source"])
        return SUCCESSIVE

    def blank_run(self, steps: int, seed: int) -> Run:
        asked = getattr(self.method.scheme, "seconds", None)
        return {"steps": steps, "seed": seed} | ({"asked_seconds": asked} if asked else {})

    @own_numerics()
    def run(
        self,
        steps: int,
        seed: int,
        report: Callable[[float], None] = unreported,
        listener: Callable[[Reading], Any] | None = None,
    ) -> tuple[Run, Solution | None]:
        """The entry of `runs` for this level, and its solution unless the fit diverged."""
        started = time.perf_counter()
        run: Run = self.blank_run(steps, seed) | {"errors": {}}
        self._fits.forget_below(steps // 2)
        curve = Curve(self.method, self.closed, self.truth, steps, seed, self.estimated)

        def listen(reading: Reading) -> Any:
            if listener:
                listener(reading)
            return None if self.with_budget else curve(reading)  # only `compare` plots it

        try:
            fit = self._fits.own(steps, seed, lambda done: report(done / 2), listen)
        except Diverged as error:
            run |= {"status": "failed", "seconds": time.perf_counter() - started}
            return run | {"y0": None, "z0": None, "date": error.date, "reason": str(error)}, None
        solution, seconds, readings = fit
        run |= {"status": "ok", "seconds": seconds} | at_x0_entry(solution.y0, solution.z0)
        level, paths = functions_of(solution), min(self.eval_paths, _MOST_SCORED_PATHS)
        run["relative"] = relative_errors(
            level, self.closed, self.truth, paths, seed, self.estimated
        )
        lost = [name for name, e in run["relative"].items() if e and not math.isfinite(e)]
        if lost and not self.with_budget:
            reason = f"Its error of {lost[0]} is not finite: it gives NaN or ∞ on some fresh paths."
            return run | {"status": "failed", "reason": reason}, None
        run["stored_numbers"] = stored_numbers(level)
        if solution.training is not None:
            run["training"] = solution.training._asdict()
            del run["training"]["seconds"]
        elif flops.wanted.get():
            run["flops"] = self._fits.flops(steps)
        if curve.points:
            run["curve"] = [*curve.points, {"seconds": seconds} | run["relative"]]
        run |= self._errors(level, seed, lambda done: report(0.5 + done / 2))
        return run | {"fit": _course(level, readings)}, solution

    def _errors(self, level: DiscreteFunctions, seed: int, report: Callable[[float], None]) -> Run:
        """The absolute errors with their budget, and the corrected Y_0 where there is one."""
        steps = level.steps
        errors = LevelErrors(
            self._fits, self.closed, self.truth, self.names,
            differenced=[name for name in self.names if self.against(name) == SUCCESSIVE],
            paths=PathErrors(self.names, self.p, self._paths_at(steps), seed),
            eval_paths=self.eval_paths,
            with_budget=self.with_budget, steps=steps, seed=seed,
        )  # fmt: skip
        try:
            found = errors.measure(report)
        except Diverged as error:
            cause = "Its errors are unknown, since the level to compare it with failed."
            found = {"reason": f"{cause} {error}"}
        if self._fits.corrects:
            fit = self._fits.at_x0(level, seed)
            found |= {"y0_corrected": fit.y0, "y0_stderr": fit.stderr}
        return found

    def is_outdated(self, run: Run) -> bool:
        """Whether its budget is from an earlier format, in which the shares meant other things."""
        redefined = self._fits.split in ("correction", "training")
        return redefined and "budget" in run and "split" not in run

    @own_numerics()
    def brought_up_to_date(self, run: Run, report: Callable[[float], None]) -> Run:
        """The run with a new budget, from its stored solution."""
        level = functions_of(self._fits.earlier(run["steps"], run["seed"]))
        found = self._errors(level, run["seed"], report)
        return run | {key: found[key] for key in ("budget", "split", "corrected") if key in found}

    def rates(self, runs: Sequence[Run]) -> dict[str, Any]:
        """The entries `rates`, `as_printed` and `extrapolated_y0` of the results."""
        rates, current = {}, [run for run in runs if not self.is_outdated(run)]
        for name in self.names:
            expected = expectation(name, self.method, self.hypotheses, self.p)
            rates[name] = rate_of(current, name, expected["theory"], self._advice(name)) | expected
            rates[name]["against"] = self.against(name)
        printed = {name: rates.pop(name) for name in AS_PRINTED if name in rates}
        return {"rates": rates, "as_printed": printed, "extrapolated_y0": extrapolated_y0(runs)}

    def _advice(self, name: str) -> str:
        """What to do about a fit's own share of that error."""
        scheme, regressor = self.method.scheme, self.method.regressor
        if isinstance(scheme, TrainedScheme):
            owner = "regressor" if getattr(regressor, "iterations", None) else "scheme"
            return f"raise {'scheme.seconds' if scheme.seconds else f'{owner}.iterations'}"
        if self._fits.split == "correction" and name in ALONG_PATHS and self.p != 2:
            return "it is taken out for p=2 only"
        return "raise paths"

    def pictures(self, levels: list[DiscreteFunctions]) -> dict[str, Any]:
        """The data of the figures that need the solutions of the first seed, coarsest first."""
        if not levels:
            return {}
        found: dict[str, Any] = {"paths": along_paths(levels[-1], self.closed)}
        if not is_pathwise(self.method.scheme):
            found["profile"] = profile(levels[-1], self.closed)
        if regions := exercise_region(levels[-1]):
            found["exercise"] = regions
        if self.with_limit_law and self.closed is not None:
            method = replace(self.method, team=SOLO)
            found |= limit_law(method, self.closed, levels, self.eval_paths, self.seeds[0])
        return found

    def _paths_at(self, steps: int) -> int:
        """Coarse levels have heavier-tailed errors and cheaper paths, so they get more of them."""
        factor = min(max(64 // steps, 1), 8) if self._more_when_coarse else 1
        return factor * self.eval_paths


def _course(level: DiscreteFunctions, readings: list[Reading]) -> dict[str, Any]:
    """The entry `fit` of a run."""
    fits = sorted(level.fits.items())
    return {
        "dates": [date for date, _ in fits],
        "loss": [fit.loss for _, fit in fits],
        "held_out": [fit.residual for _, fit in fits],
        "training": [one.course for one in readings[:: -(-len(readings) // _KEPT_READINGS) or 1]],
    }


def plan_study(
    model: FBSDE,
    equation: Equation,
    steps: Any,
    *,
    seed: int,
    repeats: int,
    errors: Any,
    p: float,
    eval_paths: Any,
    limit_law: bool,
    paths: Any,
    nodes: Any,
    with_budget: bool = True,
    **parts: Any,
) -> Study:
    """Check the keys of `train`, and fill in what is `auto`. `parts` go to `choose_method`."""
    paths, nodes, eval_paths = (None if v == "auto" else v for v in (paths, nodes, eval_paths))
    method = choose_method(equation, paths=paths, nodes=nodes, **parts)
    if with_budget and parts.get("targets", "auto") == "auto" and nodes is None:
        method = without_dear_quadrature(method)
    differenced = isinstance(method.scheme, RegressionScheme) and not defines(model, "solution")
    ladder = checked_ladder(steps, defaults.ladder(equation, differenced and with_budget))
    for count in (ladder[-1], ladder[0]):
        check_level(method, count, seed)
    seeds = checked_seeds(seed, repeats)
    kind = _OF_ITS_OWN["general"] if method.is_general else Study
    study = kind(model, method, errors, p, eval_paths, with_budget, ladder, seeds, limit_law)
    warn_of_missed_features(equation, method.grid(ladder[0]))
    return study
