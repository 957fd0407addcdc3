"""What a scheme is given, and what it gives back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from jaxtyping import Float
from torch import Tensor, nn

from bsde_torch.backward.functions import DateFit, Result
from bsde_torch.backward.monitor import Listener, Monitor
from bsde_torch.core.errors import InputError, Mismatch, unwritten
from bsde_torch.core.random import Stream
from bsde_torch.core.team import SOLO, Team
from bsde_torch.equation.base import Equation, Guess
from bsde_torch.expectations import EXPECTATIONS, Step
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid, spaced
from bsde_torch.forward.starts import Start
from bsde_torch.forward.states import StateLaw, TrainingPaths
from bsde_torch.forward.steps import ForwardStep, GaussianStep
from bsde_torch.regressors.base import Effort, Regressor

_STUDY_EFFORT = Effort(goal=1e-3)


def unreported(fraction: float) -> None:
    """The progress callback of a silent run."""


@dataclass(frozen=True)
class Method:
    """Everything about a fit but N and the seed, already checked."""

    equation: Equation
    scheme: "Scheme"
    forward: ForwardStep
    regressor: Regressor
    targets: str
    paths: int
    nodes: int | None = None
    start: Start | None = None
    team: Team = SOLO
    states: StateLaw = field(default_factory=StateLaw)
    spacing: str = "even"
    #: Dates that every level refines, in the place of `spacing`.
    base: TimeGrid | None = None
    #: Whether a step reads the coefficients at its middle, and not at its start as in the paper.
    centred: bool = False
    #: For targets=formula: how well to fit, and a fit of Φ that the levels share.
    effort: Effort = _STUDY_EFFORT
    terminal_fit: DateFit | None = None
    #: An earlier solution, for the states of an equation whose X depends on u.
    guide: Callable[[float], Guess] | None = None
    #: Whether targets=formula may take the place of `targets`, if the passes of such a fit fail.
    may_use_formulas: bool = False
    #: A subclass of `Solution`, to take its place.
    solution_type: ClassVar[Any] = None
    #: Whether it fits the equation as a general one, which it may do with a coupled one too.
    is_general: ClassVar[bool] = False

    def __new__(cls, equation: Any = None, scheme: Any = None, *_: Any, **__: Any) -> "Method":
        """An equation, or a scheme on it, may have a subclass that fits it in its own way."""
        return super().__new__((equation and scheme._method_type(equation)) or cls)

    def solve(self, level: "Level") -> Result:
        return self.scheme.solve(level)

    @property
    def needs_passes(self) -> bool:
        """Whether its states depend on a solution that it has not been given."""
        regresses = self.scheme.limit() is self.scheme
        return regresses and self.guide is None and self.equation.unsteered.feeds_back

    def memory(self, steps: int) -> float:
        """Bytes for a fit."""
        return self.scheme.memory(self, steps)

    def functions_type(self, result: Result) -> Any:
        """A subclass of `DiscreteFunctions`, where the fits are of a kind of their own."""
        return self.scheme._functions_type(result) or self.expectation.functions_type

    def grid(self, steps: int) -> TimeGrid:
        if self.base is not None:
            grid = self.base.refined(steps // self.base.steps)
            # The model's own step must be told when it starts.
            return (
                grid.centred() if self.centred and isinstance(self.forward, GaussianStep) else grid
            )
        return spaced(self.equation.horizon, steps, self.spacing, self.equation.breaks)

    def chain(self, steps: int) -> Chain:
        return Chain(self.equation, self.forward, self.grid(steps), self.guide)

    @property
    def expectation(self) -> type[Step]:
        return EXPECTATIONS[self.targets]

    def points(self, steps: int) -> int:
        """The size of a randomised rule for E_k."""
        return self.expectation.points(self, steps)

    def evaluator(self) -> Regressor:
        """The regressor that makes and evaluates this method's fits."""
        equation = self.equation
        guide = None if equation.traits.terminal_is_discontinuous else equation.terminal
        return self.expectation.own_regressor(self) or self.scheme.representation(
            equation.events.regressor(self.regressor, equation, guide)
        )


@dataclass(frozen=True)
class Level:
    """One fit to make. `report` takes the fraction of it that is done."""

    method: Method
    steps: int
    seed: int
    report: Callable[[float], None] = unreported
    listener: Listener | None = None
    #: The file that a trained scheme writes as it goes, and from which it goes on.
    checkpoint: Path | None = None
    #: A trained scheme's iterations in its first stage and in each later one, if not its own.
    counts: tuple[int, int] | None = None
    #: An earlier fit, from whose weights this one begins.
    warm_start: Result | None = None

    def monitor(self) -> Monitor:
        return Monitor(self.listener)

    @cached_property
    def chain(self) -> Chain:
        return self.method.chain(self.steps)

    @property
    def grid(self) -> TimeGrid:
        return self.chain.grid

    @property
    def h(self) -> float:
        """The width of every step. A scheme that takes uneven dates reads `grid.widths`."""
        if not self.grid.is_even:
            name = type(self.method.scheme).__name__
            raise Mismatch(f"{name} reads level.h, so it needs even dates; use level.grid in it.")
        return self.grid.widths[0]

    def stream(self, *keys: object) -> Stream:
        """Random numbers of this rank's own."""
        return self.shared_stream(self.method.team.rank, *keys)

    def shared_stream(self, *keys: object) -> Stream:
        """Random numbers that every rank sees alike."""
        return Stream(self.method.equation.x0, "fit", self.seed, self.steps, *keys)

    def training_paths(self, widen: bool) -> TrainingPaths:
        method = self.method
        keys = ("states", self.seed, self.steps, method.team.rank)
        plain = TrainingPaths(
            self.chain, method.team.share(method.paths), keys, method.start, widen
        )
        return method.states.paths(plain, method.expectation.on_gradients)


class Scheme(nn.Module):
    """A way to solve the backward equation. Most new ones subclass `RegressionScheme`."""

    #: The orders proved for this scheme, by error name. Others are measured without a verdict.
    orders: Mapping[str, float] = {}
    #: The largest p for which those along paths are proved in L^p.
    largest_p: float = math.inf
    #: What targets=auto means for this scheme; None leaves it to the number of Brownian motions.
    auto_targets: str | None = None
    #: Whether autograd gives the slope of `target` in the states, as targets=formula needs.
    differentiable: bool = False
    #: Whether its Z at a date is σ*∇Y there, and not `hedge`, even with exact expectations.
    z_is_gradient: bool = False
    #: Whether it takes events, and whether it takes an X that depends on Y and Z.
    takes_contracts: bool = False
    takes_coupling: bool = False
    #: Whether it takes jumps. The jump term is then a last column of every Z.
    takes_jumps: bool = False
    #: Whether it reads `level.warm_start`.
    takes_warm_start: bool = False

    def solve(self, level: Level) -> Result:
        raise unwritten(self, "solve", "level")

    def target(self, step: Step) -> Float[Tensor, " paths"]:
        """Y at the states of a step, of shape (paths,). It also defines Y between the dates."""
        raise unwritten(self, "target", "step")

    def hedge(self, step: Step) -> Float[Tensor, "paths q"]:
        """Z at the states of a step, of shape (paths, q)."""
        return step.z

    def order(self, error: str, method: Method) -> float | None:
        """The order proved for an error, with the rest of the method."""
        return self.proved_order(error, method.forward.strong_order(method.equation))

    def proved_order(self, error: str, forward_order: float) -> float | None:
        return self.orders.get(error)

    def check(self, method: Method) -> None:
        """Raise InputError if the rest of the method does not go with this scheme."""

    def default_paths(self, equation: Equation) -> int:
        raise unwritten(self, "default_paths", "equation")

    def memory(self, method: Method, steps: int) -> float:
        """Bytes for a fit: here for the checkpoints of the states, one date's features and fits."""
        equation = method.equation
        width = equation.dim + equation.noise_dim
        per_path = equation.dim * 2 * steps**0.5 + 8 * width + 1000
        return equation.x0.element_size() * (
            method.paths * per_path + steps * (20 * width + 10_000)
        )

    def representation(self, regressor: Regressor) -> Regressor:
        """The regressor that evaluates this scheme's fits."""
        return regressor

    def fits_z(self, method: Method) -> bool:
        """Whether a fit's outputs are Y and Z. If not, Z is σ*∇Y."""
        return True

    def _method_type(self, equation: Equation) -> Any:
        return equation.method_type

    def _functions_type(self, result: Result) -> Any:
        """A subclass of `DiscreteFunctions`, for a result that has no fit for each date."""
        return None

    def limit(self) -> "Scheme | None":
        """The regression scheme that this one becomes when its fits are exact, if any."""
        return None


def checked_target(scheme: Scheme, step: Step) -> Tensor:
    y = scheme.target(step)
    if not isinstance(y, Tensor) or y.shape != step.x.shape[:1]:
        raise InputError(
            f"{type(scheme).__name__}.target must return a tensor of shape (paths,); average over "
            "the successors with step.mean."
        )
    return y
