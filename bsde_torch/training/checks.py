"""One trial of a `PathScheme`'s own methods, so that a slip in them is refused by name."""

import itertools
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from bsde_torch.core.errors import InputError, first_line
from bsde_torch.core.limits import require_memory
from bsde_torch.training.coefficients import require_shape
from bsde_torch.training.networks import PathMethod
from bsde_torch.training.paths import Batches, PathBatch, PathSource

_FEW_PATHS, _MANY_PATHS = 16, 64
# Of the states, with their noise and their blocks; and of a graph, with its backward pass.
_PATH_COPIES, _GRAPH_COPIES = 4, 1.3


def trial_paths(source: PathSource, batch: int) -> PathBatch:
    # A batch as long as another axis would let a wrong broadcast pass.
    equation, steps = source.equation, len(source.h)
    others = (steps, steps + 1, equation.dim, equation.noise_dim, equation.z_dim)
    return source.sample("trial", next(n for n in itertools.count(batch) if n not in others))


def check_evaluate(scheme: PathMethod, network: nn.Module, source: PathSource) -> None:
    name, paths = type(scheme).__name__, trial_paths(source, _FEW_PATHS)
    if scheme.overrides("network") and not scheme.overrides("evaluate"):
        _check_is_value(name, network, paths)
    pair = _called(f"{name}.evaluate", scheme.evaluate, network, paths)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{name}.evaluate must return the pair (y, z), got {type(pair).__name__}.")
    require_shape(f"{name}.evaluate: y", pair[0], "(N + 1, batch)", paths.x.shape[:2])
    require_shape(f"{name}.evaluate: z", pair[1], "(N, batch, q)", paths.dw.shape)
    if not any(weight.requires_grad for weight in network.parameters()):
        raise InputError(f"{name}.network gives a module with no parameters to train.")


def _check_is_value(name: str, network: nn.Module, paths: PathBatch) -> None:
    rows = paths.x.shape[:2]
    try:
        y = network(paths.t[:, None].expand(rows), paths.x)
        require_shape("its output", y, "x.shape[:-1]", rows)
    except Exception as error:
        raise InputError(
            f"{name} has its own `network` and no `evaluate`, so the network is called as "
            f"u(t, x), which failed ({first_line(error)}); write evaluate(self, network, paths)."
        ) from error


def check_loss(
    scheme: PathMethod,
    method: Callable[..., Any],
    network: nn.Module,
    weights: list[Tensor],
    batches: Batches,
    prepared: Any,
) -> None:
    label = _label(scheme, method, "loss")
    if not weights:
        raise InputError(f"The phase of {label} has no parameters to train.")
    needed, device = batch_memory(method, network, batches, prepared), batches.source.t.device
    require_memory(needed, f"A batch of {batches.size:,} paths", "batch or steps", device)
    paths = trial_paths(batches.source, batches.size).at(0.0, prepared)
    loss = _called(label, method, network, paths)
    if not isinstance(loss, Tensor) or loss.ndim:
        came = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise InputError(
            f"{label} must return a scalar tensor, got {came}; end it with .mean(), and "
            "without .item()."
        )
    slopes = torch.autograd.grad(loss, weights, allow_unused=True) if loss.requires_grad else ()
    if all(slope is None for slope in slopes):
        raise InputError(
            f"{label} has no gradient in the parameters that it trains; compute it from the "
            "network's output, without .detach(), .item(), torch.no_grad() or NumPy."
        )


def batch_memory(
    method: Callable[..., Any], network: nn.Module, batches: Batches, prepared: Any
) -> float:
    """Bytes, scaled up from two small batches. A batch that is small itself counts as none."""
    if batches.size <= _MANY_PATHS:
        return 0.0
    source, size = batches.source, batches.size

    def tried(count: int) -> tuple[int, int]:
        """About so many paths, and the bytes that they take with the loss's graph."""
        paths, kept = trial_paths(source, count).at(0.0, prepared), dict[int, int]()

        def note(value: Tensor) -> Tensor:
            with suppress(RuntimeError):  # a sparse tensor has no storage
                kept[value.untyped_storage().data_ptr()] = value.untyped_storage().nbytes()
            return value.detach()

        with saved_tensors_hooks(note, lambda value: value):
            method(network, paths)
        return paths.x.shape[1], sum(kept.values()) + _PATH_COPIES * paths.x.nbytes

    try:
        (few, least), (more, most) = tried(2), tried(_FEW_PATHS)
    except Exception:  # it needs more paths, or uses `torch.func`, which takes no hooks
        return 0.0
    return _GRAPH_COPIES * size * (most - least) / (more - few)


def called_begin(
    scheme: PathMethod, method: Callable[..., Any], network: nn.Module, paths: PathBatch
) -> dict[str, Tensor] | None:
    label = _label(scheme, method, "begin")
    prepared = _called(label, method, network, paths)
    if prepared is None:
        return None
    values = prepared.values() if isinstance(prepared, dict) else [None]
    if not all(isinstance(value, Tensor) for value in values):
        raise InputError(
            f"{label} must return None or a dictionary of tensors, which a checkpoint can keep, "
            f"got {type(prepared).__name__}{' with other values' * isinstance(prepared, dict)}."
        )
    # Copies, since it may return weights that the phase goes on to change.
    return {name: value.detach().clone() for name, value in prepared.items()}


def _label(scheme: PathMethod, method: Callable[..., Any], role: str) -> str:
    name = getattr(method, "__name__", "")
    return f"{type(scheme).__name__}.{name if name.isidentifier() else role}"


def _called(label: str, method: Callable[..., Any], network: nn.Module, paths: PathBatch) -> Any:
    try:
        return method(network, paths)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
        own_file = getattr(getattr(method, "__code__", None), "co_filename", None)
        lines = [
            f.line for f in traceback.extract_tb(error.__traceback__) if f.filename == own_file
        ]
        where = f" at `{lines[-1]}`" if lines and lines[-1] else ""
        raise InputError(
            f"{label} failed{where} ({first_line(error)}). Here paths.x has shape (N + 1, batch, "
            f"d) = {tuple(paths.x.shape)} and paths.dw (N, batch, q) = {tuple(paths.dw.shape)}, "
            f"in {paths.x.dtype}."
        ) from error
