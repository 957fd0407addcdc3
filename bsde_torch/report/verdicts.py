"""Which method is better: paired ratios of errors with their intervals, and one score for each."""

import math
from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean, geometric_mean, median
from typing import NamedTuple

from scipy.special import stdtrit

from bsde_torch.report.lineup import Contestant, Slot, by_problem

#: The errors of one method in one heat, by seed.
Errors = dict[int, float]
_LEAST = 1e-12  # so that an exact answer has a logarithm


class Versus(NamedTuple):
    """One method's errors against another's.

    Attributes:
        ratio: The geometric mean of the first's error over the second's.
        low: The lower end of its 95% interval.
        high: The upper end.
        verdict: "better" or "worse" if the interval leaves out 1, and otherwise "unclear".
        pairs: The number of pairs of fits, which share a problem, N, budget and seed.
    """

    ratio: float
    low: float
    high: float
    verdict: str
    pairs: int


class Pair(NamedTuple):
    seed: int
    heat: object
    log_ratio: float


def heats(problem: list[Contestant]) -> Iterator[tuple[Slot, list[tuple[Contestant, Slot]]]]:
    """Each N and budget of one problem, with the rows that meet there.

    A row with no budget meets the others at every budget, and a rival's last rung at every N.
    """
    slots = {slot for one in problem if not one.is_rival for slot in one.levels}
    timed = {slot.steps for slot in slots if slot.budget}
    slots = {slot for slot in slots if slot.budget or slot.steps not in timed} or {Slot(0, None)}
    for heat in sorted(slots, key=lambda slot: (slot.steps, slot.budget or 0)):
        rows = []
        for one in problem:
            wanted = [list(one.levels)[-1]] if one.is_rival else [heat, heat._replace(budget=None)]
            rows += [(one, slot) for slot in wanted if slot in one.levels][:1]
        yield heat, rows


def errors_of(one: Contestant, slot: Slot, name: str) -> Errors:
    """Capped at 100%, which is also what a failed fit gets. Empty if the error is unknown."""
    found = {run["seed"]: one.errors(run)[name] for run in one.levels[slot]}
    finished = any(run["status"] == "ok" for run in one.levels[slot])
    if finished and all(error is None for error in found.values()):
        return {}
    return {seed: 1.0 if e is None else min(max(e, _LEAST), 1.0) for seed, e in found.items()}


def is_known(rows: list[tuple[Contestant, Slot]], name: str) -> bool:
    return any(one.errors(run)[name] is not None for one, slot in rows for run in one.levels[slot])


def paired(first: Errors, second: Errors, heat: object = None) -> list[Pair]:
    return [Pair(s, heat, math.log(first[s] / second[s])) for s in first if s in second]


def judged(pairs: list[Pair]) -> Versus:
    """Student's interval, in which a seed counts once: its fits share their random numbers.

    With a single seed, each problem counts once instead.
    """
    mean, by_seed = fmean(pair.log_ratio for pair in pairs), len({p.seed for p in pairs}) > 1
    sums: dict[object, float] = defaultdict(float)
    for pair in pairs:
        sums[pair.seed if by_seed else pair.heat] += pair.log_ratio - mean
    if (count := len(sums)) < 2:
        return Versus(math.exp(mean), 0.0, math.inf, "unclear", len(pairs))
    stderr = math.hypot(*sums.values()) * math.sqrt(count / (count - 1)) / len(pairs)
    half = float(stdtrit(count - 1, 0.975)) * stderr
    verdict = "better" if mean + half < 0 else "worse" if mean - half > 0 else "unclear"
    return Versus(math.exp(mean), math.exp(mean - half), math.exp(mean + half), verdict, len(pairs))


def pairs_of(lineup: list[Contestant], first: str, second: str, name: str | None) -> list[Pair]:
    """With no `name`, the error is that of u where both methods have it, and else that of Y_0."""
    pairs = []
    for model, problem in by_problem(lineup).items():
        seen = set()
        for _, rows in heats(problem):
            own = [row for method in (first, second) for row in rows if row[0].method == method]
            if len(own) < 2 or (slots := (own[0][1], own[1][1])) in seen:
                continue
            seen.add(slots)
            for error in (e for e in ([name] if name else ["u", "y0"]) if is_known(rows, e)):
                if found := paired(errors_of(*own[0], error), errors_of(*own[1], error), model):
                    pairs += found
                    break
    return pairs


def best_rows(problem: list[Contestant], name: str) -> set[tuple[str, Slot]]:
    """In each heat, the row with the least error, and all that are not found worse than it."""
    marked: dict[tuple[str, Slot], bool] = {}
    for _, rows in heats(problem):
        errors = {(row[0].method, row[1]): errors_of(*row, name) for row in rows}
        errors = {key: own for key, own in errors.items() if own}
        if len(errors) < 2 or not is_known(rows, name):
            continue
        leader = min(errors.values(), key=lambda own: geometric_mean(own.values()))
        # A row that meets others in several heats keeps its standing in the last.
        for key, own in errors.items():
            pairs = paired(own, leader)
            marked[key] = not pairs or judged(pairs).verdict != "worse"
    return {key for key, is_best in marked.items() if is_best}


def scores(lineup: list[Contestant]) -> dict[str, float]:
    """The geometric mean over the heats of a method's median error over the best median."""
    ratios = defaultdict(list)
    for problem in by_problem(lineup).values():
        refused = [one.method for one in problem if not one.levels]
        for _, rows in heats(problem):
            done = set[str]()
            for name in (name for name in ("u", "y0") if is_known(rows, name)):
                errors = {one.method: errors_of(one, slot, name) for one, slot in rows}
                medians = {method: median(own.values()) for method, own in errors.items() if own}
                medians |= dict.fromkeys(refused, 1.0)
                for method in (method for method in medians if method not in done):
                    ratios[method].append(medians[method] / min(medians.values()))
                done |= medians.keys()
    found = {method: geometric_mean(own) for method, own in ratios.items()}
    return dict(sorted(found.items(), key=lambda item: item[1]))
