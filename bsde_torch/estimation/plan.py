"""What `estimate` settles before a round: the route, the dates, the fits and how to sample."""

from dataclasses import dataclass, replace

from bsde_torch.backward.base import Level, Method
from bsde_torch.core.limits import LOW_DIM, machine_memory
from bsde_torch.correction.coverage import importance_of
from bsde_torch.correction.linearised import Unfitted
from bsde_torch.correction.resolving import Resolved
from bsde_torch.estimation.assumptions import Assumption
from bsde_torch.estimation.expansions import (
    Degenerate,
    Expansion,
    Finest,
    FreeBoundary,
    HalfPowers,
    Pair,
    Rough,
    Smooth,
    Triple,
)
from bsde_torch.estimation.routes import Route
from bsde_torch.estimation.steered import Steered
from bsde_torch.forward.steps import default_step
from bsde_torch.regressors.base import Effort
from bsde_torch.regressors.grid import Grid
from bsde_torch.ridge.gradient_fits import fit_terminal

_MOST_FIT_PATHS, _MOST_FIT_BYTES = 2**19, 3e9  # beyond these a fit takes many minutes
_LIGHT_TRAINING, _FEW_STATES = 0.25, 2048  # for fits that proved better than they need be
_MOST_RIDGE_EFFORT = 3.0  # a step of their training costs its square
#: A relative miss of the gradient at which ridge fits may give way to another route.
POOR_RIDGES = 0.15
# A value eight standard deviations out changes 64 times as fast as its variance, relatively.
_RARE_ELASTICITY = 100.0
_STRONGEST = 3.0  # times the typical ∂f/∂z, at which the change of drift is cut off
_LEAST_STEERED_STEPS = 4  # since a step takes its drift from the next date's fit
# Steps of the coarsest level, for two or three levels to be the last word. Events make steps dear.
_LEAST_PAIR, _LEAST_TRIPLE, _LEAST_TRIPLE_OF_EVENTS = 48, 16, 6
# Nodes of a grid at full effort, over √(T/h): a few to each standard deviation of a step.
_NODES_TO_A_STEP, _FEWEST_NODES, _MOST_NODES = 48, 96, 4000


@dataclass(frozen=True)
class Plan:
    route: Route
    method: Method
    time: Resolved
    #: The steps of the coarsest level, and how many levels there are: 1 to 4.
    coarsest: int
    depth: int = 4
    affine: bool = False
    #: Whether the payoff's mean rests on rare paths.
    rare: bool = False
    #: Whether steps are tamed or reach where σ vanishes. The expansion in 1/N allows for neither.
    degenerate: bool = False
    #: Whether a coarser level has blown up, so that the coarsest may follow no expansion yet.
    barely_stable: bool = False
    #: If not, the levels are plain Monte Carlo, and one fit is made only to be returned.
    fitted: bool = True
    #: Whether the correction takes each path's own step, and no mean over the successors.
    own_steps: bool = False
    #: For unfitted levels, if they take a step whose tails are truer than those of the fit's.
    far_method: Method | None = None

    @property
    def single(self) -> bool:
        """Whether one level will do, since its steps are exact."""
        return self.depth == 1

    @property
    def is_first_look(self) -> bool:
        """Whether the levels are so few and coarse that they may agree by chance."""
        return self.depth == 2 and (self.coarsest < _LEAST_PAIR or bool(self.discontinuous))

    def time_bias(self, y0: float) -> float:
        """A bound on what the grid leaves unresolved in time, which no finer level removes."""
        timeline = self.method.equation.traits.timeline
        bias = self.time.bias + timeline.location_error * timeline.scale
        if not (self.rare and timeline.scale):
            return bias
        return bias * min(1.0, _RARE_ELASTICITY * abs(y0) / timeline.scale)

    def with_finer_levels(self, far_off: bool = False) -> "Plan":
        """`far_off` if the bias is such that three levels would not do."""
        if self.depth == 4:
            return replace(self, coarsest=2 * self.coarsest)
        least = _LEAST_TRIPLE_OF_EVENTS if self.method.equation.has_dear_steps else _LEAST_TRIPLE
        three = self.depth == 2 and self.coarsest >= least and not (far_off or self.discontinuous)
        return replace(self, depth=3 if three else 4)

    def without_coarsest(self) -> "Plan":
        """After a blow-up. Two levels that are barely stable are never the last word."""
        depth = self.with_finer_levels().depth if self.depth == 2 else self.depth
        return replace(self, coarsest=2 * self.coarsest, depth=depth, barely_stable=True)

    @property
    def ladder(self) -> tuple[int, ...]:
        return tuple(self.coarsest * 2**level for level in range(self.depth))

    @property
    def sampled(self) -> Method:
        """The method along whose paths Y_0 is estimated."""
        return self.far_method or self.method

    @property
    def assumed(self) -> frozenset[Assumption]:
        made = {
            Assumption.AFFINE: self.affine,
            Assumption.EXACT_STEPS: self.single,
            Assumption.PROPORTIONAL: self.sampled.forward.logs,
            Assumption.NONNEGATIVE: self.method.equation.traits.nonnegative,
        }
        return frozenset(assumption for assumption, is_made in made.items() if is_made)

    @property
    def discontinuous(self) -> list[str]:
        """The coefficients whose discontinuities in x break the expansion in 1/N."""
        return self.method.equation.traits.discontinuous_coefficients

    @property
    def expansion(self) -> Expansion:
        events = self.method.equation.events
        always = [event for event in events if event.times is None]
        free = any(event.party for event in always)
        if self.depth < 4:
            kinked = self.degenerate or self.barely_stable or bool(events)
            triple = Triple(self.coarsest, kinked, free)
            return (Finest(), Pair(self.is_first_look), triple)[self.depth - 1]
        if self.discontinuous:
            return Rough(settles="diffusion" not in self.discontinuous)
        if free:
            return FreeBoundary()
        return HalfPowers() if always else Degenerate() if self.degenerate else Smooth()

    @property
    def may_give_way(self) -> bool:
        """Whether the network might do where these ridge fits do not."""
        method, equation = self.method, self.method.equation
        # A watched barrier needs many dates, and a network at each would take too long.
        plain = not (equation.feeds_back or importance_of(method) or equation.events.absorbing)
        return (
            method.expectation.on_gradients
            and plain
            and equation.dim > (1 if equation.events else LOW_DIM)
        )

    def __str__(self) -> str:
        how, why = self.route.how, self.route.why
        if not self.fitted:
            how, why = "plain Monte Carlo", "f is affine and a fit would only add noise"
        extras = [f"{type(self.sampled.forward).__name__} steps"]
        extras += ["importance sampling"] * bool(importance_of(self.sampled))
        extras += ["a change of drift"] * isinstance(self.method.equation, Steered)
        extras += ["corrected by the paths' own steps"] * self.own_steps
        levels = "one exact level" if self.single else f"{self.depth} levels extrapolated in N"
        return f"{how}, because {why} ({', '.join(extras)}, {levels})"

    def method_for(self, steps: int) -> Method:
        """With a grid, if that has no size of its own, as fine as steps of that length need."""
        method, regressor = self.method, self.method.regressor
        if not (type(regressor) is Grid and regressor.nodes is None and method.equation.dim == 1):
            return method
        grid = method.grid(steps)
        typical = sorted(grid.widths)[grid.steps // 4]
        nodes = _NODES_TO_A_STEP * (method.effort.size * grid.horizon / typical) ** 0.5
        least = _FEWEST_NODES * 2 * method.effort.size**0.5
        # Jumps spread the states over a range that is many times that of the diffusion.
        jumps, lognormal = bool(method.equation.jumps), method.equation.traits.proportional
        count = int(min(max(nodes, least) * (1 + jumps), _MOST_NODES))
        shaped = Grid._shaped(
            count, geometric=lognormal and jumps, level=method.equation.feeds_back
        )
        return replace(method, regressor=shaped)

    def unfitted(self, steps: int) -> Unfitted:
        return Unfitted(self.sampled, steps)

    def with_larger_fit(self) -> "Plan | None":
        method, (goal, size, sharpest) = self.method, self.method.effort
        if method.expectation.on_gradients:  # more units help more than more states
            effort = Effort(goal / 3, min(1.5 * size, _MOST_RIDGE_EFFORT), sharpest)
            method = replace(method, paths=2 * method.paths, effort=effort, terminal_fit=None)
        else:
            size = 1.0 if method.expectation.sparse or method.expectation.exact else 4 * size
            method = replace(method, paths=4 * method.paths, effort=Effort(goal, size))
        room = min(_MOST_FIT_BYTES, machine_memory() / 2)
        affordable = method.paths <= _MOST_FIT_PATHS and method.memory(self.ladder[-1]) < room
        return replace(self, method=method) if affordable and self.fitted else None

    def with_smaller_fit(self) -> "Plan":
        """For the levels still to come, where the fits are far better than they need be."""
        method, (goal, size, _) = self.method, self.method.effort
        if not method.expectation.sparse:
            return self
        effort, paths = Effort(goal, min(size, _LIGHT_TRAINING)), min(method.paths, _FEW_STATES)
        return replace(self, method=replace(method, paths=paths, effort=effort))

    def steered(self, peak: float) -> "Plan | None":
        """With the paths run under the drift σ ∂f/∂z; None if they are, or cannot be."""
        method, equation = self.method, self.method.equation
        if equation.feeds_back or equation.jumps or equation.traits.terminal_is_discontinuous:
            return None
        if importance_of(method) or not peak:
            return None
        method = replace(
            method,
            equation=Steered(equation, _STRONGEST * peak),
            forward=default_step(equation),
            terminal_fit=None,
        )
        coarsest = doubled_to(self.coarsest, _LEAST_STEERED_STEPS)
        return replace(self, method=method, fitted=True, coarsest=coarsest, far_method=None)

    def with_terminal_fit(self, seed: int) -> "Plan":
        method = self.method
        if not method.expectation.on_gradients or method.terminal_fit:
            return self
        # With more states, since every level starts from it.
        level = Level(replace(method, paths=2 * method.paths), self.ladder[:2][-1], seed)
        return replace(self, method=replace(method, terminal_fit=fit_terminal(level)))


def doubled_to(steps: int, least: float) -> int:
    """`steps`, doubled until it is at least `least`."""
    while steps < least:
        steps *= 2
    return steps
