"""What the core asks of a model's jumps, beyond their noise."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bsde_torch.backward.base import Level, Method
from bsde_torch.checks.calls import call_checked
from bsde_torch.checks.trial_paths import PROBE_STEPS
from bsde_torch.core.errors import InputError
from bsde_torch.core.random import Stream
from bsde_torch.equation.base import Equation
from bsde_torch.expectations.step import Step
from bsde_torch.forward.states import TrainingPaths
from bsde_torch.jumps.chain import JumpChain
from bsde_torch.jumps.closed_form import JumpClosedForm
from bsde_torch.jumps.expectation import MarkSample, with_marks
from bsde_torch.jumps.poisson import Poisson
from bsde_torch.policy import Defaults

# Every date needs states after a jump. So paths start with one at most, of a Poisson number with
# the first mean, and make at least the second on their way.
_FIRST_JUMPS, _EXTRA_JUMPS = 0.7, 0.2
_MARKS_AT_X0 = 64  # for Y_0, whose error no regression averages
_MARKS_BETWEEN_DATES = 16  # stored solutions are evaluated by them, so this is fixed
_MARKS_IN_A_CORRECTION = 6  # to a state, for a step with one jump
_STORED_MARKS = 17  # a prime, so that they pair with a fingerprint's states in ever new ways


class Jumps(Poisson):
    methods, copies_of_x0 = ("jump",), 8  # each copy with marks of its own
    chain_type, closed_form_type = JumpChain, JumpClosedForm

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.fitted_rate = _EXTRA_JUMPS / float(model.horizon) if self.intensity else 0.0

    def adjusted(self, defaults: Defaults, equation: Equation) -> Defaults:
        defaults = defaults._replace(
            formula_dim=1, steps=max(defaults.steps, 2 * self.intensity * equation.horizon)
        )
        # In one dimension each state has hundreds of successors, and its target no noise.
        return defaults._replace(targets="cloud", paths=1024) if equation.dim == 1 else defaults

    def scattered(self, paths: TrainingPaths, x: Tensor) -> Tensor:
        """The first states of a fit, some of them after a jump."""
        if not self.intensity:
            return x
        jumps = self.first_of(self.drawn(x[:, :0], _FIRST_JUMPS, Stream(x, *paths.keys, "jumps")))
        t = paths.equation.time(paths.chain.grid.clock(0))
        return paths.moved_start(self.applied(t, x, jumps), x)

    def in_fit(self, kind: type[Step], level: Level, k: int, key: object) -> Any:
        method, shared = level.method, _shares_marks(level.method)
        if kind.on_gradients and key != "x0":
            stream = level.stream(k, key, "marks")
        else:
            stream = level.shared_stream(k, "marks", None if shared else key)
        if key == "x0":
            return with_marks(kind, MarkSample(stream, _MARKS_AT_X0, shared))
        # A regression averages the noise of the marks, and a rough one needs few.
        points = 10 if shared else 4 if method.effort.goal > 1e-2 else 8
        return with_marks(kind, MarkSample(stream, points, shared, method.states.corrected))

    def between_dates(self, kind: type[Step]) -> Any:
        stream = Stream(self._model.x0, "between", "marks")
        return with_marks(kind, MarkSample(stream, _MARKS_BETWEEN_DATES, shared=True))

    def in_correction(self, kind: type[Step], marks: Callable[[], Stream], split: bool) -> Any:
        return with_marks(kind, MarkSample(marks(), _MARKS_IN_A_CORRECTION, split=split))

    def adds_noise(self, method: Method) -> bool:
        """To the targets of a fit, even where the Gaussian step leaves none."""
        return not _shares_marks(method)

    def check(self, t: Tensor, x: Tensor) -> None:
        """On a count of paths that differs from d and from the length of a mark."""
        count = next(n for n in (61, 67, 71) if n not in (x.shape[1], self.marks.size))
        x = x[:1].repeat(count, 1)
        args = self._model._own_calls(t, x, x[:, 0], x)["jump"]
        try:
            call_checked(self._model, "jump", x.shape, *args)
        except InputError as error:
            shape = f"(paths, {self.marks.size})" if args[2].ndim > 1 else "(paths,)"
            raise InputError(f"{error} Under these `marks`, `mark` has shape {shape}.") from error

    def on_trial(self, t: Tensor, x: Tensor, h: float, stream: Stream) -> Tensor:
        """After the jumps of a trial step. Rare ones are drawn too often, so as to be tried."""
        mean = max(self.intensity * h, 1 / (2 * PROBE_STEPS)) if self.intensity else 0.0
        return self.applied(t, x, self.drawn(x[:, :0], mean, stream))

    def moves(
        self, x: Tensor, mean: float, stream: Stream, copies: int = 1
    ) -> Iterator[tuple[str, Callable[[Tensor, Tensor], Tensor]]]:
        """Some jumps as a function of (t, x), for `copies` consecutive rows to each row of x."""
        jumps = self.drawn(x[:, :0], mean, stream).repeat_interleave(copies, 0)
        if jumps.numel():
            yield "jump", partial(self.applied, jumps=jumps)

    def as_drift(self, t: Tensor, x: Tensor, rows: int) -> Tensor:
        """What the jumps amount to at the times t. Every block of `rows` has the same marks."""
        some = x[:rows]
        marks = self._model._own_calls(t[0], some, some[:, 0], some)["jump"][2]
        marks = marks.repeat(len(x) // rows, *[1] * (marks.ndim - 1))
        return self.intensity * self._model.jump(t, x, marks)

    def to_read(self) -> dict[str, Any]:
        """The marks of a fingerprint. They are kept, since a sample may change with PyTorch."""
        stream = Stream(self._model.x0, "fingerprint")
        return {"marks": self.marks.sample(stream, _STORED_MARKS).tolist()}

    def readings(self, where: dict[str, Any]) -> dict[str, list[list[float]]]:
        marks = self._stored_marks(where, _STORED_MARKS)
        law = [[]] * 3 if marks is None else self.marks.readings(marks)
        return {"intensity": [[self.intensity]], "marks": law}

    def stored_calls(self, where: dict[str, Any], t: Tensor, x: Tensor) -> dict[str, Any]:
        marks = self._stored_marks(where, len(x))
        return {} if marks is None else {"jump": (t, x, self.marks.as_given(marks))}

    def _stored_marks(self, where: dict[str, Any], count: int) -> Tensor | None:
        """None if the fingerprint's are of another size."""
        stored = self._model.x0.new_tensor(where.get("marks", [[]]))
        rows = torch.arange(count, device=stored.device) % len(stored)
        return stored[rows] if stored.shape[1] == self.marks.size else None


def _shares_marks(method: Method) -> bool:
    """Whether a date's states all take the same marks, which keeps smooth targets smooth."""
    return method.regressor.interpolates or method.equation.dim == 1
