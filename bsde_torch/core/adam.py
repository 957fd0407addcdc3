"""Gradient descent on a dictionary of tensors: by Adam, or by any optimiser of PyTorch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from bsde_torch.core.calculus import leaf
from bsde_torch.core.team import SOLO, Team

Weights = dict[str, Tensor]
#: Called now and then with the iterations since the last call, the loss and the weights.
Watch = Callable[[int, Tensor, Weights], None]

_LOOKS, _LEAST_BETWEEN_LOOKS = 40, 25


class Optimiser(NamedTuple):
    """`make(parameters, lr=...)`, and `schedule(optimiser)` in the place of the caller's rates."""

    make: Callable[..., Any]
    schedule: Callable[..., Any] | None = None


def cosine(rate: float, iterations: int) -> Callable[[int], float]:
    return lambda i: rate * 0.5 * (1 + math.cos(math.pi * i / iterations))


def minimise(
    loss: Callable[[Weights, int], Tensor],
    start: Weights,
    iterations: int,
    rate: Callable[[int], float],
    team: Team = SOLO,
    beta2: float = 0.99,
    optimiser: Optimiser | None = None,
    watch: Watch | None = None,
) -> Weights:
    """Minimise `loss(weights, iteration)`, with gradients averaged over the team."""
    if not iterations:
        return start
    weights = {name: leaf(value.contiguous().clone()) for name, value in start.items()}
    tensors = list(weights.values())

    def evaluate() -> Tensor:
        value = loss(weights, iteration)
        slopes = torch.autograd.grad(value, tensors, materialize_grads=True)
        if team.size > 1:
            flat = team.mean(torch.cat([value.detach()[None], *(s.flatten() for s in slopes)]))
            value, *pieces = flat.split([1, *(tensor.numel() for tensor in tensors)])
            slopes = tuple(p.view_as(tensor) for p, tensor in zip(pieces, tensors, strict=True))
        for tensor, slope in zip(tensors, slopes, strict=True):
            tensor.grad = slope.contiguous()  # the fused kernel pairs elements by their place
        return value.detach()

    step = _theirs(optimiser, tensors, rate) if optimiser else _adam(tensors, rate, beta2)
    every = max(_LEAST_BETWEEN_LOOKS, iterations // _LOOKS)
    for iteration in range(iterations):
        value = step(iteration, evaluate)
        if watch and iteration % every == every - 1:
            watch(every, value, {name: tensor.detach() for name, tensor in weights.items()})
    return {name: value.detach() for name, value in weights.items()}


_Step = Callable[[int, Callable[[], Tensor]], Tensor]


def _adam(tensors: list[Tensor], rate: Callable[[int], float], beta2: float) -> _Step:
    """PyTorch's functional Adam: the class imports the compiler stack, which takes a second."""
    first, second = ([torch.zeros_like(tensor) for tensor in tensors] for _ in range(2))
    counts = [tensor.new_zeros((), dtype=torch.float32) for tensor in tensors]

    def step(iteration: int, evaluate: Callable[[], Tensor]) -> Tensor:
        value = evaluate()
        gradients: list[Any] = [tensor.grad for tensor in tensors]
        with torch.no_grad():
            adam(
                tensors, gradients, first, second, [], counts, fused=True, amsgrad=False, beta1=0.9,
                beta2=beta2, lr=rate(iteration), weight_decay=0.0, eps=1e-8, maximize=False,
            )  # fmt: skip
        return value

    return step


def _theirs(optimiser: Optimiser, tensors: list[Tensor], rate: Callable[[int], float]) -> _Step:
    made = optimiser.make(tensors, lr=rate(0))
    schedule = optimiser.schedule and optimiser.schedule(made)

    def step(iteration: int, evaluate: Callable[[], Tensor]) -> Tensor:
        for group in [] if schedule else made.param_groups:
            group["lr"] = rate(iteration)
        value = made.step(evaluate)
        if schedule:
            by_loss = isinstance(schedule, torch.optim.lr_scheduler.ReduceLROnPlateau)
            schedule.step(*[value] * by_loss)
        return value

    return step
