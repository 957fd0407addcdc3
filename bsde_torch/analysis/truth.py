"""What is known of a model's answer. No module outside the analysis reads it."""

from typing import Any

import numpy as np
from torch import Tensor

from bsde_torch.checks.closed_form import ClosedForm
from bsde_torch.core.calculus import autograd_on
from bsde_torch.core.errors import InputError
from bsde_torch.equation.base import Equation
from bsde_torch.problem.base import FBSDE, defines


def at_x0_entry(y0: Any, z0: Any) -> dict[str, Any]:
    """For results.json. Of a system, `y0` is the first of the `components`, and `z0` is flat."""
    y0, z0 = (
        np.array(v.tolist() if isinstance(v, Tensor) else v, float)
        for v in (y0, z0 if z0 is not None else [])
    )
    entry = {"y0": y0.flatten().tolist()[0], "z0": z0.flatten().tolist() or None}
    return entry | ({"components": y0.tolist()} if y0.ndim else {})


def components_of(entry: dict[str, Any]) -> list[float]:
    return entry.get("components") or [entry["y0"]]


@autograd_on()
def find_truth(model: FBSDE, equation: Equation) -> tuple[ClosedForm | None, dict[str, Any] | None]:
    """The closed form if there is one, and the `truth` entry of the results."""
    if defines(model, "solution"):
        closed = ClosedForm(equation)
        closed.check()
        y0, z0 = closed(0.0, closed.equation.starts(1))
        return closed, at_x0_entry(y0[0], z0[0]) | {"source": "closed form", "uncertainty": 0.0}
    known = model.known_value()
    if known is None:
        return None, None
    entry = vars(known) | at_x0_entry(known.y0, known.z0)
    size = (equation.method_type and model.size) or 1
    if len(components_of(entry)) != size:
        raise InputError(f"{equation.name}.known_value must give {size} numbers for Y_0.")
    return None, entry
