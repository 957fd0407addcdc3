"""How a fit moves with a parameter, to first order.

Any fits give the right mean. But with those of the unbumped model, the derivative is plain Monte
Carlo, and fits that move with the parameter hedge it as the fits themselves hedge Y.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from bsde_torch.core.calculus import dot, finite
from bsde_torch.core.chart import Chart
from bsde_torch.core.devices import factorised
from bsde_torch.regressors.base import State
from bsde_torch.ridge.function import activations, normal_law

#: From a multiple of the bump to the fit's state there.
Tangent = Callable[[float], State]

_RIDGE = 1e-7  # relative; the units and their slopes are nearly dependent
# On a unit's whole slope. One that few states reach would otherwise grow huge, and spoil the
# Gaussian means of the dates before.
_STIFFNESS = 1e-4
_MOVE_COST = 0.25  # of the squared change, for moving an activation by 1, which is far from linear


def grid_nodes(state: State) -> Tensor:
    return torch.cartesian_prod(*state["axes"]).reshape(-1, len(state["axes"]))


def grid_tangent(state: State, change: Tensor) -> Tangent:
    """For the change of the targets at the nodes."""
    return lambda multiple: state | {"values": state["values"][:1] + multiple * finite(change)}


def ridge_tangent(state: State, x: Tensor, change: Tensor, logs: bool) -> Tangent:
    """One Gauss–Newton step, in which each unit may change its height, place and sharpness."""
    sound = change.isfinite() & x.isfinite().all(1)
    v, change = Chart(x[sound].sign() if logs else None).of(x[sound]), change[sound]
    p, v, a = activations(state, v), v - state["centre"], state["a"]
    slope, bump = normal_law(p)
    bent = dot(v @ state["hessian"], v)[:, None] / 2
    blocks = [torch.ones_like(bent), v, bent, bump + p * slope, a * slope, a * slope * p]
    features, sizes = torch.cat(blocks, 1), [block.shape[1] for block in blocks]
    gram, scale = features.T @ features, features.norm(dim=0)
    scale = scale.where(scale > 0, 1.0)
    gram.diagonal().add_(_RIDGE * scale**2)
    *_, heights, places, sharpnesses = gram.diagonal().split(sizes)
    heights += _STIFFNESS * (1 + (p - p.mean(0)).square()).sum(0)
    for moves in (places, sharpnesses):
        moves += _MOVE_COST * change.square().sum()
    system = torch.column_stack([gram / scale / scale[:, None], features.T @ change / scale])
    (step,) = factorised(lambda m: [torch.linalg.solve_ex(m[:, :-1], m[:, -1]).result], system)

    def moved(multiple: float) -> State:
        c, g, bend, height, place, sharpness = (multiple * finite(step / scale)).split(sizes)
        return state | {
            "c": state["c"] + c[0],
            "g": state["g"] + g,
            "hessian": state["hessian"] * (1 + bend),
            "a": a + height,
            "w": state["w"] * (1 + sharpness),
            "b": state["b"] * (1 + sharpness) + place,
        }

    return moved
