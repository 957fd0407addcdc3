"""Who is in a comparison: runs grouped by problem and method, from any number of sources."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from bsde_torch.analysis.scores import SCORES, Scores, relative_y0
from bsde_torch.analysis.truth import components_of
from bsde_torch.checks.fingerprint import are_alike
from bsde_torch.report.folder import Results, differing_keys, flattened

ESTIMATED = "estimate_at"
# Settings that do not tell one method from another.
_INCIDENTAL = (
    "steps", "seed", "repeats", "errors", "eval_paths", "limit_law", "trainer", "p", "model",
    "reference", "seconds",
)  # fmt: skip
_MOST_KEYS = 4  # in a label


class Slot(NamedTuple):
    """What a row has of its own. A method that the seconds do not apply to has no budget."""

    steps: int
    budget: float | None


@dataclass(frozen=True)
class Contestant:
    """All runs of one method on one problem, which may come from several folders or boards."""

    model: str
    method: str
    names: dict[str, str]
    #: In rising order, with one run for each seed.
    levels: dict[Slot, list[Results]]
    #: Why the method cannot take this problem, if it cannot.
    refused: str | None
    truth: Results | None
    without_driver: Results
    #: What `estimate_at` found of the problem, if it was asked for.
    reference: Results | None
    #: By N as text, the errors that the time step alone leaves.
    time_step: dict[str, Scores]
    dim: int | None

    @property
    def is_rival(self) -> bool:
        return any("rung" in run for runs in self.levels.values() for run in runs)

    def errors(self, run: Results) -> Scores:
        """The relative errors of a run. One stored without them still has that of Y_0."""
        if run["status"] != "ok":
            return dict.fromkeys(SCORES)
        own = {"y0": relative_y0(components_of(run), self.truth)} | run.get("relative", {})
        return dict.fromkeys(SCORES) | own


def contestants(all_results: list[Results]) -> list[Contestant]:
    all_results = [results for results in all_results if results["runs"] or "refused" in results]
    problems, found = _grouped(all_results, same_problem), []
    titles = _labels([p[0]["names"]["model"] for p in problems], [_problem(p[0]) for p in problems])
    grouped = [_grouped(problem, _same_method) for problem in problems]
    versions = _versions(grouped)
    for title, problem, methods in zip(titles, problems, grouped, strict=True):
        shared = _of_the_problem(problem)
        for label, own in zip(_method_labels(methods, versions), methods, strict=True):
            first = own[0]
            found.append(
                Contestant(
                    title, label, first["names"], _levels(own), first.get("refused"), *shared
                )
            )
    return found


def _of_the_problem(problem: list[Results]) -> tuple[Any, Any, Any, Any, Any]:
    truth, linear, reference, prints = (
        next((results[key] for results in problem if results.get(key)), None)
        for key in ("truth", "without_driver", "reference", "fingerprint")
    )
    if not truth and reference and reference["y0"] is not None:
        truth = {"y0": reference["y0"], "uncertainty": reference["y0_uncertainty"]}
        truth["source"] = ESTIMATED
    time_step = {n: own for results in problem for n, own in results.get("time_step", {}).items()}
    dim = int(prints[0]["shape"][1]) if prints and isinstance(prints[0], dict) else None
    return truth, linear or {}, reference, time_step, dim


def _grouped(
    all_results: list[Results], same: Callable[[Results, Results], bool]
) -> list[list[Results]]:
    groups: list[list[Results]] = []
    for results in all_results:
        if own := next((g for g in groups if all(same(one, results) for one in g)), None):
            own.append(results)
        else:
            groups.append([results])
    return groups


def same_problem(one: Results, other: Results) -> bool:
    if one["names"]["model"] != other["names"]["model"]:
        return False
    # A model that was given as an object has no settings.
    both = all(isinstance(results["settings"]["model"], dict) for results in (one, other))
    if differing_keys(_problem(one), _problem(other), () if both else ["model"]):
        return False
    return are_alike(one.get("fingerprint"), other.get("fingerprint"))


def _same_method(one: Results, other: Results) -> bool:
    same_code = "code" not in one or "code" not in other or one["code"] == other["code"]
    same_names = _parts(one) == _parts(other)
    return same_code and same_names and not differing_keys(_method(one), _method(other))


def _problem(results: Results) -> dict[str, Any]:
    return {"model": results["settings"]["model"], "p": results["settings"]["p"]}


def _method(results: Results) -> dict[str, Any]:
    return {key: value for key, value in results["settings"].items() if key not in _INCIDENTAL}


def _parts(results: Results) -> list[str]:
    return [results["names"][key] for key in ("scheme", "regressor", "forward")]


def varied_parts(names: list[dict[str, str]]) -> list[str]:
    """The parts besides the scheme in which some methods differ, and which so name them."""
    return [key for key in ("regressor", "forward") if len({own[key] for own in names} - {""}) > 1]


def _versions(grouped: list[list[list[Results]]]) -> dict[str, list[Any]]:
    """By the name of a scheme, the digests of the user's code that have run under it."""
    versions: dict[str, list[Any]] = defaultdict(list)
    for first in (group[0] for methods in grouped for group in methods):
        known, code = versions[" ".join(_parts(first))], first.get("code")
        if code and any(code.values()) and code not in known:
            known.append(code)
    return versions


def _method_labels(methods: list[list[Results]], versions: dict[str, list[Any]]) -> list[str]:
    """The scheme's name, with the regressor's and the forward step's where those vary."""
    firsts = [group[0] for group in methods]
    varied, names = varied_parts([results["names"] for results in firsts]), []
    for results in firsts:
        is_rival = any("rung" in run for run in results["runs"])  # it takes neither part
        parts = (results["names"][key] for key in ["scheme", *varied * (not is_rival)])
        known, code = versions[" ".join(_parts(results))], results.get("code")
        edited = f" (code {known.index(code) + 1})" if len(known) > 1 and code in known else ""
        names.append("/".join(filter(None, parts)) + edited)
    return _labels(names, [_method(results) for results in firsts])


def _labels(names: list[str], settings: list[dict[str, Any]]) -> list[str]:
    """Each name, followed by the settings that tell it from its namesakes, or else by a number."""
    labels = []
    for name, own in zip(names, settings, strict=True):
        namesakes = [other for same, other in zip(names, settings, strict=True) if same == name]
        keys = sorted({key for other in namesakes for key in differing_keys(own, other)})
        keys = keys if len(keys) <= _MOST_KEYS else []
        labels.append(" ".join([name, *(f"{key}={flattened(own).get(key)}" for key in keys)]))
    counts = Counter(labels)
    return [
        f"{label} #{labels[: place + 1].count(label)}" if counts[label] > 1 else label
        for place, label in enumerate(labels)
    ]


def _levels(group: list[Results]) -> dict[Slot, list[Results]]:
    levels: dict[Slot, dict[int, Results]] = defaultdict(dict)
    for results in group:
        trained = any("training" in run or "asked_seconds" in run for run in results["runs"])
        budget = results["settings"].get("seconds") if trained else None
        for run in results["runs"]:
            levels[Slot(run["steps"], budget)][run["seed"]] = run
    slots = sorted(levels, key=lambda slot: (slot.steps, slot.budget or 0))
    return {slot: [levels[slot][seed] for seed in sorted(levels[slot])] for slot in slots}


def by_problem(lineup: list[Contestant]) -> dict[str, list[Contestant]]:
    problems = defaultdict(list)
    for one in lineup:
        problems[one.model].append(one)
    return problems
