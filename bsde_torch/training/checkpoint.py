"""The file from which a fit goes on. See docs/files.md."""

import io
import math
import re
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from bsde_torch.adapter.precision import mapped
from bsde_torch.backward.base import Method
from bsde_torch.checks.fingerprint import changed_part
from bsde_torch.core.devices import has_double, moved_to
from bsde_torch.core.errors import InputError
from bsde_torch.core.files import check_format, write_atomically
from bsde_torch.core.limits import is_out_of_memory
from bsde_torch.equation.base import Equation
from bsde_torch.equation.traits import Fingerprint

FORMAT = 2
#: The settings of a scheme or its regressor that may be raised, to go on from a checkpoint.
BUDGET_KEYS = ("iterations", "first_iterations", "seconds")
_SAME_LOSS = 1e-4  # relative; another processor's rounding stays well below it


def settings_as_text(part: object) -> dict[str, str]:
    """An object's public attributes, as text that is the same in every process."""
    public = ((key, value) for key, value in vars(part).items() if key[0] != "_")
    return {key: re.sub(r" at 0x\w+", "", repr(value)) for key, value in public}


def described(method: Method) -> dict[str, str]:
    """A method's settings but its budget."""
    shared = {"paths": method.paths, "ranks": method.team.size, "dtype": method.equation.x0.dtype}
    settings = {key: repr(value) for key, value in shared.items()}
    for part in ("scheme", "regressor"):
        own = settings_as_text(getattr(method, part)).items()
        settings |= {f"{part}.{key}": value for key, value in own if key not in BUDGET_KEYS}
    return settings


@dataclass
class Checkpoint:
    """Tensors and plain data only."""

    #: What tells this fit from another: the settings, the equation's fingerprint, the shapes of
    #: the tensors, and the first loss, which changes with the method's code.
    settings: dict[str, str]
    fingerprint: list[Fingerprint]
    shapes: dict[str, list[int]]
    first_loss: float
    #: The kind of device that gave that loss, and a digest of the user's code for any other.
    device: str | None = None
    code: str | None = None
    #: The paths in a batch, where the scheme's default followed the device.
    batch: int | None = None
    #: The budget of seconds, and what had been spent of it before the first stage.
    asked: float | None = None
    setup: float = 0.0
    #: The seconds that an iteration took when it was timed, and those of all other work.
    pace: tuple[float, float] | None = None
    #: By stage: the iterations to make, those made, and the tensors after them.
    counts: list[int] = field(default_factory=list)
    done: list[int] = field(default_factory=list)
    states: list[dict[str, torch.Tensor]] = field(default_factory=list)
    #: Whether a count has been changed to keep the seconds, and the last such change: the stage,
    #: an iteration, and the progress at that iteration.
    replanned: bool = False
    knot: tuple[int, int, float] | None = None
    #: Of the phase under way: its start and its end on the clock, and what its `begin` gave.
    span: tuple[float, float] = (0.0, 0.0)
    prepared: dict[str, torch.Tensor] | None = None
    #: The stage that was trained last, and the state of its optimiser.
    optimiser: tuple[int, list[Any]] | None = None
    #: The iterations that had been made each time that the budget was raised.
    continued_from: list[int] = field(default_factory=list)
    seconds: float = 0.0
    flops: int | None = None
    #: The monitor's readings and its count.
    readings: list[tuple[Any, ...]] = field(default_factory=list)
    iteration: int = 0
    #: Y_0, Z_0 and the fits, once the fit is finished.
    result: dict[str, Any] | None = None

    def is_of(self, other: "Checkpoint", equation: Equation) -> bool:
        # Another device draws other numbers, and may lack the dtype.
        moved = self.device not in (None, other.device)
        settings = {k: v for k, v in self.settings.items() if not (moved and k == "dtype")}
        same_loss = math.isclose(self.first_loss, other.first_loss, rel_tol=_SAME_LOSS)
        return (
            # A later release may have more settings.
            all(other.settings.get(key, value) == value for key, value in settings.items())
            and not changed_part(self.fingerprint, equation)
            and self.shapes == other.shapes
            and (self.code == other.code if moved or not self.first_loss else same_loss)
        )

    def progress(self, index: int, iteration: int) -> float:
        """The share of a stage that is done. It goes on evenly from the last change of plan."""
        _, at, reached = self.knot if self.knot and self.knot[0] == index else (index, 0, 0.0)
        return reached + (1 - reached) * (iteration - at) / (self.counts[index] - at)

    def replan(self, index: int, last: int, done: int, iterations: float) -> None:
        """Share these among the stages from `index`, which has made `done`, to `last`."""
        self.replanned, self.knot = True, (index, done - 1, self.progress(index, done - 1))
        made = [done, *self.done[index + 1 :], *[0] * len(self.counts)]
        left = [
            count - own for count, own in zip(self.counts[index : last + 1], made, strict=False)
        ]
        for j, own in enumerate(left):
            more = round(iterations * own / sum(left) if sum(left) else iterations / len(left))
            self.counts[index + j] = max(1, made[j] + more)

    def with_counts(self, counts: list[int]) -> "Checkpoint":
        """What still holds if the stages are to make these iterations, and none has made more."""
        if not self.done or counts == self.counts:
            return replace(self, counts=counts)
        made = [*self.continued_from, sum(self.done)]
        raised = replace(self, counts=counts, continued_from=made, knot=None, result=None)
        if counts[1:] != self.counts[1:]:
            return raised
        # Only the first stage goes on. The later ones begin again, or they would not gain from it.
        optimiser = self.optimiser if self.optimiser and self.optimiser[0] == 0 else None
        return replace(raised, done=self.done[:1], states=self.states[:1], optimiser=optimiser)

    def write(self, path: Path) -> None:
        buffer = io.BytesIO()
        torch.save({"format": FORMAT, **vars(self)}, buffer)
        write_atomically(path, buffer.getvalue())

    @classmethod
    def read(cls, path: Path, raw: bytes, like: torch.Tensor) -> "Checkpoint":
        """From the bytes of the file at `path`."""
        try:
            # torch.load does not look at the archive's checksums.
            if zipfile.ZipFile(io.BytesIO(raw)).testzip() is not None:
                raise ValueError("wrong checksum")
            content = torch.load(io.BytesIO(raw), map_location="cpu", weights_only=True)
        except Exception as error:  # damage surfaces as many kinds of exception
            if is_out_of_memory(error):
                raise
            raise InputError(
                f"{path} is damaged or is not a checkpoint; remove it to begin that fit again."
            ) from error
        check_format(path, content, "checkpoint", FORMAT)

        def move(value: Any) -> Any:
            if not isinstance(value, torch.Tensor):
                return value
            # Only what the device cannot hold is cast.
            wide = value.dtype == torch.float64 and not has_double(like.device)
            return moved_to(value, like.device, like.dtype if wide else value.dtype)

        # The states and the optimisers are copied into their tensors, wherever those are.
        content |= {key: mapped(move, content.get(key)) for key in ("prepared", "result")}
        return cls(**{key: value for key, value in content.items() if key != "format"})
