"""The claims of Gobet and Labart 2007 as one table, and the order proved for each set-up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bsde_torch.backward.base import Method
from bsde_torch.core.calculus import RowFunction
from bsde_torch.core.errors import InputError, unknown
from bsde_torch.equation.base import Equation
from bsde_torch.equation.gradients import typical_states
from bsde_torch.equation.structure import is_affine
from bsde_torch.problem.base import HYPOTHESES
from bsde_torch.schemes.explicit import Explicit
from bsde_torch.training.path_scheme import is_pathwise


@dataclass(frozen=True)
class Claim:
    #: The weakest hypothesis under which the paper proves it.
    needs: str
    #: Whose fit enters the error: "x" (none), "y", "z", "yz", or "slopes" for their derivatives.
    of: str


CLAIMS = {
    "y0": Claim("H2", "y"),
    "z0": Claim("H3", "z"),
    "x_strong": Claim("lipschitz", "x"),
    "y_strong": Claim("H2", "y"),
    "z_strong": Claim("H3", "z"),
    "y_residual": Claim("H2", "y"),
    "z_residual": Claim("H3", "z"),
    "e_p": Claim("H1", "yz"),
    "u_gap": Claim("H2", "y"),
    "x_weak": Claim("H2", "x"),
    "y_between": Claim("H2", "y"),
    "z_between": Claim("H3", "z"),
    "malliavin": Claim("H3", "slopes"),
    "z_between_printed": Claim("H3", "z"),
    "u_start": Claim("H2", "y"),
    "jump_strong": Claim("H3", "z"),
    "mean": Claim("H2", "y"),
}
#: Those that are defined under events, coupling and jumps too.
OF_ANY_KIND = ("y0", "z0", "x_strong", "y_strong", "z_strong")
DEFAULT_ERRORS = (*OF_ANY_KIND, "y_residual", "z_residual", "e_p")
_NAMED_ERRORS = (*DEFAULT_ERRORS, "u_gap", "x_weak", "y_between", "z_between", "malliavin")
#: Those that take values along paths alone, and no function u(t, x).
_PATHWISE = (*OF_ANY_KIND, "e_p", "x_weak")
#: Statements that fail as the paper prints them. They are reported apart from the claims.
AS_PRINTED = ("z_between_printed",)
# A barrier is looked for out to this many times the spread of X at T/2, beyond which no path
# meets it, and is located to a few hundredths of that spread.
_REACH, _CELLS = 4.0, 256


def jump_errors(equation: Equation) -> tuple[str, ...]:
    """The error of U along paths, where there is a U."""
    return ("jump_strong",) if equation.jumps else ()


def error_names(chosen: Any, method: Method) -> tuple[str, ...]:
    """The errors to measure, from "default", "all", or a list of names."""
    pathwise, own = is_pathwise(method.scheme), jump_errors(method.equation)
    if chosen in ("default", "all"):
        chosen = DEFAULT_ERRORS if chosen == "default" else _NAMED_ERRORS
        chosen = OF_ANY_KIND if method.equation.kind else chosen
        chosen = [name for name in chosen if name in _PATHWISE or not pathwise] + list(own)
    names = [chosen] if isinstance(chosen, str) else chosen
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"errors must be default, all or a list of names, got {chosen!r}.")
    for name in (name for name in names if name not in own):
        if name not in _NAMED_ERRORS:
            raise unknown("error", name, (*_NAMED_ERRORS, *own, "default", "all"))
        if method.equation.kind and name not in (*OF_ANY_KIND, "e_p"):
            raise InputError(
                f"The error {name} belongs to the expansion for plain equations, and this one has "
                f"{method.equation.kind}; choose from {', '.join((*OF_ANY_KIND, *own))} and e_p."
            )
        if pathwise and name not in _PATHWISE:
            raise InputError(
                f"The error {name} needs a function u(t, x), and {type(method.scheme).__name__} "
                f"gives values along paths only; choose from {', '.join(_PATHWISE)}."
            )
    wanted = set(names)
    if "z_between" in wanted and method.forward.strong_order(method.equation) < 1:
        wanted.add("z_between_printed")
    if method.start is not None and not pathwise:
        wanted.add("u_start")
    return tuple(name for name in CLAIMS if name in wanted)


def _is_killed_expectation(equation: Equation) -> bool:
    """Whether Y_0 is the mean of a payoff that is lost at a barrier and is zero near it.

    Gobet 2000 and 2001 prove order 1 for that. They also allow a smooth payoff that is compatible
    with the boundary to some order, which a sample of its values cannot show.
    """
    if len(equation.events) != 1 or not equation.events.absorbing:
        return False
    (barrier,) = equation.events
    x, times = typical_states(equation), [s * equation.horizon for s in (0.13, 0.61)]
    near = _just_inside(partial(barrier.distance, equation.horizon), x)
    if not len(near) or equation.traits.discontinuous_coefficients:
        return False
    y, z = x.new_zeros(len(x)), x.new_zeros(len(x), equation.z_dim)
    sources = [equation.driver(t, x, y, z) for t in times]
    rebates = [barrier.value(t, near) for t in (*times, equation.horizon)]
    paid = any(value.any() for value in (equation.terminal(near), *rebates, *sources))
    return not paid and is_affine(equation, times, [x, x])


def _just_inside(distance: RowFunction, x: Tensor) -> Tensor:
    """The states next to the boundary, on lines that run out from the centre of x."""
    shares = torch.linspace(0, _REACH, _CELLS, device=x.device, dtype=x.dtype)[:, None, None]
    points = x.mean(0).lerp(x, shares)
    values = distance(points.flatten(0, 1)).view(_CELLS, -1)
    inside, outside = values > 0, values <= 0
    return torch.cat(
        [points[:-1][inside[:-1] & outside[1:]], points[1:][inside[1:] & outside[:-1]]]
    )


def _proved(name: str, method: Method, p: float) -> float | None:
    equation, scheme = method.equation, method.scheme
    if equation.jumps:
        return None  # the proofs known to us are for Euler's step, and ours takes its jumps first
    if method.is_general:
        return None  # those for general equations have hypotheses that a model cannot declare
    if CLAIMS[name].of == "x" and not equation.feeds_back:
        return method.forward.strong_order(equation) if name == "x_strong" else 1.0
    if equation.kind:
        proved = name == "y0" and type(scheme) is Explicit and _is_killed_expectation(equation)
        return 1.0 if proved else None
    if p > scheme.largest_p and name not in ("y0", "z0"):
        return None
    return scheme.order(name.removesuffix("_printed"), method)


def expectation(name: str, method: Method, declared: str | None, p: float = 2.0) -> dict[str, Any]:
    """The order that theory gives for this set-up, and whether the model meets its hypotheses."""
    theory = _proved(name, method, p)
    needs = "H1" if name == "y_strong" and theory == 0.5 else CLAIMS[name].needs
    if method.equation.kind and CLAIMS[name].of != "x":
        declared = None  # the paper's hypotheses are for plain equations
    holds = None if declared is None else HYPOTHESES.index(declared) >= HYPOTHESES.index(needs)
    return {"theory": theory, "needs": needs, "hypotheses": holds}
