"""A network of your own as a regressor: weighted least squares by gradient descent."""

import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from bsde_torch.core.adam import Budget, Optimiser, constant, cosine, minimise
from bsde_torch.core.draws import OwnDraws
from bsde_torch.core.errors import InputError, real_number, unknown, whole_number
from bsde_torch.core.random import Stream
from bsde_torch.regressors.base import Data, Regressor, State, spread
from bsde_torch.regressors.dense import Layers, is_trained
from bsde_torch.regressors.least_squares import ridge_path
from bsde_torch.regressors.modules import Modules, with_own_buffers

# A later date starts from the fit of the one after it, and so needs less.
_FIRST, _LATER = Budget(1000, 256, 1e-2), Budget(250, 256, 3e-3)
_SHUFFLES = 4  # of the rows, whose batches are then taken in turn
_SCHEDULES = ("cosine", "constant")


class Network(Regressor):
    """Any `torch.nn.Module`, on standardised inputs and outputs, each date started from the next.

    It works in every scheme. A setting left at None is the scheme's own where the scheme trains,
    and otherwise 1,000 iterations at rate 0.01 for the last date and 250 at 0.003 for the others.

    Args:
        factory: `factory(inputs, outputs)` gives a module from (rows, inputs) to (rows, outputs).
            It may be named, as "my_module.network".
        optimizer: Called as `optimizer(parameters, lr=rate)`, like `torch.optim.Adam`.
        rate: The learning rate at the start.
        schedule: "cosine", "constant", or a function from the optimiser to a torch scheduler.
        batch: Rows in a batch.
        iterations: Steps at each date.
        first_iterations: Steps at the date that is fitted first, if they differ.

    Raises:
        InputError: If the module's output has another shape.
    """

    trainable = True

    def __init__(
        self,
        factory: Callable[[int, int], nn.Module] | str,
        optimizer: Callable[..., Any] | None = None,
        rate: float | None = None,
        schedule: Callable[..., Any] | str | None = None,
        batch: int | None = None,
        iterations: int | None = None,
        first_iterations: int | None = None,
    ) -> None:
        super().__init__()
        self.factory = named_function(
            "regressor.factory", factory, "takes (inputs, outputs) and gives a module"
        )
        self.optimizer = named_optimizer("regressor.optimizer", optimizer)
        if schedule is not None and not callable(schedule) and schedule not in _SCHEDULES:
            raise unknown("regressor.schedule", schedule, _SCHEDULES)
        self.schedule = schedule
        self.rate = None if rate is None else real_number("regressor.rate", rate, above=0)
        self.batch = None if batch is None else whole_number("regressor.batch", batch, 2)
        self.iterations, self.first_iterations = (
            None if value is None else whole_number(f"regressor.{name}", value)
            for name, value in (("iterations", iterations), ("first_iterations", first_iterations))
        )
        self._layers = Modules(self.factory)

    def layers(self) -> Layers:
        return self._layers

    def check(self, dim: int, like: Tensor) -> None:
        state = self.layers().initial("net", dim, 1, Stream(like, "check"))
        try:
            if self.optimizer:
                tensors = [v.requires_grad_() for name, v in state.items() if is_trained(name)]
                self.optimizer(tensors, lr=self.rate or _FIRST.rate)
        except Exception as error:
            raise InputError(f"regressor.optimizer cannot be made: {error}") from error

    def _columns(self, state: State, x: Tensor) -> Tensor:
        u = (x - state["centre"]) / state["scale"]
        return torch.cat([self.layers().run(state, "net", u), torch.ones_like(u[:, :1])], 1)

    def predict(self, state: State, x: Tensor) -> Tensor:
        return self._columns(state, x) @ state["head"]

    def fit(self, data: Data, previous: State | None) -> State:
        layers, outputs, y_scale = self.layers(), data.y.shape[1], spread(data.y)
        # The scales are kept from date to date, so that the last fit is a good start.
        if previous is None:
            state = {"centre": data.x.mean(0), "scale": spread(data.x)}
            state |= layers.initial("net", data.x.shape[1], outputs, data.stream)
        else:
            state, y_scale = with_own_buffers(previous), y_scale.maximum(previous["y_scale"])
        u, y_centre = (data.x - state["centre"]) / state["scale"], data.y.mean(0)
        y, head = (data.y - y_centre) / y_scale, torch.cat([y_scale.diag(), y_centre[None]])
        state |= {"y_scale": y_scale, "head": head}
        weight = 1 / (1 + u.square().mean(1, keepdim=True) / 2)  # so that far rows cannot rule
        weight = weight / weight.mean()
        budget = budget_for(self, _LATER if previous else _FIRST, previous is None)
        state |= self._trained(state, budget, data, u, y, weight)
        state = layers.settled(state, "net", u)
        # What Adam leaves in the level and the size of each output would add up over the dates.
        columns = self._columns(state, data.x).detach()
        change = ridge_path(weight * columns, weight * (data.y - columns @ head), [1e-4])[0]
        return state | {"head": head + change}

    def _trained(
        self, state: State, budget: Budget, data: Data, u: Tensor, y: Tensor, weight: Tensor
    ) -> State:
        """The network's weights after descent on the standardised data u and y."""
        size, stream = min(budget.batch, len(u)), data.stream
        orders = [stream.permutation(len(u)) for _ in range(_SHUFFLES)]
        batches = [rows for order in orders for rows in order.split(size) if len(rows) == size]
        draws = OwnDraws("dropout", float(stream.uniform(1)), data.team.rank)

        def loss(weights: State, iteration: int) -> Tensor:
            rows = batches[iteration % len(batches)]
            with draws:
                miss = self._layers.run(state | weights, "net", u[rows], "train") - y[rows]
            return (weight[rows] * miss).square().mean()

        def watch(count: int, value: Tensor, weights: State) -> None:
            function = partial(self.predict_first, state | weights)
            data.watch(count, value * state["y_scale"][0] ** 2, function)

        start = {name: value for name, value in state.items() if is_trained(name)}
        return minimise(loss, start, budget, data.team, watch)


def budget_for(regressor: Regressor, usual: Budget, first: bool = True) -> Budget:
    """The usual budget, with the settings that a `Network` was given in the place of its own."""
    if not isinstance(regressor, Network):
        return usual
    iterations = (regressor.first_iterations if first else None) or regressor.iterations
    scheduler = regressor.schedule if callable(regressor.schedule) else None
    make = usual.optimiser.make if usual.optimiser else regressor.optimizer
    make = make or (torch.optim.Adam if scheduler else None)
    schedule = cosine if regressor.schedule == "cosine" else constant
    return usual._replace(
        iterations=iterations or usual.iterations,
        batch=regressor.batch or usual.batch,
        rate=regressor.rate or usual.rate,
        schedule=usual.schedule if regressor.schedule is None else schedule,
        optimiser=Optimiser(make, scheduler) if make else None,
    )


def named_optimizer(key: str, given: Any) -> Callable[..., Any] | None:
    purpose = "makes an optimiser, such as torch.optim.Adam (in a config, with _partial_: true)"
    return None if given is None else named_function(key, given, purpose)


def named_function(key: str, given: Any, purpose: str) -> Callable[..., Any]:
    try:
        found = pkgutil.resolve_name(given) if isinstance(given, str) else given
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}: cannot find {given} ({error}); its module must be in the current "
            "folder or installed."
        ) from None
    if not callable(found) or isinstance(found, nn.Module):
        raise InputError(f"{key} must be a function that {purpose}, got {found!r}.")
    return found
