"""What is known of a model's answer. No module outside the analysis reads it."""

from typing import Any

from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.core.calculus import autograd_on
from bsde_torch.equation.base import Equation
from bsde_torch.problem.base import FBSDE, defines


@autograd_on()
def find_truth(model: FBSDE, equation: Equation) -> tuple[ClosedForm | None, dict[str, Any] | None]:
    """The closed form if there is one, and the `truth` entry of the results."""
    if defines(model, "solution"):
        closed = ClosedForm(equation)
        closed.check()
        y0, z0 = closed(0.0, closed.equation.starts(1))
        entry = {"y0": float(y0), "z0": z0[0].tolist(), "source": "closed form", "uncertainty": 0.0}
        return closed, entry
    known = model.known_value()
    if known is None:
        return None, None
    return None, vars(known) | {"z0": None if known.z0 is None else list(known.z0)}
