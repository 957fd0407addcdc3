"""Gradient descent under a `Budget`: by Adam (Kingma and Ba 2015), or any optimiser of PyTorch."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from bsde_torch.core.calculus import leaf
from bsde_torch.core.deadline import check_time
from bsde_torch.core.team import SOLO, Team

Weights = dict[str, Tensor]
#: Called now and then with the iterations since the last call, the loss and the weights.
Watch = Callable[[int, Tensor, Weights], None]
#: From an iteration to its learning rate.
Rates = Callable[[float], float]

# Enough looks for a smooth curve, and far enough apart to cost little.
_LOOKS, _LEAST_BETWEEN_LOOKS = 40, 25


class Optimiser(NamedTuple):
    """`make(parameters, lr=...)`, and `schedule(optimiser)` in the place of the caller's rates."""

    make: Callable[..., Any]
    schedule: Callable[..., Any] | None = None


def cosine(rate: float, iterations: int) -> Rates:
    return lambda i: rate * 0.5 * (1 + math.cos(math.pi * i / iterations))


def constant(rate: float, iterations: int) -> Rates:
    return lambda i: rate


class Budget(NamedTuple):
    """The steps of one minimisation, the rows in each, and how they are taken."""

    iterations: int
    batch: int
    rate: float
    #: From the first rate and the number of iterations to the rate of each.
    schedule: Callable[[float, int], Rates] = cosine
    beta2: float = 0.99
    optimiser: Optimiser | None = None

    @property
    def rates(self) -> Rates:
        return self.schedule(self.rate, self.iterations)


def between_looks(iterations: int, least: int = _LEAST_BETWEEN_LOOKS) -> int:
    return max(least, iterations // _LOOKS)


class Descent:
    """Steps some leaf tensors in place, with their gradients averaged over the team."""

    def __init__(self, tensors: Sequence[Tensor], budget: Budget, team: Team = SOLO) -> None:
        self._tensors, self._team, optimiser = list(tensors), team, budget.optimiser
        make = optimiser.make if optimiser else partial(_Adam, beta2=budget.beta2)
        self._optimiser = make(self._tensors, lr=budget.rate)
        # Groups of parameters keep the proportions of their rates.
        self._factors = [float(group["lr"]) / budget.rate for group in self._optimiser.param_groups]
        self._schedule = optimiser and optimiser.schedule and optimiser.schedule(self._optimiser)

    def step(self, loss: Callable[[], Tensor], rate: float) -> Tensor:
        """One step on `loss()`, whose value before the step is returned."""
        check_time()
        if not self._schedule:
            for group, factor in zip(self._optimiser.param_groups, self._factors, strict=True):
                group["lr"] = rate * factor
        value = self._optimiser.step(lambda: self._differentiated(loss()))
        if self._schedule:
            by_loss = isinstance(self._schedule, torch.optim.lr_scheduler.ReduceLROnPlateau)
            self._schedule.step(*[value] * by_loss)
        return value

    def _differentiated(self, value: Tensor) -> Tensor:
        tensors = self._tensors
        slopes = torch.autograd.grad(value, tensors, materialize_grads=True)
        if self._team.size > 1:
            flat = torch.cat([value.detach()[None], *(slope.flatten() for slope in slopes)])
            value, *pieces = self._team.mean(flat).split([1, *(t.numel() for t in tensors)])
            slopes = tuple(p.view_as(tensor) for p, tensor in zip(pieces, tensors, strict=True))
        for tensor, slope in zip(tensors, slopes, strict=True):
            tensor.grad = slope.contiguous()  # the fused kernel pairs elements by their place
        return value.detach()

    def state_dict(self) -> list[Any]:
        return [part.state_dict() for part in (self._optimiser, self._schedule) if part]

    def load_state_dict(self, states: list[Any]) -> None:
        for part, state in zip((self._optimiser, self._schedule), states, strict=False):
            assert part
            part.load_state_dict(state)


class _Adam:
    """PyTorch's functional Adam: the class imports the compiler stack, which takes a second."""

    def __init__(self, tensors: list[Tensor], lr: float, beta2: float) -> None:
        self.tensors, self.beta2, self.param_groups = tensors, beta2, [{"lr": lr}]
        self.first, self.second = ([torch.zeros_like(t) for t in tensors] for _ in range(2))
        self.counts = [tensor.new_zeros((), dtype=torch.float32) for tensor in tensors]

    def step(self, evaluate: Callable[[], Tensor]) -> Tensor:
        value = evaluate()
        gradients: list[Any] = [tensor.grad for tensor in self.tensors]
        with torch.no_grad():
            adam(
                self.tensors, gradients, self.first, self.second, [], self.counts, fused=True,
                amsgrad=False, beta1=0.9, beta2=self.beta2, lr=self.param_groups[0]["lr"],
                weight_decay=0.0, eps=1e-8, maximize=False,
            )  # fmt: skip
        return value

    def state_dict(self) -> list[Tensor]:
        return [*self.first, *self.second, *self.counts]

    def load_state_dict(self, state: list[Tensor]) -> None:
        for own, stored in zip(self.state_dict(), state, strict=True):
            own.copy_(stored.to(own.dtype))


def minimise(
    loss: Callable[[Weights, int], Tensor],
    start: Weights,
    budget: Budget,
    team: Team = SOLO,
    watch: Watch | None = None,
) -> Weights:
    """Minimise `loss(weights, iteration)` over a dictionary of tensors."""
    if not budget.iterations:
        return start
    weights = {name: leaf(value.contiguous().clone()) for name, value in start.items()}
    descent = Descent(list(weights.values()), budget, team)
    every, rates = between_looks(budget.iterations), budget.rates
    for iteration in range(budget.iterations):
        value = descent.step(partial(loss, weights, iteration), rates(iteration))
        if watch and iteration % every == every - 1:
            watch(every, value, {name: tensor.detach() for name, tensor in weights.items()})
    return {name: value.detach() for name, value in weights.items()}
