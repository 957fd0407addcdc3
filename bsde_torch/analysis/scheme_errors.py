"""The errors that a scheme has with exact conditional expectations, and a fit's distance from it.

At a few dates, the correction gives noisy samples of the exact Y^N and Z^N on some of the paths.
An error is the sum of two terms there:

    gap:      the scheme less the reference, both at the scheme's state;
    forward:  the reference at the scheme's state, less the reference on its own path.

The reference's plain functions give the second on all paths, as a control variate.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bsde_torch.analysis.fit_errors import FitErrors
from bsde_torch.analysis.norms import GROUPS, Measured
from bsde_torch.analysis.path_errors import along
from bsde_torch.analysis.reference import Moment, Reference, YAndZ, walk
from bsde_torch.analysis.rounds import Rounds, draw
from bsde_torch.analysis.squares import mean_square, noise, plain_square, root
from bsde_torch.analysis.squares import square_of_mean as square_at_x0
from bsde_torch.core.calculus import joined
from bsde_torch.core.devices import moved_like
from bsde_torch.core.random import chunk_sizes
from bsde_torch.correction.pathwise import Pathwise
from bsde_torch.solver.discrete import DiscreteFunctions

#: The errors that are corrected, at x0 and along paths.
AT_X0, ALONG_PATHS = (
    ("y0", "z0"),
    ("y_strong", "z_strong", "y_residual", "z_residual", "e_p", "u_gap"),
)
_SHARES = (0.0, 0.25, 0.5, 0.75)  # of the steps; the last two dates are taken too
_MOST_PATHS, _PATHS_TO_A_STATE = 8192, 64
_PRECISION = 0.04  # relative noise of an error; four such levels give an order to about ±0.05
# For each of the paths and each step, in bytes of graph. A core works through about 1e9 a second.
_WORK = 8e5
_COLUMNS = {"y": slice(0, 1), "z": slice(1, None)}


class Side(NamedTuple):
    """A level's fit, and its scheme linearised."""

    fit: DiscreteFunctions
    scheme: Pathwise


class Corrected(NamedTuple):
    error: Measured
    #: A bound on the correction's terms beyond the second order.
    bias: float


def _kind_and_part(name: str) -> tuple[str, str]:
    return {"u_gap": "gap", "e_p": "strong"}.get(name, name[2:]), "z" if name[0] == "z" else "y"


def _columns(functions: YAndZ, t: float, x: Tensor) -> Tensor:
    return torch.cat([torch.column_stack(functions(t, part)) for part in x.split(1024)]).detach()


class _Date:
    """The paths at date k, and the terms of each error there."""

    def __init__(
        self,
        sides: Sequence[Side],
        reference: Reference,
        moments: list[Moment],
        states: int,
        seed: int,
    ) -> None:
        """`moments` are the date and the later times in its step, each with all the paths."""
        (self.k, _, t, x, x_scheme, *_), grid = moments[0], sides[0].fit.grid
        plain, dx = reference.functions, x_scheme - x
        self.moved = bool(dx.abs().max() > 1e3 * torch.finfo(x.dtype).eps * x.abs().max())
        here = _columns(plain, t, x_scheme)
        strong = here - _columns(plain, t, x)
        linear = torch.column_stack(along(plain, t, x, dx)).detach() if self.moved else 0.0
        weights = reference.z_nodes(grid, self.k) if self.k < grid.steps else {}
        nodes = [moment for moment in moments if moment.part in weights]
        self.weights = [weights[node.part] for node in nodes]
        #: The forward terms on all paths, by kind of error or by the index of a node of e_p.
        self.guesses: dict[object, Tensor] = {"strong": strong, "residual": strong - linear}
        for index, node in enumerate(nodes):
            self.guesses[index] = here - _columns(plain, node.t, node.reference)
        self.forward = {kind: guess[:states] for kind, guess in self.guesses.items()}
        self._known, self.rounds, self.fitted = here[:states], list[Rounds](), list[Tensor]()
        if self.k == grid.steps:
            return
        for index, (fit, scheme) in enumerate(sides):
            key, own = (seed, self.k, index), x_scheme[:states]
            self.rounds.append(Rounds(scheme, fit.grid.locate(t).k, own, key))
            at_x0, own = torch.column_stack(fit.at_x0(states)), moved_like(own, fit.equation.x0)
            self.fitted.append((_columns(fit, t, own) if self.k else at_x0).to(x))
        #: Other states of a finer level, whose noise cancels against that at the scheme's state.
        self.beside: dict[object, Rounds] = {}
        if len(sides) == 2:
            places: dict[object, tuple[float, Tensor]]
            places = {"own": (t, x), "behind": (t, x - dx)} if self.moved else {}
            places |= {i: (node.t, node.reference) for i, node in enumerate(nodes) if node.part}
            for name, (time, states_there) in places.items():
                k, share = sides[1].fit.grid.locate(time)
                if not share:
                    self.beside[name] = Rounds(sides[1].scheme, k, states_there[:states], key)

    @property
    def work(self) -> int:
        return sum(one.cost * one.copies for one in self.rounds)

    def correct_forward_terms(self) -> None:
        """After the first draw, take the finer level's exact values in the place of its fit's."""
        if not self.beside:
            return
        here = self.rounds[1].means.value
        others = {name: rounds.means.value for name, rounds in self.beside.items()}
        if self.moved:
            own, behind = others.pop("own"), others.pop("behind")
            self.forward |= {"strong": here - own, "residual": (here + behind) / 2 - own}
            self.forward[0] = here - own
        self.forward |= {index: here - there for index, there in others.items()}

    def square(self, kind: object, part: str) -> np.ndarray:
        """Of an error: "gap", "strong", "residual", or that at a node of e_p."""
        columns, guess = _COLUMNS[part], self.guesses.get(kind)
        if not self.rounds:
            return plain_square((0 * self._known if guess is None else guess)[:, columns])
        values = [rounds.means.value for rounds in self.rounds]
        gap = values[0] - (values[1] if len(values) == 2 else self._known)
        if self.k == 0 and isinstance(kind, str):
            return square_at_x0(gap[..., columns])
        if guess is None:
            return mean_square(gap[..., columns])
        return mean_square((gap + self.forward[kind])[..., columns], guess[:, columns])

    def size(self, samples: Tensor, part: str) -> Measured:
        return root((mean_square if self.k else square_at_x0)(samples[..., _COLUMNS[part]]))


class SchemeErrors:
    """Of the first side, against the closed form or else against the second side."""

    def __init__(
        self,
        sides: Sequence[Side],
        reference: Reference | None,
        along_paths: bool,
        paths: int,
        seed: int,
    ) -> None:
        """With no reference, only `against_truth` can give an error."""
        self.sides, level = sides, sides[0].fit.in_double()
        reference = reference or Reference(level, level.guess, level.method.forward, 1, level.grid)
        self._work, steps = _WORK * paths * sides[-1].fit.steps, level.steps
        paths = GROUPS * -(-min(paths, _MOST_PATHS) // GROUPS)
        states = GROUPS * max(1, paths // (_PATHS_TO_A_STATE * GROUPS))
        chosen = (
            {int(share * steps) for share in _SHARES} | {steps - 1, steps} if along_paths else {0}
        )
        chosen = {k for k in chosen if not sides[-1].fit.grid.locate(level.grid.dates[k]).share}
        pieces: dict[int, dict[float, list[Moment]]] = defaultdict(lambda: defaultdict(list))
        for index, size in enumerate(chunk_sizes(paths, level.equation.chunk)):
            for moment in walk(level, reference, size, (seed, "scheme errors", index)):
                if moment.k > max(chosen):
                    break
                wanted = not moment.part or moment.part in reference.z_nodes(level.grid, moment.k)
                if moment.k in chosen and wanted:
                    pieces[moment.k][moment.part].append(moment)
        self.dates = [
            _Date(sides, reference, list(map(_joined, own.values())), states, seed)
            for own in pieces.values()
        ]
        #: Y_0 and Z_0 of one side and their true values, where those are known and u is not.
        self._truths: dict[str, tuple[int, Tensor]] = {}

    def against_truth(self, name: str, side: int, value: Sequence[float]) -> None:
        self._truths[name] = side, self.dates[0].rounds[0].x.new_tensor(value)

    def sample(self, names: Collection[str], report: Callable[[float], None]) -> None:
        """Draw until these errors are precise, or the work that `paths` allows is done."""
        stepping = [date for date in self.dates if date.rounds]
        draw([(one, 1) for date in stepping for one in (*date.rounds, *date.beside.values())])
        for date in stepping:
            date.correct_forward_terms()
        while True:
            # Each date may take an equal share of the work, so the late ones get more samples.
            spent = [len(stepping) * date.work / self._work for date in stepping]
            report(min(sum(spent) / len(spent), 1.0))
            due = [
                date
                for date, share in zip(stepping, spent, strict=True)
                if 2 * share <= 1 and self._is_noisy(date, names)
            ]
            if not due:
                return
            draw([(one, one.copies) for date in due for one in date.rounds])

    def _is_noisy(self, date: _Date, names: Collection[str]) -> bool:
        """Whether the date's noise blurs an error that it may well be the largest of."""
        for name in names:
            if name in AT_X0 and date.k:
                continue
            whole = self._square(name)
            own = whole if name in (*AT_X0, "e_p") else date.square(*_kind_and_part(name))
            size, reach = root(whole).value, root(own).value + 2 * noise(own)
            if reach > size and noise(own) > _PRECISION * size:
                return True
        return False

    def _square(self, name: str) -> np.ndarray:
        first, (kind, part) = self.dates[0], _kind_and_part(name)
        if name in self._truths:
            side, truth = self._truths[name]
            return square_at_x0(first.rounds[side].means.value[..., _COLUMNS[part]] - truth)
        if name in AT_X0:
            return first.square("gap", part)
        stepping = [date for date in self.dates if date.rounds]
        largest = np.max(
            [d.square(kind, part) for d in (stepping if part == "z" else self.dates)], 0
        )
        if name != "e_p":
            return largest
        # The integral over time, with the steps between the chosen ones interpolated.
        grid, ks = self.sides[0].fit.grid, [date.k for date in stepping]
        for date, own in zip(stepping, np.eye(len(ks)), strict=True):
            span = np.interp(range(grid.steps), ks, own) @ grid.widths
            for index, weight in enumerate(date.weights):
                largest = largest + span * weight * date.square(index, "z")
        return largest

    def error(self, name: str) -> Corrected:
        sizes = FitErrors()
        for side in range(len(self.sides)):
            first = self._sizes(side, lambda rounds, _: rounds.means.first)
            second = self._sizes(side, lambda rounds, _: rounds.means.second, clear_of=1)
            # Each order is smaller than the one before by about twice the same ratio.
            ratio = min(1.0, 2 * second.whole(self._horizon) / (first.whole(self._horizon) or 1.0))
            sizes = sizes.plus(second, ratio)
        return Corrected(root(self._square(name)), sizes.within(name, self._horizon))

    def distance(self, side: int) -> FitErrors:
        """From that side's fit to its scheme's exact solution."""
        return self._sizes(side, lambda rounds, fitted: rounds.means.value - fitted)

    @property
    def _horizon(self) -> float:
        return self.sides[0].fit.grid.horizon

    def _sizes(
        self, side: int, samples: Callable[[Rounds, Tensor], Tensor], clear_of: int = 0
    ) -> FitErrors:
        """At x0 and at the worst date, each less so many standard errors."""
        found = []
        for date in (date for date in self.dates if date.rounds):
            own = samples(date.rounds[side], date.fitted[side])
            sizes = (date.size(own, part) for part in "yz")
            found.append([float(np.maximum(s.value - clear_of * s.stderr, 0.0)) for s in sizes])
        return FitErrors(*found[0], *np.max(found, 0).tolist())


def _joined(moments: list[Moment]) -> Moment:
    reference, scheme = joined((moment.reference, moment.scheme) for moment in moments)
    return moments[0]._replace(reference=reference, scheme=scheme)
